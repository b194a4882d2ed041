"""Seeded designs of every shape, with data that put each z where a boundary may well be."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import carcli

ARMS = ["placebo", "low", "mid", "high"]
OUTCOMES = ["first", "second", "third"]
SHAPES = ["fixed", "looks", "looks by information", "stages"]
PER_ARM = 40  # in each stage, or new at each look
SPENDING = ["obrien_fleming", "pocock", {"hwang_shih_decani": -2}, None]


@dataclass
class GeneratedTrial:
    spec: dict
    random: np.random.Generator
    count: int  # of analyses

    def analyses(self):
        """The results of each analysis in turn, for as long as the trial goes on."""
        data = results = None
        arms = self.spec["arms"]
        for number in range(1, self.count + 1):
            if "looks" in self.spec:
                data = self._patients(arms, PER_ARM * number, spread=self.random.choice([1, 1, 1.1, 1.6]))
                results = carcli.analyze(self.spec, data, previous=results)
            else:
                data = pd.concat([data, self._patients(arms, PER_ARM).assign(stage=number)])
                results = carcli.analyze(self.spec, data, stage_complete=True)
            yield results
            verdict = results.verdicts["first"]
            arms = [arms[0], *(arm.arm for arm in verdict.arms if arm.goes_on)]
            if verdict.is_last or not (verdict.advice in ("continue", "futile") or len(arms) > 1):
                return
            arms = self.spec["arms"] if "looks" in self.spec else arms

    def _patients(self, arms, size, spread=1.0):
        noise = spread * np.tile([-1.0, 1.0], size // 2) * np.sqrt(1 - 1 / size)
        sign = 1 if self.spec["outcome"]["better"] == "higher" else -1
        margin = self.spec["inference"].get("margin", 0)

        def outcome(arm):
            z = self.random.normal(self.random.choice([-2.4, 0.3, 1.7, 2.4], p=[0.1, 0.1, 0.4, 0.4]), 0.6)
            return noise + (arm != arms[0]) * (margin + sign * z * spread * np.sqrt(2 / size))

        return pd.concat([pd.DataFrame({"arm": arm, **{name: outcome(arm) for name in OUTCOMES}}) for arm in arms])


def generated_trial(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    shape = SHAPES[seed % len(SHAPES)]
    count = 1 if shape == "fixed" else one_of(2, 3)
    arms = ARMS[: 2 if shape.startswith("looks") else one_of(2, 3, 4)]
    better = one_of("higher", "lower")
    inference = {"sides": one_of(1, 1, 2), "variance": one_of("robust", "corrected")}
    inference |= one_of({}, {}, {"margin": -0.2 if better == "higher" else 0.2})
    spec = {"arms": arms, "design": "cr", "outcome": {"type": "continuous", "better": better}, "inference": inference}
    rules = {"efficacy": one_of(*SPENDING), "harm": one_of(None, None, 0.02), "futility": one_of(None, 0.3)}
    counts = [2 * PER_ARM * number for number in range(1, count + 1)]
    if shape.startswith("looks"):
        rules["futility"] = one_of(rules["futility"], {"spending": "pocock", "beta": 0.2})
        spec["looks"] = rules | {"patients": counts} | ({} if shape == "looks" else {"final_se": 2 / counts[-1] ** 0.5})
    elif shape == "stages":
        combination = "inverse_normal" if rules["efficacy"] else one_of("fisher", "inverse_normal")
        spec["stages"] = rules | {
            "sizes": [PER_ARM * len(arms)] * count,
            "combination": combination,
            "intersection": one_of("dunnett", "simes", "bonferroni"),
            "keep": int(random.integers(1, len(arms))),
            "resize": one_of(None, {"conditional_power": 0.8, "at_most": 900}),
        }
    names = OUTCOMES[: one_of(1, 2, 3)]
    spec["analyses"] = {name: {"outcome": {"column": name}} for name in names}
    if len(names) > 1:
        hypotheses = names if len(arms) == 2 else [f"{name}/{arm}" for name in names[:2] for arm in arms[1:]]
        shares = dict(zip(hypotheses, [0.7, 0.3], strict=False))
        in_a_ring = {name: {to: 1} for name, to in zip(hypotheses, [*hypotheses[1:], hypotheses[0]], strict=True)}
        graphs = [{"graph": {"holm": hypotheses}}, {"graph": {"shares": shares, "passes": in_a_ring}}]
        spec |= one_of(*graphs, {"hierarchy": names} if len(arms) == 2 else {})
    return GeneratedTrial(spec, random, count)
