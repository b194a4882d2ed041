"""One self-contained HTML file, for an analysis or a simulation."""

import base64
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from carcli.output.blocks import Block, Box, Heading, Paragraph
from carcli.output.report.analysis_report import analysis_body, report_kind
from carcli.output.report.simulation_report import simulation_body
from carcli.output.summaries.appendix import appendix_blocks, provenance_blocks
from carcli.output.summaries.overview import trial_words
from carcli.output.summaries.simulation_summary import run_words
from carcli.output.terminal import printable
from carcli.output.words.methods_words import references
from carcli.results import Results


def report_html(results: Results) -> bytes:
    """Of results that are `labelled` already."""
    cited: list[Block] = [
        Heading("References", 2),
        *(Paragraph(paper, is_note=True) for paper in references(results.spec)),
    ]
    if results.command == "analyze":
        kind = report_kind(results)
        lead = trial_words(results)
        blocks = [*analysis_body(results), *cited, *appendix_blocks(results)]
    else:  # its reader is still planning, and can act on advice
        boxes = [
            Box("Conclusion", results.conclusions),
            Box("Warnings", [notice.message for notice in results.warnings], True),
        ]
        kind = "Simulation report"
        lead = run_words(results)
        blocks = [
            *(box for box in boxes if box.paragraphs),
            *simulation_body(results),
            *cited,
            *provenance_blocks(results),
        ]
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    page = environment.from_string(files("carcli.output.report").joinpath("report.html").read_text(encoding="utf-8"))
    return page.render(title=results.spec.get("title", "Trial"), kind=kind, lead=lead, blocks=blocks).encode()
