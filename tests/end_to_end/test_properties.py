"""No spec, expression or table ends in a traceback: each gives results with honest numbers, or carcli's own error."""

import contextlib
import copy
from unittest import mock

import numpy as np
from helpers import BINARY, QUICK, ROOT, SURVIVAL, spec, trial
from hypothesis import given, settings
from hypothesis import strategies as st

import carcli
from carcli.output.files import result_files
from carcli.output.people.labelled import labelled
from carcli.output.summaries import analysis_summary, simulation_summary
from carcli.spec.loading import load_spec
from carcli.spec.sections.whole import Spec

DATA = trial(48).assign(stage=[1] * 30 + [2] * 18)
TABLE = [{"sex": "any", "site": site, "placebo": 0.5, "low": 0.25, "high": 0.25} for site in "ab"]
MODEL = {"working_model": {"covariates": ["x", "sex"]}, "inference": QUICK}
SPECS = [
    spec(**MODEL),
    spec(**MODEL, outcome=BINARY, estimand="lor", stages={"sizes": [30, 18]}, design={"method": "hh", "p": 0.9}),
    spec(**MODEL, outcome=SURVIVAL, missing={"outcome": "drop", "covariates": "impute"}),
    spec(**MODEL, outcome=SURVIVAL, estimator="cox_score", design="urn"),
    spec(**MODEL, outcome=SURVIVAL, estimand={"measure": "rmst_difference", "horizon": 5}, subset={"site": ["a", "b"]}),
    spec(**MODEL, outcome=BINARY, estimator="dr_wls", derive={"z": "x > 0"}),
    spec(**MODEL, outcome={"column": "visits", "type": "count"}, design={"method": "platform", "probabilities": TABLE}),
]
SCHEMA = Spec.model_json_schema()
SECTIONS = [SCHEMA, *SCHEMA["$defs"].values()]
WORDS = [
    *DATA,
    "placebo",
    "low",
    "F",
    "cr",
    "ps",
    "platform",
    "gamma",
    "log",
    "negative_binomial",
    "binary",
    "count",
    "drop",
]
WORDS += [
    "sipw",
    "post_stratified",
    "corrected",
    "independent",
    "x:sex",
    "own",
    "",
    " ",
    "1e999",
    "nan",
    "²",
    "a\0",
    "2022-01-14",
]
scalars = st.sampled_from([*WORDS, None, True, -1, 0, 1, 2, 0.5, 1e-300, 1e300, float("nan"), 10**30])
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from([*WORDS[:9], "column", "cuts", "path"]), inner, max_size=2)
    ),
    max_leaves=4,
)


def holds(own, data):
    with contextlib.suppress(carcli.CarcliError):
        results = carcli.analyze(own, data)
        assert list(analysis_summary.summary_blocks(labelled(results))) and result_files.json_text(results)
        if "effects" in results.tables:
            effects = results.effects
            assert np.isfinite(effects.estimate).all() and not (effects.se <= 0).any()
            assert not (effects.p_dunnett < effects.p_wald - 1e-12).any()
    with contextlib.suppress(carcli.CarcliError):
        assert len(carcli.randomize(own, data, seed=1).allocations)


@settings(max_examples=500)
@given(st.sampled_from(SPECS), st.data())
def test_specs(base, draw):
    own = copy.deepcopy(base)
    for _ in range(draw.draw(st.integers(1, 2))):
        name = draw.draw(st.sampled_from(list(SCHEMA["properties"])))
        section = next((own for own in SECTIONS if own["title"].lower() == name.replace("_", "")), None)
        if section and draw.draw(st.integers(0, 4)):
            current = own[name] if isinstance(own.get(name), dict) else {}
            own[name] = current | {draw.draw(st.sampled_from(list(section["properties"]))): draw.draw(values)}
        else:
            own[name] = draw.draw(values)
    holds(own, DATA)


