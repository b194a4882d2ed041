"""A file saved or typed differently gives the same result as a clean one, or a message that names the cause."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import BINARY, QUICK, SURVIVAL, codes, row, spec, trial

import carcli
from carcli import limits
from carcli.data.origin import Origin
from carcli.data.table import Table
from carcli.errors import Notices
from carcli.spec.sections.data import Stratum
from carcli.spec.text.labels import Text

DATA = trial(90).assign(site=lambda d: d.site.map({"a": "Zürich", "b": "Köln"}))[["id", "sex", "site", "arm", "x", "y"]]
SPEC = spec(working_model={"covariates": ["x"]}, inference=QUICK)
CLEAN = DATA.to_csv(index=False)
SEMICOLONS = DATA.to_csv(index=False, sep=";", decimal=",")


def analysed(tmp_path, content, name="t.csv", base=SPEC, **data):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return carcli.analyze(base | {"data": data}, tmp_path / name)


def assert_same(results, base=SPEC, data=DATA):
    pd.testing.assert_frame_equal(results.effects, carcli.analyze(base, data).effects, rtol=1e-9)


@pytest.mark.parametrize(
    ("content", "detected"),
    [
        (CLEAN.encode("utf-8-sig"), {"encoding": "utf-8-sig"}),
        (CLEAN.encode("utf-16"), {"encoding": "utf-16"}),
        (CLEAN.encode("utf-16-be"), {"encoding": "utf-16-be"}),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (SEMICOLONS, {"separator": ";", "decimal": ","}),
        ("sep=;\n" + SEMICOLONS, {"separator": ";"}),
        (DATA.to_csv(index=False, sep="\t"), {"separator": "\t"}),
        (DATA.to_csv(), {"separator": ","}),
        (DATA.to_csv(index=False, quoting=1), {}),
        (CLEAN.replace("\n", "\r"), {}),
        (CLEAN.replace("\n", "\r\n").rstrip(), {}),
        ("Trial export, version 2\n\n" + CLEAN, {"header_line": 3}),
        (CLEAN.replace("\n", "\n,,,,,\n", 3), {"empty_rows": 3}),
        ("".join(f",{line},,\n" for line in CLEAN.splitlines()), {}),
        (CLEAN.replace(",", " , "), {}),
        (CLEAN.upper(), {}),
        (CLEAN.replace(",F,", ",f\u00a0,", 3), {}),
    ],
    ids=range(17),
)
def test_variants(tmp_path, content, detected):
    results = analysed(tmp_path, content)
    assert row(results.effects, "conventional", arm="low").se == pytest.approx(
        row(carcli.analyze(SPEC, DATA).effects, "conventional", arm="low").se
    )
    assert_same(results)
    assert detected.items() <= results.provenance["inputs"][0]["detected"].items()


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_formats(tmp_path, suffix):
    path, data = tmp_path / f"t.{suffix}", DATA.assign(site=DATA.site.map({"Zürich": "z", "Köln": "k"}))
    writers = {"xlsx": pd.DataFrame.to_excel, "parquet": pd.DataFrame.to_parquet, "xpt": pyreadstat.write_xport}
    (writers.get(suffix) or getattr(pyreadstat, f"write_{suffix}"))(data, str(path))
    assert_same(carcli.analyze(SPEC, path))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt", "sas7bdat", "csv"])
def test_a_damaged_file_is_refused(tmp_path, suffix):
    with pytest.raises(carcli.InputError, match=f"t.{suffix}"):
        analysed(tmp_path, bytes(range(256)) * 9, f"t.{suffix}")


def test_value_labels_match_by_label_or_by_code(tmp_path):
    coded = DATA.assign(arm=DATA.arm.map({"placebo": 1, "low": 2, "high": 3}))
    pyreadstat.write_sav(
        coded, str(tmp_path / "t.sav"), variable_value_labels={"arm": {1: "Placebo", 2: "Low", 3: "High"}}
    )
    assert_same(carcli.analyze(SPEC, tmp_path / "t.sav"))
    assert_same(carcli.analyze(SPEC | {"arms": [1, 2, 3]}, tmp_path / "t.sav"), SPEC | {"arms": [1, 2, 3]}, coded)


def test_decimal_commas_typed_as_text_in_a_workbook(tmp_path):
    DATA.assign(y=DATA.y.map(repr).str.replace(".", ",")).to_excel(tmp_path / "t.xlsx")
    with pytest.raises(carcli.InputError, match="data.decimal"):
        carcli.analyze(SPEC, tmp_path / "t.xlsx")
    assert_same(carcli.analyze(SPEC | {"data": {"decimal": ","}}, tmp_path / "t.xlsx"))


def test_the_sheet_is_found_or_asked_for(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"note": ["read me"]}).to_excel(book, sheet_name="About")
        DATA.to_excel(book, sheet_name="Data", startrow=2, index=False)
    assert_same(carcli.analyze(SPEC, tmp_path / "t.xlsx"))
    with pd.ExcelWriter(tmp_path / "t.xlsx", mode="a") as book:
        DATA[:50].to_excel(book, sheet_name="Old", index=False)
    with pytest.raises(carcli.InputError, match="data.sheet"):
        carcli.analyze(SPEC, tmp_path / "t.xlsx")
    assert_same(carcli.analyze(SPEC | {"data": {"sheet": "data"}}, tmp_path / "t.xlsx"))


def test_adam_with_where_join_and_cnsr(tmp_path):
    data = trial(120)
    events = pd.DataFrame({"USUBJID": data.id, "PARAMCD": "OS", "AVAL": data.time, "CNSR": 2.0 * (1 - data.died)})
    pyreadstat.write_xport(pd.concat([events.assign(PARAMCD="PFS", AVAL=1.0), events]), str(tmp_path / "adtte.xpt"))
    pyreadstat.write_xport(
        data[::-1].rename(columns={"id": "USUBJID"})[["USUBJID", "sex", "site", "arm"]], str(tmp_path / "adsl.xpt")
    )
    files = {"path": tmp_path / "adtte.xpt", "id": "USUBJID", "join": {"path": tmp_path / "adsl.xpt", "by": "USUBJID"}}
    adam = spec(outcome={"column": "AVAL", "type": "time_to_event", "censor_column": "CNSR"})
    results = carcli.analyze(adam | {"data": files | {"where": {"PARAMCD": "OS"}}})
    assert results.flow.events.sum() == data.died.sum()
    assert_same(results, spec(outcome=SURVIVAL), data)
    with pytest.raises(carcli.InputError, match=r"rows 1, 121.*more than once.*data.where"):
        carcli.analyze(adam | {"data": files})


def test_a_join_loses_nobody_in_silence(tmp_path):
    DATA[["id", "y"]][1:].to_csv(tmp_path / "y.csv", index=False)
    joined = SPEC | {"data": {"join": {"path": tmp_path / "y.csv", "by": "id"}}}
    with pytest.raises(carcli.InputError, match=r'row 1, column "id": "P1-0" has no row in'):
        carcli.analyze(joined, DATA.drop(columns="y"))
    assert "rows_not_joined" in codes(carcli.analyze(joined, DATA.drop(columns="y")[2:]))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("n/a", r'line 4, column "x": has 1 missing value'),
        ("  ", r'line 4, column "x": has 1 missing value'),
        ("<5", r'line 4, column "x": "<5" is not a number'),
        ('"12,5"', r'line 4, column "x": "12,5" is not a number.*data.decimal'),
        ("inf", r'line 4, column "x": "inf" is not a number'),
        ("1e999", r"line 4.*too large"),
        ("1,2", r"line 4: has 7 fields"),
        ('"open', r"line 4: cannot be split"),
    ],
)
def test_one_stray_cell_never_makes_a_covariate_categorical(tmp_path, cell, message):
    with pytest.raises(carcli.InputError, match=message):
        analysed(tmp_path, CLEAN.replace(repr(float(DATA.x[2])), cell))


def test_ambiguous_numbers_and_dates_name_the_key_that_settles_them(tmp_path):
    thousands = DATA.assign(x=DATA.index + 1, y=[f"{1 + i % 7}.{100 + 9 * i}" for i in DATA.index]).to_csv(
        index=False, sep=";"
    )
    with pytest.raises(carcli.InputError, match="decimals or thousands.*data.decimal"):
        analysed(tmp_path, thousands)
    assert analysed(tmp_path, thousands, decimal=".").means.estimate.max() < 9
    dated = DATA.assign(day=["03/04/2022", "04/03/2022"] * 45).to_csv(index=False)
    by_date = SPEC | {"strata": [{"column": "day", "cuts": ["2022-04-01"]}]}
    with pytest.raises(carcli.InputError, match="lines 2, 3.*data.date_order"):
        analysed(tmp_path, dated, base=by_date)
    assert (
        row(
            analysed(tmp_path, dated, base=by_date, date_order="dmy").balance,
            scope="margin",
            level="<2022-04-01",
            arm="low",
        ).total
        == 45
    )


def test_missing_values_can_be_declared(tmp_path):
    base = SPEC | {"missing": {"outcome": "drop"}}
    coded = DATA.assign(y=DATA.y.mask(DATA.index < 4, -99))
    assert analysed(tmp_path, coded.to_csv(), base=base, missing_values=[-99]).flow.missing.sum() == 4
    assert carcli.analyze(base | {"data": {"missing_values": [-99]}}, coded).flow.missing.sum() == 4


@pytest.mark.parametrize("labels", [["None", "NA", "no"], ["01", "1", "on"], ["a", "A", "-"]])
def test_labels_named_in_the_spec_stay_text(tmp_path, labels):
    renamed = DATA.assign(arm=DATA.arm.map(dict(zip(SPEC["arms"], labels, strict=True))))
    results = analysed(tmp_path, renamed.to_csv(index=False), base=SPEC | {"arms": labels})
    assert results.effects.se.tolist() == pytest.approx(carcli.analyze(SPEC, DATA).effects.se.tolist())


@pytest.mark.parametrize(
    ("spelling", "event"), [(("0.0", "1.0"), None), (("FALSE", "TRUE"), None), (("No ", "yes"), "Yes")]
)
def test_spellings_of_a_binary_outcome(tmp_path, spelling, event):
    data = trial(90)
    content = data.assign(response=data.response.map(spelling.__getitem__)).to_csv()
    assert_same(analysed(tmp_path, content, base=spec(outcome=BINARY | {"event": event})), spec(outcome=BINARY), data)


def test_patients_above_the_header_are_not_taken_for_a_title(tmp_path):
    header, first, *rest = CLEAN.splitlines(keepends=True)
    assert "rows_above_header" in codes(analysed(tmp_path, "".join([first, header, *rest])))
    assert "rows_above_header" not in codes(analysed(tmp_path, "Exported,2024-01-01\n" + CLEAN))


def test_near_misses_in_a_category_are_merged_or_flagged():
    assert_same(carcli.analyze(SPEC, DATA.assign(sex=DATA.sex.mask((DATA.sex == "F") & (DATA.index < 9), "Ｆ"))))
    assert "similar_labels" in codes(carcli.analyze(SPEC, DATA.assign(sex=DATA.sex.mask(DATA.index == 0, "F."))))
    with pytest.raises(carcli.InputError, match="thousands separators"):
        carcli.analyze(SPEC, DATA.assign(x=["1,000.5", "2,000.5", "3,000.5"] * 30))


def test_case_is_folded_with_a_warning_unless_it_matters():
    data = DATA.assign(site=["Aa", "AA", "aa"] * 30)
    assert "labels_merged" in codes(carcli.analyze(SPEC, data))
    balance = carcli.analyze(SPEC | {"data": {"case_sensitive": True}}, data).balance
    assert balance[balance.factor == "site"].level.nunique() == 3


@pytest.mark.parametrize(
    ("limit", "value"), [("ROWS", 50), ("COLUMNS", 3), ("FILE_BYTES", 100), ("STRATA", 3), ("MODEL_CELLS", 10)]
)
def test_limits(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(carcli.InputError, match="limit"):
        analysed(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "message"), [("", "is empty"), ("arm,y\n", "no rows"), ("arm,y,y\n1,2,3", 'two columns are named "y"')]
)
def test_files_without_a_table(tmp_path, content, message):
    with pytest.raises(carcli.InputError, match=re.escape(message)):
        analysed(tmp_path, content)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    Path(tmp_path / "trial.csv").touch()
    with pytest.raises(carcli.InputError, match='no such file.*Did you mean "trial.csv"'):
        carcli.analyze(SPEC, tmp_path / "trail.csv")


def test_a_column_is_parsed_again_once_it_or_its_markers_change():
    cells = Text(np.array([[0, 1]]), ("1", "NA"))
    table = Table({"x": cells}, Origin("t.csv", np.array([2, 3])), Notices())
    np.testing.assert_array_equal(table.numbers("x"), [[1, np.nan]])
    table.columns["x"] = Text(cells.codes, ("2", "NA"))
    np.testing.assert_array_equal(table.numbers("x"), [[2, np.nan]])
    table.declare([Stratum(column="x", levels=["2", "NA"])])
    with pytest.raises(carcli.InputError, match="is not a number"):
        table.numbers("x")
