"""One table gives its CSV's results in every format, and what a typed file holds is read as its author meant."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from helpers import ARMS, codes, spec, trial
from openpyxl.chart import BarChart, Reference
from pyarrow import parquet

import carcli
from carcli import limits
from carcli.data.reading import read_table
from carcli.errors import Notices
from carcli.spec.sections.data import Reading

RANDOM = np.random.default_rng(4)
TABLE = trial(150, design="cr")[["id", "arm", "x"]].assign(
    pain=RANDOM.choice([0, 1, 2, 3, 99], 150).astype(float),
    ecog=RANDOM.integers(3, size=150),
    hba1c=RANDOM.choice([6.9, 7.1, 7.3], 150),
    day=[datetime.date(2024, 1, 1) + datetime.timedelta(int(days)) for days in RANDOM.integers(20, size=150)],
)
SPEC = spec(
    design="cr",
    data={"id": "id", "missing_values": [99], "where": {"ecog": [0, 1]}},
    strata=[{"column": "hba1c", "cuts": [7.1]}, {"column": "day", "cuts": ["2024-01-10"]}],
    derive={"high": "hba1c >= 7.1", "fit": "ecog == 0"},
    outcome={"column": "pain", "type": "continuous"},
    working_model={"covariates": ["x", "high", "fit", "hba1c"]},
    missing={"outcome": "drop"},
)
PLAIN = spec(design="cr", strata=[], outcome=SPEC["outcome"], missing={"outcome": "drop"})
LABELS = {
    "arm": dict(enumerate(ARMS, 1)),
    "pain": {0: "None", 1: "Mild", 2: "Moderate", 3: "Severe", 99: "Not done"},
    "ecog": {1: "0", 2: "1", 3: "2"},  # as R writes a factor
}
CODED = TABLE.assign(arm=TABLE.arm.map(ARMS.index) + 1, ecog=TABLE.ecog + 1)
NARROW = {"hba1c": "float32"}


def read(path, **options):
    return read_table(path, "data", Reading(**options), [], Notices())


def write_stata(path):
    coded = CODED.astype(NARROW | {"day": "datetime64[s]", "pain": int})
    coded.to_stata(path, write_index=False, value_labels=LABELS, convert_dates={"day": "td"})


def write_ods(path, table=TABLE, first_cell=""):
    def cell(value, extra=""):
        return f'<table:table-cell office:value-type="string" {extra}><text:p>{value}</text:p></table:table-cell>'

    rows = [list(table), *table.to_numpy().tolist()]
    body = "".join(
        f"<table:table-row>{cell(own[0], first_cell * (n == 1))}{''.join(map(cell, own[1:]))}</table:table-row>"
        for n, own in enumerate(rows)
    )
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        sheet = (
            f'<office:body><office:spreadsheet><table:table table:name="a">{body}</table:table></office:spreadsheet>'
        )
        book.writestr(
            "content.xml", f"<office:document-content {spaces}>{sheet}</office:body></office:document-content>"
        )


WRITERS = {
    "t.tsv": lambda path: TABLE.to_csv(path, sep="\t", index=False),
    "t.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "t.ods": write_ods,
    "t.parquet": lambda path: TABLE.astype(NARROW).to_parquet(path),
    "t.dta": write_stata,
    "t.sav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS),
    "t.zsav": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS, compress=True),
    "t.por": lambda path: pyreadstat.write_por(TABLE, path),
    "5.xpt": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "8.xpt": lambda path: pyreadstat.write_xport(TABLE, path),
}


@pytest.mark.parametrize("name", [*WRITERS, "DataFrame"])
def test_every_format_gives_the_results_of_the_csv(tmp_path, name):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    if name in WRITERS:
        WRITERS[name](str(tmp_path / name))
    found = carcli.analyze(SPEC, tmp_path / name if name in WRITERS else TABLE.astype(NARROW))
    expected = carcli.analyze(SPEC, tmp_path / "t.csv")
    assert expected.flow.analysed.sum() == len(TABLE.query("ecog < 2 and pain < 99"))
    for table in ("effects", "means", "flow", "balance", "baseline"):
        pd.testing.assert_frame_equal(found[table], expected[table], rtol=1e-9)
    assert ("labels_as_numbers" in codes(found)) == name.endswith(("dta", "sav"))


@pytest.mark.parametrize("labels", [LABELS["pain"], {0: "None", 99: "Not done"}], ids=["all", "some"])
def test_a_code_labelled_as_missing_is_never_averaged_in_silence(tmp_path, labels):
    pyreadstat.write_sav(TABLE, str(path := tmp_path / "t.sav"), variable_value_labels={"pain": labels})
    with pytest.raises(carcli.InputError, match='code 99 has the label "Not done".*data.missing_values'):
        carcli.analyze(PLAIN, path)
    for marker in (99, "not done"):
        assert (
            carcli.analyze(PLAIN | {"data": {"missing_values": marker}}, path).flow.missing.sum()
            == (TABLE.pain == 99).sum()
        )
    assert "labelled_as_missing" in codes(carcli.analyze(PLAIN | {"data": {"missing_values": []}}, path))


def test_a_label_is_a_level_whatever_it_spells_and_comes_before_a_code(tmp_path):
    labels = {"ecog": {1: "0", 2: "1", 3: "2+"}, "arm": {1: "NA", 2: "low"}}
    pyreadstat.write_sav(CODED, str(path := tmp_path / "t.sav"), variable_value_labels=labels)
    own = PLAIN | {"arms": ["NA", "low", 3], "outcome": {"column": "x", "type": "continuous"}}
    assert carcli.analyze(own | {"subset": {"ecog": 1}}, path).flow.analysed.sum() == (TABLE.ecog == 1).sum()
    assert set(carcli.analyze(own | {"working_model": {"covariates": "ecog"}}, path).baseline.level) == {"0", "1", "2+"}
    with pytest.raises(carcli.InputError, match="unclear which are meant"):
        carcli.analyze(own | {"derive": {"poor": "ecog >= 2"}}, path)


def test_dates_and_times_as_haven_reads_them(tmp_path):
    numbers = pd.DataFrame({"day": [22000.0, 22001], "span": [90_000.0, 60], "bad": [1e12, 1]})
    pyreadstat.write_dta(numbers, str(tmp_path / "t.dta"), variable_format={"day": "%tdnn/dd/CCYY", "bad": "%td"})
    formats = {"day": "WORDDATE18.", "span": "TIME8.", "bad": "DATE9."}
    pyreadstat.write_xport(numbers, str(tmp_path / "t.xpt"), variable_format=formats)
    for table in (read(tmp_path / "t.dta"), read(tmp_path / "t.xpt")):
        assert table.cells("day") == ["2020-03-26", "2020-03-27"] and table.numbers("span").tolist() == [[90_000, 60]]
        with pytest.raises(carcli.InputError, match="row 1.*not a date"):
            table.dates("bad")


def transport_file(tmp_path, table=TABLE):
    pyreadstat.write_xport(table, str(tmp_path / "t.xpt"), file_format_version=5)
    return tmp_path / "t.xpt", (tmp_path / "t.xpt").read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-333], "cut short"),
        (lambda content: content[:-800], "cut short"),
        (lambda content: content + content[240:], "holds 2 data sets"),
    ],
)
def test_a_transport_file_that_is_not_one_whole_data_set(tmp_path, change, message):
    path, content = transport_file(tmp_path)
    path.write_bytes(change(content))
    with pytest.raises(carcli.InputError, match=message):
        read(path)


def test_a_transport_file_in_latin_1(tmp_path):
    path, content = transport_file(tmp_path, pd.DataFrame({"site": ["K?ln"], "x": [1.0]}))
    path.write_bytes(content.replace(b"K?ln", "Köln".encode("latin-1")))
    assert read(path, encoding="latin-1").cells("site") == ["Köln"]
    guessed = read(path)
    assert guessed.cells("site") == ["Köln"] and [own.code for own in guessed.notices] == ["encoding_guessed"]


def test_a_sas_number_of_length_4(tmp_path):
    path, content = transport_file(tmp_path, pd.DataFrame({"x": [7.1, -0.3, 12345.0, 0.0] * 10}))
    head, rows = content[:-320], [content[start : start + 4] for start in range(len(content) - 320, len(content), 8)]
    path.write_bytes(head.replace(b"\0\1\0\0\0\x08\0\1", b"\0\1\0\0\0\x04\0\1") + b"".join(rows))
    assert read(path).numbers("x").tolist() == [[7.1, -0.3, 12345, 0] * 10]


def test_parquet_keeps_long_ids_and_reads_bytes_as_text(tmp_path):
    columns = {"id": [123456789012345678, None, 123456789012345679], "site": ["Köln".encode(), b"b", None]}
    parquet.write_table(pyarrow.table(columns), tmp_path / "t.parquet")
    table = read(tmp_path / "t.parquet")
    assert table.cells("id") == ["123456789012345678", "", "123456789012345679"]
    assert table.cells("site") == ["Köln", "b", ""]


def workbook(table):
    book = openpyxl.Workbook()
    for values in (["An export"], list(table), *table.to_numpy().tolist()):
        book.active.append(values)
    return book


def test_every_row_of_a_merged_range_has_its_value(tmp_path):
    table = TABLE[["arm", "pain"]].assign(cohort=["main", *[""] * 99, "late", *[""] * 49])[["cohort", "arm", "pain"]]
    book = workbook(table)
    for cells in ("A1:C1", "A3:A102", "A103:A152"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    write_ods(tmp_path / "t.ods", table[:101], 'table:number-rows-spanned="100"')
    own = PLAIN | {"data": {"where": {"cohort": "main"}}}
    for name in ("t.xlsx", "t.ods"):
        results = carcli.analyze(own, tmp_path / name)
        assert results.flow.randomized.sum() == 100 and not results.warnings
    assert "blank_in_filter" in codes(carcli.analyze(own, table.assign(cohort=["main"] * 140 + [""] * 10)))


def test_sheets_that_are_hidden_charts_or_have_a_far_cell(tmp_path):
    book, path = workbook(TABLE), tmp_path / "t.xlsx"
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book["Sheet Copy"].delete_rows(100, 60)
    book.create_sheet("Notes")["A1"] = "read me"
    book["Notes"]["XFD1048576"] = "stray"
    chart = BarChart()
    chart.add_data(Reference(book.active, 3, 3, 3, 9))
    book.create_chartsheet("Chart").add_chart(chart)
    book.save(path)
    assert carcli.analyze(PLAIN, path).flow.randomized.sum() == 150
    assert carcli.analyze(PLAIN | {"data": {"sheet": "Sheet Copy"}}, path).flow.randomized.sum() == 97
    with pytest.raises(carcli.InputError, match="column XFD and row 1,048,576.*stray cell"):
        read(path, sheet="Notes")


def test_a_workbook_with_a_password(tmp_path):
    (tmp_path / "t.xlsx").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + "EncryptedPackage".encode("utf-16-le"))
    with pytest.raises(carcli.InputError, match="password"):
        read(tmp_path / "t.xlsx")


def test_text_inside_a_quoted_field_is_unchanged(tmp_path):
    (tmp_path / "t.csv").write_text('note,arm\n"said ""no"" , then" , "a" \n"x"" \ny",b\n5" tall,c\n')
    table = read(tmp_path / "t.csv")
    assert table.cells("note") == ['said "no" , then', 'x" \ny', '5" tall'] and table.cells("arm") == ["a", "b", "c"]


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_on_rows_holds_in_every_format(tmp_path, monkeypatch, name):
    WRITERS[name](str(tmp_path / name))
    monkeypatch.setattr(limits, "ROWS", 100)
    with pytest.raises(carcli.InputError, match="over 100 rows"):
        read(tmp_path / name)
