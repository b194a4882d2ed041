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
    """A report's title, subtitle (`kind`), opening sentence (`lead`) and body."""

    title: str
    kind: str
    lead: str
    blocks: list[Block]


def report_content(results: ShownResults) -> ReportContent:
    """The report of an analysis, a size or a simulation."""
    title = results.spec.title or "Trial"
    cited: list[Block] = [Heading("References", 2), *(Paragraph(paper, is_note=True) for paper in references(results))]
    if results.command == "analyze":
        blocks = [*analysis_body(results), *cited, *appendix_blocks(results)]
        return ReportContent(title, report_kind(results), trial_words(results), blocks)
    if results.command == "size":
        kind, lead = "Sample size report", "The figures hold only as far as the assumptions do."
        boxes, body = [Box("For the protocol", [words]) for words in results.conclusions], size_body(results)
    else:
        kind, lead = "Simulation report", run_words(results)
        boxes, body = [Box("Conclusion", results.conclusions)], simulation_body(results)
    # Whoever plans a trial can still act on a warning's advice, so it is given in full.
    boxes.append(Box("Warnings", [notice.message for notice in results.warnings], is_warning=True))
    blocks = [*(box for box in boxes if box.paragraphs), *body, *cited, *provenance_blocks(results)]
    return ReportContent(title, kind, lead, blocks)
