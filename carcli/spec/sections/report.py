"""The `report` section."""

from carcli.spec.sections.fields import Label, Labels, Patients, Section


class Report(Section):
    baseline: Labels = ()
    """The columns of the baseline table; by default the strata, the measurements and the covariates."""
    planned: Patients | None = None
    """The planned number of patients, in a trial without stages. By default the first of `simulation.n`."""
    cutoff: Label | None = None
    """The date of the data's cut-off, as it is to be printed."""
