"""The `simulation` section, checked, and the settings to simulate: one for each scenario, design and size."""

import hashlib
import json
from dataclasses import replace
from itertools import accumulate, combinations, pairwise, product
from typing import Any

import numpy as np

from carcli.data.patients import expected_columns
from carcli.data.reading import read_table
from carcli.data.sample import build_sample
from carcli.errors import Notices, SpecError, quoted
from carcli.estimation.populations import check_populations
from carcli.randomization.imbalance import Bootstrap
from carcli.randomization.kernel import Rule
from carcli.randomization.setup import Setup, set_up
from carcli.simulation.enrollment import arrivals, enroll
from carcli.simulation.model import stream
from carcli.simulation.scenarios import Scenario, read_scenarios
from carcli.simulation.setting import Setting
from carcli.simulation.truth import Truth, complete_models, true_effects
from carcli.spec.design import resolve_design
from carcli.spec.fields import required
from carcli.spec.loading import Source
from carcli.spec.models import Spec
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plans, resolved_spec
from carcli.spec.sections.analysis import BootstrapSettings
from carcli.spec.sections.data import Reading
from carcli.spec.sections.design import Design
from carcli.version import __version__

ANY = "any"  # the arm of metrics that concern the whole trial
_KEY = ("simulation",)
_REHEARSED_PATIENTS = 10_000
_SHARED_REPLICATES = 20_000  # a shared bootstrap's error does not average out over trials, so it is long if it is cheap


