"""Arms under codes. The trial is renamed before it is analysed, so that no table or message can name one."""

import re
from collections.abc import Mapping
from dataclasses import replace

from carcli.analysis.trial import Trial
from carcli.errors import Notices, quoted
from carcli.spec.labels import find_label
from carcli.spec.models import Spec


def in_order_of_codes(spec: Spec, codes: Mapping[str, str]) -> Spec:
    """Hides the order of the doses. Only arms of the same ratio change places, so the design stays the same."""
    arms, ratio = list(spec.arms), spec.design.ratio or (1,) * len(spec.arms)
    for share in set(ratio) if len(ratio) == len(arms) else ():
        places = [k for k in range(1, len(arms)) if ratio[k] == share]
        for place, arm in zip(places, sorted((arms[k] for k in places), key=codes.__getitem__), strict=True):
            arms[place] = arm
    return spec.model_copy(update={"arms": tuple(arms)})


def masked(trial: Trial, codes: Mapping[str, str]) -> Trial:
    """Parts of the spec that could name an arm, and that the analysis no longer needs, are left out."""
    spec, arms, shown = trial.spec, trial.spec.arms, tuple(codes[arm] for arm in trial.spec.arms)

    def code(name: str) -> str:
        position = find_label(name, arms)
        return name if position is None else shown[position]

    notices = Notices()
    for notice in trial.notices:  # from reading the data
        notices.add(notice.code, re.sub(r'"([^"]*)"', lambda found: quoted(code(found[1])), notice.message))
    labels = {name: text for name, text in spec.labels.items() if code(name.split("=")[-1]) == name.split("=")[-1]}
    data = spec.data.model_copy(update={"where": {}})
    written = trial.setup.scheme.written.model_copy(update={"probabilities": None, "substudies": {}})
    plans = [
        replace(
            plan,
            platform=plan.platform.model_copy(
                update={"comparisons": tuple((code(a), code(b)) for a, b in plan.platform.comparisons)}
            ),
        )
        for plan in trial.plans
    ]
    stages = [
        replace(stage, assignment=replace(stage.assignment, arms=tuple(map(code, stage.assignment.arms))))
        for stage in trial.stages
    ]
    for stage in stages:
        stage.table.notices = notices
    return replace(
        trial,
        spec=spec.model_copy(update={"arms": shown, "labels": labels, "data": data, "derive": {}}),
        setup=replace(trial.setup, scheme=replace(trial.setup.scheme, written=written)),
        plans=plans,
        stages=stages,
        notices=notices,
    )
