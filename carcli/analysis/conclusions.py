"""Each analysis's conclusion in a plain sentence."""

from carcli.analysis.stage_result import Row
from carcli.spec.models import Stages
from carcli.spec.plan import Plan


def p_text(p: float) -> str:
    return f"{p:.3f}" if p >= 0.00995 else f"{p:.4f}" if p >= 0.000995 else f"{p:.1e}" if p > 0 else "<1e-300"


def single_stage_conclusion(plan: Plan, effects: list[Row], scores: list[Row]) -> str:
    rows = _deciding(plan, scores if scores and not plan.inference.margin else effects)
    if any(row["z"] != row["z"] for row in rows):
        return f"Nothing is tested, because the {plan.inference.variance} variance is not positive."
    adjusted = "adjusted p" if len(rows) > 1 else "p"
    shown = [row for row in rows if row["p_dunnett"] <= plan.alpha]
    claims = [
        f"{row['arm']} is {_claim(plan, row['reference'], plan.direction * row['z'] > 0)} "
        f"({adjusted} = {p_text(row['p_dunnett'])})"
        for row in shown
    ]
    for row in rows:
        if row not in shown:
            claim = (
                f"to differ from {row['reference']}"
                if plan.sides == 2 and not plan.inference.margin
                else f"to be {_claim(plan, row['reference'], True)}"
            )
            claims.append(f"{row['arm']} is not shown {claim} ({adjusted} = {p_text(row['p_dunnett'])})")
    return f"{_level(plan)}, {'; '.join(claims)}."


def two_stage_conclusion(plan: Plan, combined: list[Row], control: str, stages: Stages, is_final: bool) -> str:
    rows = [row for row in _deciding(plan, combined) if row["selected"]]
    if is_final:
        claims = [
            f"{row['arm']} is {'' if row['rejected'] else 'not shown to be '}{_claim(plan, control, True)} "
            f"(combined p = {p_text(row['p_combined'])})"
            for row in rows
        ]
        return f"{_level(plan)}, {'; '.join(claims)}."
    p, kept = p_text(rows[0]["p_stage1_global"]), " and ".join(row["arm"] for row in rows)
    needs = " and ".join(p_text(row["p_stage2_needed"]) if row["p_stage2_needed"] else "0" for row in rows)
    needed = (
        f"a stage 2 p-value of at most {needs}" if len(rows) == 1 else f"adjusted stage 2 p-values of at most {needs}"
    )
    if rows[0]["futile"]:
        return (
            f"Stop for futility: the stage 1 p-value, {p}, is above {stages.futility:g}. "
            f"The rule is not binding; going on with {kept} would need {needed}."
        )
    listed = ", ".join(row["arm"] for row in rows)
    verdict = f"is within the futility bound of {stages.futility:g}" if stages.futility else "faces no futility rule"
    return f"Continue with {listed} and {control}. The stage 1 p-value, {p}, {verdict}; success needs {needed}."


def _deciding(plan: Plan, rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["variance"] == plan.inference.variance]


def _level(plan: Plan) -> str:
    higher = plan.outcome.better == "higher"
    if plan.is_survival:
        good = f"a {'longer' if higher else 'shorter'} time"
    elif plan.outcome.type == "binary":
        good = f"{'more' if higher else 'fewer'} patients with {plan.column} = {plan.outcome.event or 1}"
    else:
        good = f"{plan.outcome.better} {plan.column}"
    return f"At the {'two' if plan.sides == 2 else 'one'}-sided {100 * plan.alpha:g}% level, where better means {good}"


def _claim(plan: Plan, reference: str, favourable: bool) -> str:
    margin = plan.inference.margin
    if not margin:
        return f"{'better' if favourable else 'worse'} than {reference}"
    if not favourable:
        return f"on the wrong side of the margin of {margin:g} against {reference}"
    if plan.direction * margin < 0:
        return f"non-inferior to {reference} with a margin of {margin:g}"
    return f"better than {reference} by more than the margin of {margin:g}"
