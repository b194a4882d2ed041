"""Reads the tables and the words of a report, or of the terminal's summary."""

import pandas as pd
from helpers import ARMS, spec

import carcli
from carcli.output.blocks import Grid, Paragraph, Picture
from carcli.output.people.labelled import labelled
from carcli.output.report.content import report_content
from carcli.output.summaries.analysis_summary import summary_blocks


def two_arms(**keys):
    return spec(**{"arms": ARMS[::2], "design": "cr", "strata": []} | keys)


def report(plan, data=None):
    return report_content(labelled(carcli.analyze(plan, data))).blocks


def terminal(plan, data=None):
    return list(summary_blocks(labelled(carcli.analyze(plan, data))))


def table(blocks, heading):
    """The first one with this column, and the note under it."""
    for block, following in zip(blocks, [*blocks[1:], None], strict=True):
        if isinstance(block, Grid) and heading in (header := [" ".join(text.split()) for text in block.header]):
            return pd.DataFrame(block.rows, columns=header), getattr(following, "text", "")
    raise AssertionError(f"No table has the column {heading}.")


def text(blocks):
    parts = [block.text for block in blocks if isinstance(block, Paragraph)]
    parts += [words for block in blocks for words in getattr(block, "paragraphs", ())]
    return " ".join([*parts, *(block.caption for block in blocks if isinstance(block, Picture))])
