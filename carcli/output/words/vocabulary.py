"""The words that differ between a fixed trial, a trial with stages and a trial with looks."""

from dataclasses import dataclass

from carcli.spec.schedule import Schedule


@dataclass(frozen=True)
class Vocabulary:
    """The wording for one kind of schedule. The defaults are a fixed trial's, and an empty phrase is left unsaid.

    Braces stand for the number of a stage or look, unless they name something else.
    """

    cohort: str = ""  # what a group of patients who are analysed apart from the rest is called
    interim: str = "at analysis {}"
    own_interim: str = "at the analysis's look {}"  # in a table whose analyses may be at different ones
    interims: str = "the looks"  # as something that an adjusted p-value allows for
    no_verdict: str = "Nothing is tested"

    # Tests and intervals
    p_name: str = ""  # of the p-value that is tested, if that is not a comparison's own
    p_note: str = ""  # what that p-value is
    plain: str = ""  # marks an interval that could be mistaken for an adjusted one
    ignored_by_intervals: str = ""  # unless they are adjusted
    besides_graph: str = ""  # what else a graph's p-value allows for

    # The plot of the boundaries
    path: str = ""
    futile_below: str = ""
    axis: str = ""

    # Simulations and sizes
    simulated_estimates: str = ""  # which of a simulated trial's estimates are summarized
    counts_heading: str = ""  # of a column that lists the size at each analysis
    counts_separator: str = ""
    counts_phrase: str = ""
    inflation: str = ""

    def cohort_name(self, number: int) -> str:
        """A name such as "stage 2", or nothing if the trial has one cohort."""
        return self.cohort and f"{self.cohort} {number}"

    def in_cohort(self, number: int, link: str = ", ") -> str:
        """A suffix such as ", stage 2", or nothing if the trial has one cohort."""
        return self.cohort and link + self.cohort_name(number)


_STAGES = Vocabulary(
    cohort="stage",
    interim="after stage {}",
    own_interim="after stage {}",
    interims="the interim analyses",
    no_verdict="There is no verdict",
    p_name="combined p",
    p_note="combined p-values are the closed test's, over the stages and arms",
    ignored_by_intervals="selection or stopping",
    path="the smallest z among each arm's intersection hypotheses",
    futile_below="Futile if the best is below",
    axis="Stage, and the patients planned by then",
    simulated_estimates=" (estimates from stage 1)",
    counts_heading="Stages",
    counts_separator=" + ",
    counts_phrase="in stages of {counts}",
)
_LOOKS = Vocabulary(
    interim="at look {}",
    plain="plain ",
    ignored_by_intervals="the looks",
    besides_graph=" and the looks",
    path="the trial's z so far",
    futile_below="Futile below",
    axis="Look, and its {unit}",
    simulated_estimates=" (plain estimates, on stopping)",
    counts_heading="Looks at\n{unit}",
    counts_separator=", ",
    counts_phrase="with looks at {counts} {unit}",
    inflation=" The looks multiply the size by {factor:.4f}.",
)
_BY_NOUN = {"analysis": Vocabulary(), "stage": _STAGES, "look": _LOOKS}


def vocabulary_of(schedule: Schedule) -> Vocabulary:
    """The words for a fixed trial, for stages or for looks, whichever this schedule is."""
    return _BY_NOUN[schedule.noun]
