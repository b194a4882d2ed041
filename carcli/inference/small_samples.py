"""Where even `corrected` may miss its level."""

from carcli.data.sample import Sample
from carcli.estimation.estimate import Finding
from carcli.inference.contrasts import Contrasts
from carcli.spec.plan import Plan


def small_sample(found: Contrasts, sample: Sample, plan: Plan) -> tuple[Finding, ...]:
    return ()