@settings(max_examples=150)
@given(
    st.sampled_from(SPECS),
    st.integers(0, 47),
    st.lists(st.tuples(st.sampled_from(list(DATA)), st.slices(48), scalars), max_size=3),
)
def test_tables(own, start, edits):
    data = DATA.astype(object)
    for column, rows, value in edits:
        data.iloc[rows, data.columns.get_loc(column)] = value
    holds(own, data[start:])


TOKENS = [*"xy()(),,+-*/<`'\"", "**", "==", "and", "not", "or", " ", "sex", "1", "0", "1e300", '"F"', "missing", "1.5"]
TOKENS += [f"{name}(" for name in ("where", "choose", "log", "date", "min", "normal", "exp", "missing")]
operands = st.sampled_from(["x", "sex", "age", "0", "1", "-1", "1e300", '"F"', "missing", '""'])
formulas = st.recursive(
    operands,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "/", "**", "==", "<", "and", "or"]), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(["log", "exp", "logit", "expit", "date", "missing", "not ", "floor"]),
            inner,
        )
        | st.builds("{}({}, {}, {})".format, st.sampled_from(["where", "choose", "max"]), inner, inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(formulas | st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=9))
def test_expressions(text):
    holds(spec(design="cr", derive={"z": text}, outcome={"column": "z", "type": "continuous"}), DATA)


edits = st.lists(
    st.tuples(
        st.integers(0, 900),
        st.integers(0, 20),
        st.binary(max_size=3) | st.sampled_from([*(bytes([c]) for c in b'",;\n\t:&*[{#-'), b"\xff\xfe"]),
    ),
    max_size=4,
)


def edited(content, changes):
    for start, length, insert in changes:
        content = content[:start] + insert + content[start + length :]
    return content


@settings(max_examples=300)
@given(edits)
def test_damaged_files(tmp_path_factory, changes):
    folder = tmp_path_factory.getbasetemp()
    (folder / "t.csv").write_bytes(
        edited(DATA[["sex", "site", "arm", "y"]].round(1).to_csv(index=False).encode(), changes)
    )
    holds(spec(design="cr"), folder / "t.csv")
    (folder / "t.yaml").write_bytes(edited((ROOT / "specs" / "alopecia.yaml").read_bytes(), changes))
    with contextlib.suppress(carcli.InputError):
        assert load_spec(folder / "t.yaml")[0].version == 1


DRAWN = {
    "sex": 'where(bernoulli(0.5), "F", "M")',
    "site": 'choose(bernoulli(0.5), "a", "b")',
    "x": "normal(0, 1)",
    "age": "50",
}
OUTCOMES = {
    "y": "normal(d, 1)",
    "response": "bernoulli(0.4)",
    "visits": "poisson(1)",
    "time": "exponential(0.1)",
    "died": "bernoulli(0.7)",
}
draws = st.builds(
    "{}({}, {})".format,
    st.sampled_from(["normal", "uniform", "gamma", "weibull", "negative_binomial", "categorical"]),
    operands,
    operands,
)


@settings(max_examples=80)
@given(st.sampled_from(SPECS), st.sampled_from([8, 14, 60]), st.data())
def test_simulations(base, n, draw):
    model = {
        "n": n,
        "replicates": 20,
        "baseline": dict(DRAWN),
        "response": dict(OUTCOMES),
        "scenarios": {"one": {"d": [0, 0, 1]}},
    }
    if draw.draw(st.booleans()):
        name = draw.draw(st.sampled_from([*DRAWN, *OUTCOMES]))
        model["baseline" if name in DRAWN else "response"][name] = draw.draw(formulas | draws | operands)
    elif draw.draw(st.booleans()):
        model[draw.draw(st.sampled_from(list(SCHEMA["$defs"]["Simulation"]["properties"])))] = draw.draw(values)
    with contextlib.suppress(carcli.CarcliError), mock.patch("carcli.simulation.patients.truth._PATIENTS", 300):
        results = carcli.simulate(base | {"simulation": model}, replicates=20, workers=1)
        assert list(simulation_summary.summary_blocks(labelled(results))) and result_files.json_text(results)
        assert results.operating.query("metric in ('reject', 'failed')").value.between(0, 1).all()
