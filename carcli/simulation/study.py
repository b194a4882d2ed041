"""The `simulation` section, checked, and the settings to simulate: one for each scenario, design and size."""

import hashlib
import json
import math
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np

from carcli.data.measurements import read_features
from carcli.data.patients import read_resampled_patients
from carcli.data.sample import build_sample
from carcli.errors import Notices, SpecError, quoted
from carcli.estimation.platform.populations import check_populations
from carcli.randomization.imbalance import Bootstrap
from carcli.randomization.rule import Rule
from carcli.randomization.setup import Setup, set_up
from carcli.simulation.patients.patient_model import stream
from carcli.simulation.patients.scenarios import Scenario, read_scenarios
from carcli.simulation.patients.truth import Truth, complete_models, true_effects
from carcli.simulation.setting import Setting
from carcli.simulation.simulated_visits import as_simulated
from carcli.simulation.sizes import at_size, bootstrap_sizes, stage_sizes
from carcli.simulation.trials.enrollment import arrivals, enroll
from carcli.spec.graph import graph_of
from carcli.spec.loading import Source
from carcli.spec.look_plans import refuse_fractions
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plans, resolved_spec
from carcli.spec.scheme import resolve_design
from carcli.spec.sections.analysis import BootstrapSettings
from carcli.spec.sections.design import Design
from carcli.spec.sections.fields import required
from carcli.spec.sections.stopping import at_interim
from carcli.spec.sections.whole import Spec
from carcli.version import __version__

ANY = "any"  # the arm of metrics that concern the whole trial
_KEY = ("simulation",)
_REHEARSED_PATIENTS = 10_000
# Without `n`, a search measures the standard error at this size, and plans this share of patients to have an event.
_ANY_SIZE = 300
_EVENTS_PER_PATIENT = 0.7
# A shared bootstrap's error does not average out over trials. So it is long if it is cheap, unless C is small anyway.
_SHARED_REPLICATES = 10_000
_SHORT_REPLICATES = 100


