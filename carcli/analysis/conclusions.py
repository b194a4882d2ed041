"""Each analysis's conclusion in a plain sentence."""

import math

from carcli.analysis.stage_result import Row
from carcli.spec.models import Stages
from carcli.spec.plan import Plan


def p_text(p: float) -> str:
    return f"{p:.3f}" if p >= 0.00995 else f"{p:.4f}" if p >= 0.000995 else f"{p:.1e}" if p > 0 else "<1e-300"


def single_stage_conclusion(plan: Plan, effects: list[Row], scores: list[Row]) -> str:
    rows = _deciding(plan, scores if scores and not plan.inference.margin else effects)
    if all(math.isnan(row["z"]) for row in rows):
        return f"Nothing is tested, because the {plan.inference.variance} variance is not positive."
    adjusted = "adjusted p" if len(rows) > 1 else "p"
    claims = []
    for row in sorted(rows, key=lambda row: not row["p_dunnett"] <= plan.alpha):
        arm, reference, p = row["arm"], row["reference"], row["p_dunnett"]
        if math.isnan(p):
            claims.append(f"{arm} cannot be tested against {reference}")
            continue
        if p > plan.alpha and plan.sides == 2 and not plan.inference.margin:
            claim = f"{arm} is not shown to differ from {reference}"
        elif plan.outcome.better is None:
            claim = _neutral_claim(plan, arm, reference, row["z"], p <= plan.alpha)
        elif p > plan.alpha:
            claim = f"{arm} is not shown to be {_claim(plan, reference, True)}"
        else:
            claim = f"{arm} is {_claim(plan, reference, plan.direction * row['z'] > 0)}"
        claims.append(f"{claim} ({adjusted} = {p_text(p)})")
    return f"{_level(plan)}, {'; '.join(claims)}."


def _neutral_claim(plan: Plan, arm: str, reference: str, z: float, is_shown: bool) -> str:
    quantity = {
        "log_hazard_ratio": f"the hazard for {plan.column}",
        "rmst_difference": f"the restricted mean of {plan.column}",
        "survival_difference": "the chance of being event-free",
    }.get(plan.measure, f"mean {plan.column}")
    if plan.outcome.type == "binary":
        quantity = f"the proportion with {plan.column} = {plan.outcome.event or 1}"
    if not plan.inference.margin:
        return f"{quantity} is {'higher' if z > 0 else 'lower'} with {arm} than with {reference}"
    side = ("above" if z > 0 else "below") if is_shown else "not shown to differ from"
    return f"for {quantity}, the effect of {arm} against {reference} is {side} the margin, {_margin(plan)}"


def _margin(plan: Plan) -> str:
    margin = plan.inference.margin
    return f"a ratio of {math.exp(margin):.4g}" if plan.measure.startswith("log_") else f"a difference of {margin:g}"


def two_stage_conclusion(
    plan: Plan, combined: list[Row], control: str, stages: Stages, is_final: bool, tied: list[str]
) -> str:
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
    needed = f"success needs a stage 2 p-value of at most {needs}"
    if len(rows) > 1:
        method = "Dunnett" if stages.intersection == "dunnett" else "Bonferroni"
        needed = f"{method}-adjusted stage 2 p-values of at most {needs} are enough for success, and larger ones may be"
    tie = f" {' and '.join(tied)} are tied, so either choice follows the rule." if tied else ""
    if rows[0]["futile"]:
        return (
            f"Stop for futility: the stage 1 p-value, {p}, is above {stages.futility:g}. "
            f"The rule is not binding; on going on with {kept}, {needed}.{tie}"
        )
    listed = ", ".join(row["arm"] for row in rows)
    verdict = f"is within the futility bound of {stages.futility:g}" if stages.futility else "faces no futility rule"
    return f"Continue with {listed} and {control}. The stage 1 p-value, {p}, {verdict}; {needed}.{tie}"


def _deciding(plan: Plan, rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["variance"] == plan.inference.variance]


def _level(plan: Plan) -> str:
    level = f"At the {'two' if plan.sides == 2 else 'one'}-sided {100 * plan.alpha:g}% level"
    if plan.outcome.better is None:
        return level
    higher = plan.outcome.better in ("higher", "longer")
    if plan.is_survival:
        good = f"a {'longer' if higher else 'shorter'} time"
    elif plan.outcome.type == "binary":
        good = f"{'more' if higher else 'fewer'} patients with {plan.column} = {plan.outcome.event or 1}"
    else:
        good = f"{plan.outcome.better} {plan.column}"
    return f"{level}, where better means {good}"


def _claim(plan: Plan, reference: str, favourable: bool) -> str:
    margin = plan.inference.margin
    if not margin:
        return f"{'better' if favourable else 'worse'} than {reference}"
    if not favourable:
        return f"on the wrong side of the margin, {_margin(plan)}, against {reference}"
    if plan.direction * margin < 0:
        return f"non-inferior to {reference} with {_margin(plan)} as the margin"
    return f"better than {reference} by more than the margin, {_margin(plan)}"