class Study:
    def __init__(self, spec: Spec, source: Source, notices: Notices) -> None:
        self.spec, self.notices = spec, notices
        self.settings = required(spec.simulation, _KEY, 'simulation: {n: 200, response: {y: "normal(0, 1)"}}')
        self.setups = self._setups(source)
        self.plans = resolve_plans(spec, self.setups[0].probabilities is not None, notices)
        self.planned_sizes = (
            required(spec.stages.sizes, ("stages", "sizes"), "sizes: [420, 500]") if spec.stages else ()
        )
        default_totals = (sum(self.planned_sizes),) if self.planned_sizes else None
        self.totals = list(dict.fromkeys(required(self.settings.n or default_totals, (*_KEY, "n"), "n: 500")))
        if ANY in spec.arms:
            raise SpecError(("arms",), f"{quoted(ANY)} names the whole trial in operating.csv. Rename that arm.")
        for plan in self.plans:
            if plan.inference.rerandomizations:
                notices.add(
                    "unused_setting", "The re-randomization test is not simulated. It does not affect decisions."
                )
        pilot = None
        if self.settings.baseline_from:
            options = Reading(**spec.data.model_dump(include={"missing_values", "date_order", "case_sensitive"}))
            pilot = read_table(
                source.path(self.settings.baseline_from), "pilot", options, expected_columns(spec), notices
            )
        self.inputs = [*source.records(), *self.setups[0].records(), *(pilot.records if pilot else ())]
        self.scenarios = read_scenarios(spec, self.settings, self.plans, pilot, notices)
        self._bootstraps: dict[object, Bootstrap] = {}
        self._truths: dict[object, tuple[Truth, ...]] = {}

    def resolved(self) -> dict[str, Any]:
        designs = [{"name": setup.scheme.name, **setup.scheme.settings()} for setup in self.setups]
        simulation = self.settings.model_dump(mode="json", exclude_none=True) | {"designs": designs, "n": self.totals}
        return resolved_spec(self.spec, self.setups[0].scheme.settings(), self.plans) | {"simulation": simulation}

    def all_settings(self) -> list[Setting]:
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
                if notice.code == "unused_setting":
                    self.notices.add(notice.code, notice.message)
        complete_models(self.plans, self.scenarios[0].model, len(self.spec.arms), self.notices)

    def setting(self, scenario: Scenario, setup: Setup, n: int, plan: Plan | None = None) -> Setting:
        """With `plan`, for that analysis alone."""
        setting = self.with_bootstraps(self.bare_setting(scenario, setup, n, [plan] if plan else self.plans), scenario)
        truths = dict(zip((each.name for each in self.plans), self.truths(scenario, setup), strict=True))
        return replace(setting, truths=tuple(truths[each.name] for each in setting.plans))

    def bare_setting(self, scenario: Scenario, setup: Setup, n: int, plans: list[Plan]) -> Setting:
        """Without the true values and the bootstraps, which take time."""
        sizes = self._stage_sizes(n)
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
            fingerprint=self._fingerprint(scenario, setup, n, plans),
        )

    def with_bootstraps(self, setting: Setting, scenario: Scenario) -> Setting:
        is_shared = self.settings.imbalance_covariance == "once"
        wanted = {plan.inference.bootstrap for plan in setting.plans if setting.first_rule.scheme.adaptive}
        bootstraps = {
            (setting.rules[arms].scheme.ratio, n, bootstrap): self._bootstrap(
                scenario, setting.rules[arms], n, bootstrap
            )
            for stage, n in enumerate(setting.sizes)
            for arms in self._arm_sets(stage)
            for bootstrap in wanted
            if is_shared or not isinstance(bootstrap.pmf, str)
        }
        return replace(setting, bootstraps=bootstraps)

    def _stage_sizes(self, n: int) -> tuple[int, ...]:
        """In the planned proportions."""
        shares, arms = self.planned_sizes or (1,), len(self.spec.arms)
        ends = [round(n * total / sum(shares)) for total in accumulate(shares)]
        sizes = tuple(end - start for start, end in pairwise([0, *ends]))
        if min(sizes) < 2 * arms:
            problem = f"{min(sizes)} patients are too few for {arms} arms. Use at least {2 * arms} in a stage."
            raise SpecError((*_KEY, "n"), problem)
        return sizes

    def _arm_sets(self, stage: int) -> list[tuple[int, ...]]:
        """The positions of the arms that a stage may have, counting stages from 0."""
        experimental = range(1, len(self.spec.arms))
        kept = self.spec.stages.keep if self.spec.stages and stage else len(experimental)
        return [(0, *arms) for arms in combinations(experimental, kept)]

    def truths(self, scenario: Scenario, setup: Setup) -> tuple[Truth, ...]:
        key = (scenario.name, setup.scheme.ratio)  # a marginal hazard ratio depends on the ratio
        if key not in self._truths:
            random = stream(self.settings.seed, f"truth/{scenario.name}")
            self._truths[key] = true_effects(
                self.spec, self.plans, scenario.model, setup.rule(scenario.strata), random, self.notices
            )
        return self._truths[key]

    def _fingerprint(self, scenario: Scenario, setup: Setup, n: int, plans: list[Plan]) -> str:
        """Of what a chunk's result depends on. Other settings and the number of replicates are no part of it."""
        shared = self.resolved()
        shared["simulation"] |= dict.fromkeys(("replicates", "n", "designs", "scenarios"))
        files = [record["sha256"] for record in self.inputs if record["role"] != "spec"]
        setting = [scenario.name, scenario.model.parameters, setup.scheme.settings(), n, [plan.name for plan in plans]]
        return hashlib.sha256(json.dumps([__version__, np.__version__, shared, files, setting]).encode()).hexdigest()

    def _bootstrap(self, scenario: Scenario, rule: Rule, n: int, settings: BootstrapSettings) -> Bootstrap:
        pool = hashlib.sha256(scenario.pool.tobytes()).digest()
        key = (pool, rule.scheme.name, rule.scheme.ratio, n, settings.replicates, settings.seed)
        if key not in self._bootstraps:
            every_stratum = np.arange(len(rule.strata))
            bootstrap = Bootstrap(rule, (scenario.pool,), every_stratum, n, settings.replicates, settings.seed)
            if bootstrap.cells <= 500 and n <= 5000:
                bootstrap = replace(bootstrap, replicates=max(settings.replicates, _SHARED_REPLICATES))
            _ = bootstrap.summary  # computed here once, not in every worker
            self._bootstraps[key] = bootstrap
        return self._bootstraps[key]

    def _setups(self, source: Source) -> list[Setup]:
        spec, designs = self.spec, self.settings.designs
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
