"""What a report holds, whatever its format."""

from dataclasses import dataclass

from carcli.output.blocks import Block, Box, Heading, Paragraph
from carcli.output.report.analysis_report import analysis_body, report_kind
from carcli.output.report.simulation_report import simulation_body
from carcli.output.report.size_report import size_body
from carcli.output.shown import ShownResults
from carcli.output.summaries.appendix import appendix_blocks, provenance_blocks
from carcli.output.summaries.overview import trial_words
from carcli.output.summaries.simulation_summary import run_words
from carcli.output.words.methods_words import references


@dataclass(frozen=True)
class ReportContent:
    title: str
    kind: str
    lead: str
    blocks: list[Block]


def report_content(results: ShownResults) -> ReportContent:
    """Of results that are `labelled` already."""
    cited: list[Block] = [
        Heading("References", 2),
        *(Paragraph(paper, is_note=True) for paper in references(results)),
    ]
    if results.command == "analyze":
        kind = report_kind(results)
        lead = trial_words(results)
        blocks = [*analysis_body(results), *cited, *appendix_blocks(results)]
    else:  # its reader is still planning, and can act on advice
        is_size = results.command == "size"
        boxes = [
            *(
                [Box("For the protocol", [words]) for words in results.conclusions]
                if is_size
                else [Box("Conclusion", results.conclusions)]
            ),
            Box("Warnings", [notice.message for notice in results.warnings], True),
        ]
        kind = "Sample size report" if is_size else "Simulation report"
        lead = "The figures hold only as far as the assumptions do." if is_size else run_words(results)
        blocks = [
            *(box for box in boxes if box.paragraphs),
            *(size_body if is_size else simulation_body)(results),
            *cited,
            *provenance_blocks(results),
        ]
    return ReportContent(results.spec.title or "Trial", kind, lead, blocks)
