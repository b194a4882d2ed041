"""Every template through every command, and its reports in a real browser."""

import html
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import SURVIVAL, spec, trial

from carcli.templates import TEMPLATES

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_browser = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
PROBE = """<script>addEventListener("load", () => document.title = [
    "images", [...document.images].filter(image => image.naturalWidth > 0).length,
    "overflow", [...document.querySelectorAll("body, .table")].filter(e => e.scrollWidth > e.clientWidth).length,
    "scripts", document.scripts.length].join(" "))</script>"""


def browse(path, *options):
    quiet = (
        "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [
        CHROMIUM,
        "--headless",
        *quiet.split(),
        *as_root,
        f"--user-data-dir={Path('profile').resolve()}",
        "--window-size=900,900",
    ]
    return subprocess.run(
        [*command, *options, Path(path).resolve().as_uri()], capture_output=True, text=True, timeout=120
    ).stdout


def probed(path):
    """What the browser laid out. The page's policy forbids scripts, so a copy lifts it for the probe."""
    Path("probe.html").write_text(Path(path).read_text().replace("default-src 'none';", "") + PROBE)
    return re.search("<title>(.*)</title>", browse("probe.html", "--dump-dom"))[1]


@pytest.mark.parametrize("template", TEMPLATES)
@pytest.mark.usefixtures("rough_truth")
def test_a_template_works_as_typed(cli, template):
    assert "  carcli randomize\n" in cli("init", "--template", template).out
    cli("randomize")
    cli("check", "--fail-on-warning")
    cli("size", "--no-confirm", expect=2 if template in ("missing", "platform") else 0)
    cli("analyze", "trial.yaml", "--report", "--fail-on-warning")
    cli("randomize", "--design", "ps")
    cli("simulate", "--replicates", 100, "--workers", 1, "--report")
    assert "exists already" in cli("init", expect=2).err
    assert {"power.png", "type_one_error.png"} <= {path.name for path in Path("results/trial/simulate").iterdir()}
    own = {"seamless": "Closed combination test", "survival": "Kaplan-Meier curves", "platform": "Which arms were open"}
    own |= {"event-driven": "The stopping boundaries"}
    common = ["The estimand is", "Methods", "References", "SHA-256"]
    sections = {
        "analyze": ["Enrollment", "at baseline", "Variance gained", "Largest\nimbalance", own.get(template, "")],
        "simulate": ["Conclusion", "Type I error", "Next arm guessed", "The simulated model"],
    }
    for command, expected in sections.items():
        page = Path(f"results/trial/{command}/report.html").read_text()
        assert all(words in page for words in common + expected)
        assert not re.search(r'(src|href)="(?!data:)|>nan<', page)
        if CHROMIUM:
            assert probed(f"results/trial/{command}/report.html") == f"images {page.count('<img')} overflow 0 scripts 1"


@needs_browser
def test_labels_stay_text_in_the_browser_and_the_report_prints(cli, write):
    label = '<script>document.title="ran"</script>'
    write(spec(title=label, arms=["placebo", "low", label], outcome=SURVIVAL), trial().replace({"high": label}))
    cli("analyze", "--report", "--out", "out")
    assert probed("out/report.html").endswith("scripts 1")
    assert f"<h1>{html.escape(label, quote=False)}</h1>" in browse("out/report.html", "--dump-dom")
    browse("out/report.html", "--print-to-pdf=report.pdf")
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", Path("report.pdf").read_bytes())) <= 6


@needs_browser
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs Poppler")
def test_the_printed_first_page_holds_a_whole_plan(cli, write):
    analyses = {
        "survival": {"outcome": SURVIVAL, "subgroups": ["sex", "site"]},
        "grade": {"outcome": {"column": "visits", "type": "ordinal"}},
    }
    write(spec(analyses=analyses | {f"analysis {number}": {} for number in range(4)}), trial())
    cli("analyze", "--report", "--out", "out")
    assert (
        probed("out/report.html") == f"images {Path('out/report.html').read_text().count('<img')} overflow 0 scripts 1"
    )
    browse("out/report.html", "--print-to-pdf=report.pdf")
    first, second, *others = subprocess.check_output(["pdftotext", "report.pdf", "-"], text=True).split("\f")
    assert all(words in first for words in ("Primary result", "hazard ratio", "analysis 3", "Enrollment", "Of plan"))
    assert "Primary analysis" in second and len(others) <= 8
