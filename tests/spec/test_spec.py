"""Loading a spec: labels, defaults, overrides, and errors that name the line."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml
from helpers import ROOT, SURVIVAL, codes, spec, trial

import carcli
from carcli.errors import Notices
from carcli.spec.loading import load_spec
from carcli.spec.resolution import resolve_plans

VALID = "arms: [a, b]\ndesign: {method: cr}\noutcome: {column: y, type: binary}\n"


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "t.yaml").write_bytes(text.encode(encoding))
    return load_spec(tmp_path / "t.yaml")[0]


def test_labels_stay_text_and_numbers_are_numbers(tmp_path):
    found = loaded(
        tmp_path, "arms: [no, on, None, NA, 01, null, 1.50]\ninference: {alpha: 1e-3, rerandomizations: 1e3}"
    )
    assert found.arms == ("no", "on", "None", "NA", "01", "null", "1.50")
    assert (found.inference.alpha, found.inference.rerandomizations) == (0.001, 1000)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_spec_saved_on_windows(tmp_path, encoding):
    text = "title: Étude\r\narms: [a, b]\r\ndata: {path: 'in\\trial.csv'}\r\n"
    assert loaded(tmp_path, text, encoding).title == "Étude"
    assert load_spec(tmp_path / "t.yaml")[1].path("in\\trial.csv") == tmp_path / "in" / "trial.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inference:\n  alpah: 0.05", r'line 5, inference.alpah: is not a known key. Did you mean "alpha"'),
        ("arms: [c, d]", r'line 4: "arms" is given twice, first on line 1'),
        ("estimand: log_risk_ration", r'line 4, estimand: must be one of .* Did you mean "log_risk_ratio"'),
        ("inference: {alpha: 5}", r"line 4, inference.alpha: must be below 0.5"),
        ("inference: {alpha: .nan}", r"inference.alpha: must be a"),
        ("inference: {alpha:0.05}", r"Put a space after the colon"),
        ("inference: {bootstrap: {pmf: emprical}}", r"pmf: must be empirical, independent or"),
        ("strata:\n  - {column: x, cuts: [2, 1]}", r"line 5, strata\[0\].cuts: must increase"),
        ("strata:\n\t- x", r"line 5: not valid YAML.*Use spaces"),
        ("title: [unclosed", r"not valid YAML"),
        ("title: !!python/object/apply:os.getcwd []", r"line 4: the YAML tag"),
        ("version: 2", r"line 4, version: this carcli reads version 1"),
        ("derive: {z: max(x, 1)}", r"line 4, derive.z: .*quote an expression that holds a comma"),
        ("title: &a [*a]", r"an alias holds itself"),
        ("simulation: {replicates: 1e12}", r"replicates: must be at most 100,000,000"),
        ("strata: [" + ", ".join(f"s{i}" for i in range(21)) + "]", r"must have at most 20 values"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 9)),
            r"expands to over 100,000 values",
        ),
    ],
)
def test_errors_name_the_line_and_the_remedy(tmp_path, text, message):
    with pytest.raises(carcli.InputError, match=message):
        loaded(tmp_path, VALID + text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"design": {}}, "design.method: is needed"),
        ({"design": {"method": "ps", "p": 1 / 3}}, r"design.p: must be above 1/3 .* at most 1"),
        ({"design": {"method": "ps", "ratio": [1, 1]}}, "has 2 values for 3 arms"),
        ({"design": {"method": "strpb", "block_sizes": [4]}}, "must be multiples of 3"),
        ({"design": {"method": "hh", "weights": {"stratum": 0}}}, "must be above 0 for hh"),
        ({"design": {"method": "ps", "weights": {"overall": 1}}}, "ps weighs the margins only"),
        ({"design": {"method": "ps", "weights": {"margins": [1]}}}, "has 1 values for 2 factors"),
        ({"design": "ps", "strata": []}, "Name at least one in strata"),
        ({"estimand": "lor"}, "log_odds_ratio does not suit a continuous outcome"),
        ({"estimator": "saipw"}, "saipw does not suit"),
        ({"working_model": {"link": "logit"}}, "logit does not suit the gaussian family"),
        ({"working_model": {"covariates": ["y"]}}, "cannot be covariates"),
        ({"working_model": {"stratify": ["sex"]}}, "is for logrank, cox_score"),
        ({"outcome": SURVIVAL, "estimand": "rmst_difference"}, "needs a horizon"),
        ({"outcome": SURVIVAL | {"censor_column": "died"}}, "either event_column or censor_column"),
        ({"stages": {"combination": "inverse_normal"}}, "needs the planned sizes"),
        ({"stages": {"keep": 3}}, "must be from 1 to 2"),
        ({"inference": {"margin": 1, "rerandomizations": 99}}, "takes no margin"),
    ],
)
def test_keys_that_do_not_fit_together(keys, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(spec(**keys), trial(30))


def test_an_inherited_key_is_blamed_where_it_is_written(cli):
    trial().to_csv("trial.csv", index=False)
    shared = "data: trial.csv\narms: [placebo, low, high]\ndesign: cr\noutcome: {column: y, type: continuous}\n"
    Path("trial.yaml").write_text(shared + "working_model: {covariates: [agee]}\nanalyses:\n  one: {estimand: ate}")
    assert 'line 5, working_model.covariates: there is no column "agee"' in cli("analyze", expect=2).err
    Path("trial.yaml").write_text(shared + "analyses:\n  one:\n    working_model: {covariates: [agee]}")
    assert "line 7, analyses.one.working_model.covariates" in cli("analyze", expect=2).err


def test_analyses_override_key_by_key():
    shared = {
        "working_model": {"covariates": ["x"], "by_arm": True},
        "subset": {"sex": "F"},
        "inference": {"alpha": 0.1},
    }
    analyses = {"a": {"working_model": {"covariates": []}, "subset": {"site": "a"}}, "b": {"subset": None}, "c": None}
    a, b, c = resolve_plans(load_spec(spec(**shared, analyses=analyses))[0], False, Notices())
    assert (a.model.covariates, a.model.by_arm, a.alpha) == ((), True, 0.1)
    assert [plan.subset for plan in (a, b, c)] == [{"sex": ("F",), "site": ("a",)}, {}, {"sex": ("F",)}]


def test_defaults_follow_the_stages():
    single, staged = (resolve_plans(load_spec(spec(**keys))[0], False, Notices())[0] for keys in ({}, {"stages": {}}))
    assert [(plan.sides, plan.alpha, plan.name) for plan in (single, staged)] == [
        (2, 0.05, "primary"),
        (1, 0.025, "primary"),
    ]


def test_a_bare_stages_key_is_not_ignored(tmp_path):
    assert loaded(tmp_path, VALID + "stages:\n").stages is not None


def test_predictable_and_unused_settings_warn():
    results = carcli.randomize(spec(design={"method": "ps", "p": 1, "block_sizes": [6]}), trial(30))
    assert codes(results) == ["unused_setting", "predictable_design"]


def test_the_resolved_spec_is_a_spec_that_gives_the_same_result():
    first = carcli.analyze(spec(design="hh", outcome=SURVIVAL, working_model={"covariates": ["x"]}), trial())
    assert carcli.analyze(first.spec, trial()).effects.equals(first.effects)


@pytest.mark.slow
def test_the_schema_accepts_the_shipped_specs_and_refuses_a_stray_key(cli):
    schema = json.loads(cli("schema").out)
    validator = jsonschema.validators.validator_for(schema)(schema)
    validator.check_schema(schema)
    for path in [*(ROOT / "specs").glob("*.yaml"), *(ROOT / "carcli" / "templates").glob("*.yaml")]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(path.read_text()), default=str)))
    with pytest.raises(jsonschema.ValidationError):
        validator.validate({"outcome": {"colunm": "y"}})


@pytest.mark.parametrize("column", ["measure", "event_column"])
def test_a_subset_column_named_like_a_key_keeps_the_shared_subset(column):
    shared = {"sex": ("F",), "censor_column": ("a",)}
    (plan,) = resolve_plans(
        load_spec(spec(subset=shared, analyses={"a": {"subset": {column: "x"}}}))[0], False, Notices()
    )
    assert plan.subset == shared | {column: ("x",)}


def test_an_override_replaces_the_event_coding_and_drops_a_needless_horizon():
    shared = {"outcome": SURVIVAL, "estimand": {"measure": "rmst_difference", "horizon": 9}}
    own = {"outcome": {"censor_column": "CNSR"}, "estimand": "log_hazard_ratio"}
    (plan,) = resolve_plans(load_spec(spec(**shared, analyses={"a": own}))[0], False, Notices())
    assert (plan.outcome.event_column, plan.outcome.censor_column, plan.horizon) == (None, "CNSR", None)
