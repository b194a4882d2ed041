"""The `simulation` section, checked, and the settings to simulate: one for each scenario, design and size."""

import hashlib
import json
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from carcli.data.patients import expected_columns
from carcli.data.reading import read_table
from carcli.errors import Notices, SpecError, quoted
from carcli.randomization.imbalance import Bootstrap
from carcli.randomization.kernel import Rule
from carcli.randomization.setup import Setup, set_up
from carcli.simulation.model import stream
from carcli.simulation.scenarios import Scenario, read_scenarios
from carcli.simulation.setting import Setting
from carcli.simulation.truth import Truth, true_effects
from carcli.spec import models
from carcli.spec.design import resolve_design
from carcli.spec.fields import required
from carcli.spec.loading import Source
from carcli.spec.models import Design, Reading, Spec
from carcli.spec.plan import Plan, resolve_plans, resolved_spec
from carcli.version import __version__

ANY = "any"  # the arm of metrics that concern the whole trial
_KEY = ("simulation",)
_SHARED_REPLICATES = 20_000  # a shared bootstrap's error does not average out over trials, so it is long if it is cheap


class Study:
    def __init__(self, spec: Spec, source: Source, notices: Notices) -> None:
        self.spec, self.notices = spec, notices
        self.settings = required(spec.simulation, _KEY, 'simulation: {n: 200, response: {y: "normal(0, 1)"}}')
        self.setups = self._setups(source)
        self.plans = resolve_plans(spec, self.setups[0].probabilities is not None, notices)
        self.totals = self._totals()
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

    def setting(
        self, scenario: Scenario, setup: Setup, n: int, plan: Plan | None = None, with_truth: bool = True
    ) -> Setting:
        """With `plan`, for that analysis alone."""
        stages, arms = self.spec.stages, len(self.spec.arms)
        plans = [plan] if plan else self.plans
        sizes: tuple[int, ...] = (n,)
        arm_sets = [(tuple(range(arms)), 0)]
        if stages and stages.sizes:
            first = round(n * stages.sizes[0] / sum(stages.sizes))
            sizes = (first, n - first)
            arm_sets += [((0, *kept), 1) for kept in combinations(range(1, arms), stages.keep)]
        if min(sizes) < 2 * arms:
            raise SpecError(
                (*_KEY, "n"), f"{min(sizes)} patients are too few for {arms} arms. Use at least {2 * arms} in a stage."
            )
        rules = {positions: setup.rule(scenario.strata, positions) for positions, _ in arm_sets}
        bootstraps = {
            (rules[positions].scheme.ratio, sizes[stage], own): self._bootstrap(
                scenario, rules[positions], sizes[stage], own
            )
            for positions, stage in arm_sets
            for own in {plan.inference.bootstrap for plan in plans}
            if setup.scheme.adaptive and (self.settings.imbalance_covariance == "once" or not isinstance(own.pmf, str))
        }
        truths = self.truths(scenario, setup) if with_truth else ()
        return Setting(
            spec=self.spec,
            plans=tuple(plans),
            scenario=scenario.name,
            model=scenario.model,
            design=setup.scheme.name,
            sizes=sizes,
            rules=rules,
            bootstraps=bootstraps,
            truths=tuple(truth for own, truth in zip(self.plans, truths, strict=False) if own in plans),
            fingerprint=self._fingerprint(scenario, setup, n, plans),
        )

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
        own = [scenario.name, scenario.model.parameters, setup.scheme.settings(), n, [plan.name for plan in plans]]
        return hashlib.sha256(json.dumps([__version__, np.__version__, shared, files, own]).encode()).hexdigest()

    def _bootstrap(self, scenario: Scenario, rule: Rule, n: int, own: models.Bootstrap) -> Bootstrap:
        key = (
            hashlib.sha256(scenario.pool.tobytes()).digest(),
            rule.scheme.name,
            rule.scheme.ratio,
            n,
            own.replicates,
            own.seed,
        )
        if key not in self._bootstraps:
            bootstrap = Bootstrap(rule, (scenario.pool,), np.arange(len(rule.strata)), n, own.replicates, own.seed)
            if bootstrap.cells <= 500 and n <= 5000:
                bootstrap = replace(bootstrap, replicates=max(own.replicates, _SHARED_REPLICATES))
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

    def _totals(self) -> list[int]:
        if self.spec.stages:
            planned = required(self.spec.stages.sizes, ("stages", "sizes"), "sizes: [420, 500]")
            return list(dict.fromkeys(self.settings.n or (sum(planned),)))
        return list(dict.fromkeys(required(self.settings.n, (*_KEY, "n"), "n: 500")))