class Study:
    def __init__(self, spec: Spec, source: Source, notices: Notices, is_search: bool = False) -> None:
        self.spec = spec
        self.notices = notices
        if spec.assume and not spec.simulation:
            raise SpecError(_KEY, "is needed here. Run carcli size, which writes a spec with one from the assumptions.")
        self.settings = required(spec.simulation, _KEY, 'simulation: {n: 200, response: {y: "normal(0, 1)"}}')
        self.setups = self._setups(source)
        self.plans = as_simulated(resolve_plans(spec, self.setups[0].probabilities is not None, notices), spec)
        refuse_fractions(self.plans)
        self.describing = [plan for plan in self.plans if plan.only_describes]
        for plan in self.describing:
            notices.add("unused_setting", f"{plan.name} is outside the graph and has no looks, so it is not simulated.")
        self.plans = [plan for plan in self.plans if not plan.only_describes]
        self.graph = graph_of(spec, self.plans)
        self.schedule = schedule = self.plans[0].schedule
        if schedule.has_cohorts:
            required(schedule.cohort_sizes, ("stages", "sizes"), "sizes: [420, 500]")
        final_count = schedule.planned_counts[-1:]
        default_totals = () if schedule.counts_events else final_count
        if is_search and not default_totals:
            default_totals = (math.ceil(final_count[0] / _EVENTS_PER_PATIENT) if final_count else _ANY_SIZE,)
        self.totals: list[int] = list(
            dict.fromkeys(required(self.settings.n or default_totals, (*_KEY, "n"), "n: 500"))
        )
        if ANY in spec.arms:
            raise SpecError(("arms",), f"{quoted(ANY)} names the whole trial in operating.csv. Rename that arm.")
        for plan in self.plans:
            if plan.inference.rerandomizations:
                notices.add(
                    "unused_setting", "The re-randomization test is not simulated. It does not affect decisions."
                )
        for key in ("entry", "delay"):
            if getattr(self.settings, key) and not schedule.is_monitored:
                notices.add("unused_setting", f"simulation.{key} has no effect without looks.")
        pilot = None
        if self.settings.baseline_from:
            pilot = read_resampled_patients(source.path(self.settings.baseline_from), spec, notices)
        self.inputs = [*source.records(), *self.setups[0].records(), *(pilot.records if pilot else ())]
        self.scenarios = read_scenarios(spec, self.settings, self.plans, pilot, notices)
        self._bootstraps: dict[object, Bootstrap] = {}
        self._truths: dict[object, tuple[Truth, ...]] = {}

    def resolved(self) -> dict[str, Any]:
        """The spec with its defaults written out, the simulation's included."""
        cleared: dict[str, Any] = {"continuous": []} if self.setups[0].scheme.measurements else {}  # or it is inherited
        designs = [{"name": setup.scheme.name, **cleared, **setup.scheme.settings()} for setup in self.setups]
        simulation = self.settings.model_dump(mode="json", exclude_none=True) | {"designs": designs, "n": self.totals}
        return resolved_spec(self.spec, self.setups[0].scheme.settings(), self.plans) | {"simulation": simulation}

    def needed_for(self, names: Collection[str]) -> list[Plan]:
        """These analyses, and the one on which the arms are chosen."""
        chosen_on = self.schedule.adaptation.select_on
        return [plan for plan in self.plans if plan.name in names or plan.name == chosen_on]

    def all_settings(self) -> list[Setting]:
        """A setting for every scenario, design and size."""
        return [
            self.setting(scenario, setup, n)
            for scenario in self.scenarios
            for setup in self.setups
            for n in sorted(self.totals)
        ]

    def rehearse(self) -> None:
        """Finds what is wrong with the spec before a long run, by drawing a few patients and reading them."""
        for scenario, setup, n in product(self.scenarios, self.setups, self.totals):
            setting = self.bare_setting(scenario, setup, n, self.plans)
            shape = (max(1, _REHEARSED_PATIENTS // setting.sizes[0]), setting.sizes[0])
            enrolled = enroll(setting, arrivals(setting, (0, 0), shape), np.arange(len(self.spec.arms))[None])
            for plan in self.plans:
                check_populations(build_sample(enrolled.frame, plan, enrolled.assignment), plan)
            for notice in enrolled.frame.notices:
                if notice.code in ("unused_setting", "value_not_found"):
                    self.notices.add(notice.code, notice.message)
        complete_models(self.plans, self.scenarios[0].model, len(self.spec.arms), self.notices)

    def setting(self, scenario: Scenario, setup: Setup, n: int, searched: list[Plan] | None = None) -> Setting:
        """One setting. In the search for a size it has only the `searched` plans, with events in proportion to n."""
        bare = self.bare_setting(scenario, setup, n, searched or self.plans, in_search=bool(searched))
        truths = self.truths(scenario, setup, None if searched else n)
        by_name = {plan.name: truth for plan, truth in zip(self.plans, truths, strict=True)}
        return replace(self.with_bootstraps(bare, scenario), truths=tuple(by_name[plan.name] for plan in bare.plans))

    def bare_setting(
        self, scenario: Scenario, setup: Setup, n: int, plans: list[Plan], in_search: bool = False
    ) -> Setting:
        """A setting without its true values and its bootstraps, which take time."""
        resize = self.schedule.adaptation.resize
        most_in_last = None
        if resize:  # the cap never changes, and a search also keeps the room that it leaves
            most_in_last = self.schedule.cohort_sizes[-1] if in_search else resize.at_most
        sizes = stage_sizes(self.schedule.cohort_sizes, n, len(self.spec.arms), most_in_last)
        if in_search:  # each stage has a size that its ratio divides, whichever arms it has
            steps = [
                math.lcm(*(sum(setup.rule(scenario.strata, arms).scheme.ratio) for arms in self._arm_sets(stage)))
                for stage in range(len(sizes))
            ]
            sizes = tuple(step * math.ceil(size / step) for size, step in zip(sizes, steps, strict=True))
            sizes = (*sizes[:-1], min(sizes[-1], most_in_last or sizes[-1]))
        plans = [
            at_size(plan, sizes, n / self.totals[0], sum(setup.scheme.ratio) if in_search else None) for plan in plans
        ]
        return Setting(
            spec=self.spec,
            plans=tuple(plans),
            scenario=scenario.name,
            model=scenario.model,
            design=setup.scheme.name,
            sizes=sizes,
            rules={
                arms: setup.rule(scenario.strata, arms) for stage in range(len(sizes)) for arms in self._arm_sets(stage)
            },
            bootstraps={},
            truths=tuple(Truth.unknown(plan) for plan in plans),
            graph=self.graph,
            fingerprint=self._fingerprint(scenario, setup, sizes, plans),
        )

    def with_bootstraps(self, setting: Setting, scenario: Scenario) -> Setting:
        """Adds the bootstraps of the design's imbalance that all the setting's trials can share."""
        is_shared = self.settings.imbalance_covariance == "once"
        wanted = {plan.inference.bootstrap for plan in setting.plans if setting.first_rule.scheme.adaptive}
        bootstraps = {
            (setting.rules[arms].scheme.ratio, n, bootstrap): self._bootstrap(
                scenario, setting.rules[arms], n, bootstrap
            )
            for stage, sizes in enumerate(bootstrap_sizes(setting) if wanted else ())
            for n in sizes
            for arms in self._arm_sets(stage)
            for bootstrap in wanted
            if is_shared or not isinstance(bootstrap.pmf, str)
        }
        return replace(setting, bootstraps=bootstraps)

    def _arm_sets(self, stage: int) -> list[tuple[int, ...]]:
        """The positions of the arms that a stage may have, counting stages from 0."""
        experimental = range(1, len(self.spec.arms))
        if not stage:
            return [(0, *experimental)]
        keep = at_interim(self.schedule.adaptation.keep, stage)
        counts = range(1 if self.schedule.may_lose_arms else keep, keep + 1)
        return [(0, *arms) for count in counts for arms in combinations(experimental, count)]

    def truths(self, scenario: Scenario, setup: Setup, n: int | None = None) -> tuple[Truth, ...]:
        """Each plan's true effects. A marginal hazard ratio depends on the allocation, and on the number of events."""
        is_cut = any(plan.schedule.counts_events for plan in self.plans)
        patients = (n if is_cut else None) or self.totals[0]
        key = (scenario.name, setup.scheme.ratio, patients)
        if key not in self._truths:
            random = stream(self.settings.seed, f"truth/{scenario.name}")
            rule = setup.rule(scenario.strata)
            self._truths[key] = true_effects(
                self.spec, self.plans, scenario.model, rule, random, self.notices, patients
            )
        return self._truths[key]

    def _fingerprint(self, scenario: Scenario, setup: Setup, sizes: tuple[int, ...], plans: list[Plan]) -> str:
        """A digest of what a chunk's result depends on. The number of replicates is no part of it."""
        shared = self.resolved()
        shared["simulation"] |= dict.fromkeys(("replicates", "n", "designs", "scenarios"))
        files = [record["sha256"] for record in self.inputs if record["role"] != "spec"]
        setting = [
            scenario.name,
            scenario.model.parameters,
            setup.scheme.settings(),
            sizes,
            [repr((plan.name, plan.schedule)) for plan in plans],
        ]
        return hashlib.sha256(json.dumps([__version__, np.__version__, shared, files, setting]).encode()).hexdigest()

    def _bootstrap(self, scenario: Scenario, rule: Rule, n: int, settings: BootstrapSettings) -> Bootstrap:
        features = read_features(scenario.measured, rule.scheme)
        features = None if features is None else features[0].astype(np.int16)  # it is sent to every worker
        pool = hashlib.sha256(scenario.pool.tobytes() + (b"" if features is None else features.tobytes())).digest()
        key = (pool, rule.scheme.name, rule.scheme.ratio, n, settings.replicates, settings.seed)
        if key not in self._bootstraps:
            every_stratum = np.arange(len(rule.strata))
            bootstrap = Bootstrap(
                rule, (scenario.pool,), every_stratum, n, settings.replicates, settings.seed, features
            )
            if bootstrap.cells <= 500 and n <= 5000 and not rule.scheme.bounds_imbalance:
                bootstrap = replace(bootstrap, replicates=max(settings.replicates, _SHARED_REPLICATES))
            if n > 2000 and rule.scheme.bounds_imbalance:
                bootstrap = _short_if_negligible(bootstrap)
            _ = bootstrap.summary  # computed here once, not in every worker
            self._bootstraps[key] = bootstrap
        return self._bootstraps[key]

    def _setups(self, source: Source) -> list[Setup]:
        spec = self.spec
        designs = self.settings.designs
        methods = {design.method or spec.design.method for design in designs} | {spec.design.method}
        if not designs or "platform" in methods:
            if any(design.model_fields_set - {"name", "method"} for design in designs) or len(methods) > 1:
                raise SpecError(
                    (*_KEY, "designs"), "a platform is simulated as `design` gives it, on its own. Remove this key."
                )
            return [set_up(spec, source, self.notices)]
        setups = []
        for index, design in enumerate(designs):
            same_method = design.method in (None, spec.design.method)
            inherited = spec.design.model_dump(
                exclude_unset=True, exclude={"name"}, include=None if same_method else {"ratio"}
            )
            merged = Design.model_validate(inherited | design.model_dump(exclude_unset=True))
            setups.append(Setup(spec, resolve_design(spec, self.notices, merged, (*_KEY, "designs", index)), None))
            if setups[-1].scheme.name in [setup.scheme.name for setup in setups[:-1]]:
                raise SpecError(
                    (*_KEY, "designs", index),
                    f"two designs are named {quoted(setups[-1].scheme.name)}. Give one a name.",
                )
        return setups


def _short_if_negligible(bootstrap: Bootstrap) -> Bootstrap:
    """A short bootstrap's error is about a seventh of C. That is nothing if C is 1% of complete randomization's."""
    short = replace(bootstrap, replicates=min(bootstrap.replicates, _SHORT_REPLICATES))
    shares = np.array(bootstrap.rule.scheme.ratio) / sum(bootstrap.rule.scheme.ratio)
    if_unbalanced = bootstrap.patients * (shares @ (1 - shares))
    return short if short.summary.variances.sum() < if_unbalanced / 100 else bootstrap
