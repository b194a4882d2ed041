"""Warnings as a committee needs them: what was found and what it means, without advice on the spec."""

import re

from carcli.errors import Notice, SubgroupNotice

_SUBJECT = re.compile(r'In analysis ".*?": ')
_ADVICE = re.compile(
    r"(Use|Consider|Set|Check|Add|Write|Give|Say|Correct|Choose|Name|List|Move|Simulate|Enroll|Allocate|Keep|Fill|Remove"
    r"|In a new analysis plan|If (it|they|the rows|an earlier)|For non-inferiority|These data suggest)\b"
)
# What follows from a finding, where its message does not say.
_CONSEQUENCES = {
    "small_cells": "Its intervals may be too narrow, and its p-values too small.",
    "few_events": "So these data alone do not show a difference.",
    "aliased_covariate": "The result is valid.",
    "cox_diverges": "The result stands, but its interval is less certain.",
    "repeated_ids": "If patients are counted more than once, the intervals are too narrow.",
    "labelled_as_missing": "If it marks a missing value, the results that use this column are wrong.",
    "labels_merged": "If they are different values, the results that use this column are wrong.",
    "similar_labels": "If they are the same value, its patients are split in two.",
    "similar_ids": "If they are one patient, that patient is counted twice.",
    "marker_in_levels": "If it is a real value, its patients are wrongly taken to have none.",
    "order_assumed": "If that is not their order, the result is wrong.",
    "patients_filtered": "The result describes only those who are left.",
    "patients_left_out": "If they were randomized, the analysis lacks them.",
    "rows_above_header": "Any patient in those rows is left out.",
    "rows_not_joined": "If they were randomized, the analysis lacks them.",
    "encoding_guessed": "Accented letters in labels may be wrong.",
    "far_from_mean": "If it is in another unit, the arms may be less alike in it than was planned.",
    "few_replicates": "Another run could change a close result that rests on the bootstrap.",
    "margin_scale": "If another margin was meant, the verdict may be wrong.",
    "stratum_not_in_pmf": "Standard errors that rest on the bootstrap may be slightly off.",
    "look_differs": "The boundaries hold only if every look so far is listed, and none was timed by the results.",
}
# In place of messages that speak of the spec's keys throughout.
_IN_OTHER_WORDS = {
    "direction_unclear": (
        "The plan is unclear about which direction is better, so read the effects, and not only the verdict."
    ),
    "blank_in_filter": (
        "Rows with no value in a column that defines the trial were left out. If they "
        "were randomized, the analysis lacks them."
    ),
    "predictable_design": "The next arm was predictable from earlier patients, which leaves room for selection bias.",
    "unused_setting": "",
    "font_missing": "",
}


def for_readers(notices: list[Notice]) -> list[str]:
    """The warnings in a committee's words. Those about a subgroup are left to that subgroup's table."""
    about_trial = (notice for notice in notices if not isinstance(notice, SubgroupNotice))
    return list(dict.fromkeys(filter(None, map(_meaning, about_trial))))


def _meaning(notice: Notice) -> str:
    if notice.code in _IN_OTHER_WORDS:
        words = _IN_OTHER_WORDS[notice.code]
        subject = _SUBJECT.match(notice.message)
        return f"{subject[0]}{words[0].lower()}{words[1:]}" if subject and words else words
    first, *rest = re.split(r"(?<=\.) (?=[A-Z])", notice.message)
    facts = [sentence for sentence in rest if not _ADVICE.match(sentence)]
    return " ".join(filter(None, (first, *facts, _CONSEQUENCES.get(notice.code))))
