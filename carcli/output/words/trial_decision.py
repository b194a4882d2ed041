"""Where a trial with a graph stands as a whole: its advice, and which claims are made or pending."""

from carcli.output.formats import in_words
from carcli.output.shown import ShownPlan, ShownResults
from carcli.output.view import AnalysisView
from carcli.output.words.advice import chance_words, futility_words, left_to_committee, standing_words
from carcli.output.words.graph_words import level_text
from carcli.spec.text.labels import label_key
from carcli.verdicts import ArmVerdict, Look, Verdict


def trial_decision(results: ShownResults) -> str:
    """The whole trial's advice and the state of each claim, or nothing unless alpha is shared."""
    views = [AnalysisView(results, name) for name in results.sharing_analyses]
    primary = next((view.verdict for view in views if view.role == "primary"), None)
    if primary is None or not primary.is_in_graph:
        return ""
    claims = _claims(views) if results.spec.graph or primary.look else ""
    return f"{_advice(primary, views) or _harm_elsewhere(primary, views)} {claims}".strip()


def _harm_elsewhere(primary: Verdict, views: list[AnalysisView]) -> str:
    """With stages only the primary analysis stops an arm, so harm in another must not pass unsaid."""
    going_on = [arm.arm for arm in primary.arms if arm.goes_on]
    crossings = [
        f"{view.name} for {arm.arm}"
        for view in views
        for arm in (view.verdict.arms if view.verdict and not view.verdict.withheld else ())
        if arm.action == "harm" and arm.arm in going_on
    ]
    if not crossings:
        return ""
    return (
        f"The boundary for harm is crossed in {in_words(crossings)}. The plan's rules stop an arm only on the primary "
        "analysis, so the committee must judge whether to follow them."
    )


def _advice(primary: Verdict, views: list[AnalysisView]) -> str:
    """What the trial should do after a look. With stages, the primary analysis's conclusion says that."""
    arms = [(view, arm) for view in views if view.verdict for arm in view.verdict.arms]
    look = f"look {primary.stage}"
    if primary.advice == "harm":
        harmed = in_words(view.name for view, arm in arms if arm.action == "harm")
        start = f"The trial ends at {look}" if primary.is_last else f"Stop for harm at {look}"
        return f"{start}: the boundary for harm is crossed in {harmed}."
    if primary.advice == "futile":
        futile = in_words(view.name for view, arm in arms if arm.action == "futile")
        return f"Stop for futility at {look}: its rule is met in {futile}. The rule is not binding."
    if primary.advice == "continue" and (worrying := [view for view, arm in arms if arm.harm]):
        judge = left_to_committee(*worrying)
        return f"The data point to harm in {in_words(view.name for view in worrying)}. {judge} whether to go on."
    plain = {
        "continue": f"Continue after {look}.",
        "efficacy": f"Stop for efficacy at {look}.",
        "end": f"The trial ends at {look}.",
    }
    return plain.get(primary.advice or "", "")


def _claims(views: list[AnalysisView]) -> str:
    groups: dict[str, list[str]] = {"Claimed": [], "Pending": [], "Not claimed": []}
    for view in views:
        verdict = view.verdict
        if verdict is None or verdict.withheld:
            groups["Not claimed"].append(f"{view.name}, which has no verdict")
            continue
        for arm in [arm for arm in verdict.arms if is_hypothesis(view, arm)]:
            name = f"{view.name} for {view.comparison(arm)}" if len(verdict.arms) > 1 else view.name
            if arm.rejected and not is_worse(view.plan, arm):
                groups["Claimed"].append(name if view.plan.better_side else f"{name} (a difference only)")
            elif arm.goes_on:
                groups["Pending"].append(f"{name}, {level_words(view, arm)}")
            else:
                groups["Not claimed"].append(name)
    groups["Claimed"] = groups["Claimed"] or ["nothing"]
    return " ".join(f"{heading}: {'; '.join(names)}." for heading, names in groups.items() if names)


def is_hypothesis(view: AnalysisView, arm: ArmVerdict) -> bool:
    """Whether the graph tests this arm, and not only other arms of the same analysis."""
    doses = [dose for owner, dose in view.results.hypotheses.values() if owner == view.name]
    return any(dose is None or label_key(dose) == label_key(arm.arm) for dose in doses)


def is_worse(plan: ShownPlan, arm: ArmVerdict) -> bool:
    """Whether a two-sided test has rejected on the side of harm."""
    side = plan.better_side
    is_two_sided = plan.sides == 2
    return arm.rejected and is_two_sided and side is not None and arm.is_higher != (side == "higher")


def level_words(view: AnalysisView, arm: ArmVerdict) -> str:
    """The level that a hypothesis has reached in the graph, as a phrase."""
    return f"at the {view.plan.sided} {level_text(arm.alpha)} level" if arm.alpha else "with no alpha yet"


def pending_words(view: AnalysisView, arm: ArmVerdict, look: Look) -> str:
    """Where a hypothesis stands that has looks and is not yet decided."""
    start = f"{view.name} is pending, {level_words(view, arm)}"
    if look.is_last:
        return f"{start}. It has had its last look, and can still be claimed if alpha passes to it."
    if not look.is_due:
        return f"{start}. With {view.counted(look.count)}, it is not yet due for a look."
    standing = standing_words(arm, look) if arm.alpha else f"z is {arm.z:.2f}"
    futility = f" Its futility rule is met: {futility_words(arm, look)}." if arm.action == "futile" else ""
    return f"{start}. With {view.counted(look.count)}, {standing}.{futility}{chance_words(arm)}"
