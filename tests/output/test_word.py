"""The report for Word."""

import html
import re
from pathlib import Path

import docx
from helpers import SURVIVAL, spec, trial


def test_it_holds_what_the_page_does_as_text_and_in_the_same_bytes(cli, write):
    title = "<b>A & B</b> {{ 7 * 7 }} \x07"
    write(spec(title=title, outcome=SURVIVAL, estimator="cox", subgroups=["sex"]), trial())
    cli("analyze", "--docx", "--report", "--out", "first")
    cli("analyze", "--docx", "--out", "second")
    assert Path("first/report.docx").read_bytes() == Path("second/report.docx").read_bytes()
    assert not Path("second/report.html").exists()

    document, page = docx.Document("first/report.docx"), Path("first/report.html").read_text()
    assert document.paragraphs[0].text == title.replace("\x07", "\\x07")
    headings = [paragraph.text for paragraph in document.paragraphs if paragraph.style.name.startswith("Heading")]
    assert headings == re.findall(r"<h[23][^>]*>(.*?)</h", page)
    assert len(document.tables) == page.count("<table>") and len(document.inline_shapes) == page.count("<img")
    assert all("tblHeader" in table.rows[0]._tr.xml for table in document.tables)


def test_a_masked_one_names_no_arm(cli, write):
    write(spec(labels={"high": "Zorbinib"}, title="Zorbinib against placebo"), trial())
    cli("analyze", "--docx", "--masked", "--out", "out")
    document = docx.Document("out/report.docx")
    assert not re.search("Zorbinib|placebo", document.element.xml + document.core_properties.title)


def test_thresholds_counts_and_names_reach_the_page_and_word_alike(cli, write):
    outcome = SURVIVAL | {"event": 1, "competing": [2], "unit": "months", "better": "longer"}
    analyses = {"incidence": {"estimand": {"measure": "incidence_difference", "horizon": 6}}, "hazard": {}}
    keys = {"labels": {"died=1": "death", "died=2": "transplant"}, "graph": {"holm": list(analyses)}}
    data = trial().query("arm != 'low'")
    data = data.assign(died=data.died.mask(data.index % 7 == 0, 2))
    write(spec(arms=["placebo", "high"], design="cr", outcome=outcome, analyses=analyses, **keys), data)
    cli("analyze", "--docx", "--report", "--out", "out")
    document, page = docx.Document("out/report.docx"), html.unescape(Path("out/report.html").read_text())
    cells = [cell.text for table in document.tables for line in table.rows for cell in line.cells]
    assert cells == re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t[hd]>", page, re.DOTALL)

    placebo = data.query("arm == 'placebo'")
    deaths = len(placebo.query("died == 1 and time <= 6"))
    assert {"Threshold", "Competing\nby 6 months", f"{deaths}/{len(placebo)} ({deaths / len(placebo):.1%})"} < set(
        cells
    )
    words = "the cumulative incidence of death by 6 months, with transplant as a competing event"
    assert words in page and any(words in paragraph.text for paragraph in document.paragraphs)
