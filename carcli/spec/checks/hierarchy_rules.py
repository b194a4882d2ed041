"""What a testing hierarchy needs of its analyses."""

from carcli.errors import Notices, SpecError, listed, quoted, suggestion
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec

_KEY = ("hierarchy",)
_WITHOUT_IT = "Without this key the primary test is the same, and the other analyses only support it."


def check_hierarchy(spec: Spec, plans: list[Plan], notices: Notices) -> None:
    if not spec.hierarchy:
        return
    by_name = {plan.name: plan for plan in plans}
    for index, name in enumerate(spec.hierarchy):
        if name not in by_name:
            problem = f"{quoted(name)} is not one of the analyses ({listed(by_name)}).{suggestion(name, by_name)}"
            raise SpecError((*_KEY, index), problem)
    if spec.hierarchy[0] != plans[0].name:
        problem = f"must start with {quoted(plans[0].name)}, which is primary because it comes first in analyses."
        raise SpecError(_KEY, f"{problem} List the analyses in the hierarchy's order.")
    if len({by_name[name].variance for name in spec.hierarchy}) > 1:
        raise SpecError(_KEY, "needs one deciding variance for all its analyses. Set inference.variance once.")
    stages = spec.stages
    if spec.looks or (stages and (stages.efficacy or stages.resize)):
        problem = "cannot be combined with looks, an early stop for efficacy or resizing, which one outcome steers."
        raise SpecError(_KEY, f"{problem} {_WITHOUT_IT}")
    if stages and min(stages.keep) < len(spec.arms) - 1:
        problem = "goes on only if every arm is rejected, and a dropped arm never is."
        raise SpecError(_KEY, f"{problem} {_WITHOUT_IT}")
    for name in [name for name in spec.hierarchy[:-1] if by_name[name].outcome.better is None]:
        message = "no direction is given, so even a harm opens the hierarchy. Set outcome.better."
        notices.add("direction_unclear", f"In analysis {quoted(name)}: {message}")
