"""What people read: labels, the first page, warnings, and masked arms."""

import html
import re
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
from helpers import ARMS, BINARY, SURVIVAL, row, seamless, spec, trial

import carcli

DATA = trial()
NAMES = {"placebo": "Sugarpill", "low": "Zorbex5", "high": "Zorbex20"}


def words_of(path):
    page = re.sub(r"<style>.*?</style>|<[^>]+>", " ", Path(path).read_text(), flags=re.S)
    return " ".join(html.unescape(page).split())


@pytest.mark.slow
def test_labels_reach_people_and_not_programs(cli, write):
    labels = {"response": "remission at week 12", "high": "200 mg", "sex": "Sex", "sex=F": "Women", "second": "Weight"}
    keys = {
        "analyses": {"first": {"outcome": BINARY}, "second": {}},
        "subgroups": ["sex"],
        "report": {"baseline": ["sex", "age"]},
    }
    write(spec(labels=labels, **keys), DATA)
    shown, page = " ".join(cli("analyze", "--report", "--out", "out").out.split()), words_of("out/report.html")
    responders, patients = DATA.query("arm == 'high'").response.agg(["sum", "size"])
    for text in (shown, page):
        assert all(label in text for label in labels.values()) and not re.search(r"\bhigh\b|\bresponse\b", text)
        assert f"{responders}/{patients} ({responders / patients:.1%})" in text
    assert "200 mg" in cli("check").out and set(pd.read_csv("out/effects.csv").arm) == {"low", "high"}
    write(spec(labels={"low": "Drug", "high": "Drug"}), DATA)
    assert "two arms the same name" in cli("check", expect=2).err


def test_check_reports_a_misspelt_label(cli, write):
    write(
        spec(labels={"respnose": "remission", "sexx=F": "Women", "ages": "old", "unseen": "later"}),
        DATA.assign(z="ages"),
    )
    said = " ".join(cli("check").err.split())
    assert re.findall(r"labels: \W(\w+)\W is not", said) == ["respnose", "sexx"] and "Did you mean" in said


def test_a_files_variable_labels_are_used_unless_the_spec_has_its_own(tmp_path):
    pyreadstat.write_dta(DATA, tmp_path / "t.dta", column_labels={"y": "walking distance", "x": "same", "age": "same"})
    assert "mean walking distance" in carcli.analyze(spec(), tmp_path / "t.dta").conclusions[0]
    assert "mean metres" in carcli.analyze(spec(labels={"y": "metres"}), tmp_path / "t.dta").conclusions[0]


def test_the_conclusion_gives_the_effect_and_its_interval():
    results = carcli.analyze(
        spec(arms=ARMS[::2], outcome=SURVIVAL),
        DATA.query("arm != 'low'").assign(time=lambda d: d.time * (1 + (d.arm == "high"))),
    )
    found = row(results.effects)
    assert (
        f"(marginal hazard ratio {found.ratio:.2f}, 95% CI {found.ratio_lower:.2f} to {found.ratio_upper:.2f}; p < 0.0"
        in results.conclusions[0]
    )


@pytest.mark.slow
def test_the_first_page_comes_first_and_the_rest_is_in_the_appendix(cli, write):
    data = trial(60).assign(x=lambda data: data.x.mask(data.index < 3))
    analyses = {"survival": {"outcome": SURVIVAL}, "score": {}}
    write(
        spec(
            analyses=analyses,
            working_model={"covariates": "x"},
            missing={"covariates": "impute"},
            report={"planned": 80},
        ),
        data,
    )
    run = cli("analyze", "--report", "--out", "out", "--cutoff", "2026-09-30")
    first, rest = words_of("out/report.html").split("Primary analysis (survival)")
    assert all(
        words in first for words in ("Primary result", "score (supporting)", "80 60 75%", "cut-off is 2026-09-30")
    )
    body, appendix = rest.split("Appendix")
    assert all(
        words in appendix and words not in first + body + run.out
        for words in ("Conventional", "imbalance Overall", "SHA-256")
    )
    assert (
        "SHA-256" in cli("analyze", "--details").out
        and "A covariate imputed" in body
        and "time seen" not in body + run.out
    )
    assert "inference.variance" in run.err and "inference." not in first and "intervals may be too narrow" in first


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["interim", "survival", "platform", "failure"])
def test_no_masked_file_names_an_arm(cli, write, kind):
    arms, data = list(NAMES.values()), seamless().replace(NAMES)
    table = [{"sex": "any", "site": "any", **dict.fromkeys(arms, "1/3")}]
    keys = {
        "interim": {"stages": {"sizes": [360, 300], "combination": "inverse_normal", "efficacy": "obrien_fleming"}},
        "survival": {"outcome": SURVIVAL, "subgroups": ["sex"], "working_model": {"covariates": ["x", "copy"]}},
        "platform": {
            "design": {"method": "platform", "probabilities": table},
            "platform": {"comparisons": [arms[:0:-1]]},
        },
        "failure": {"analyses": {"a": {}, "b": {"subset": {"rare": 1}}}},
    }[kind]
    data = data.query("stage == 1").assign(
        copy=lambda data: data.x, rare=lambda data: (data.arm != arms[1]).astype(int)
    )
    data.loc[0, "arm"] = data.arm[0].upper()
    own = spec(
        arms=arms,
        labels={"Zorbex5": "Zorbex, low dose"},
        data={"where": {"arm": arms}},
        derive={"d": 'arm == "Zorbex5"'},
    )
    write(own | keys, data)
    run = cli("analyze", "--masked", "--report", "--details", "--out", "out", expect=3 if kind == "failure" else 0)
    written = "".join(path.read_text(errors="ignore") for path in Path("out").iterdir() if path.name != "key.csv")
    assert not re.search("sugarpill|zorbex", run.out + run.err + written, re.I)

    key, masked = pd.read_csv("out/key.csv").set_index("code").arm, pd.read_csv("out/effects.csv")
    cli("analyze", "--out", "plain", expect=run.code)
    names = ["analysis", "arm", "variance"]
    unmasked, plain = (
        table.set_index(names).sort_index()
        for table in (masked.assign(arm=masked.arm.map(key)), pd.read_csv("plain/effects.csv"))
    )
    assert unmasked[["estimate", "se"]].to_numpy() == pytest.approx(plain[["estimate", "se"]].to_numpy())
    assert masked.arm.is_monotonic_increasing  # the doses' order is hidden

    cli("analyze", "--masked", "--key", "out/key.csv", "--out", "later", expect=run.code)
    assert pd.read_csv("later/effects.csv").equals(masked) and not Path("later/key.csv").exists()


def test_a_key_that_does_not_fit_is_refused(cli, write):
    write(spec(), DATA)
    Path("key.csv").write_text("arm,code\nplacebo,A\nlow,A\nhigh,B\n")
    assert "a code of its own" in cli("analyze", "--masked", "--key", "key.csv", expect=2).err
