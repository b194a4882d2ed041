"""The manual: its commands run and print what it shows, and its references match the code."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest
import yaml
from helpers import BINARY, ROOT, SURVIVAL, long, shipped, spec, trial

import carcli
from carcli import limits
from carcli.simulation.check_spec import check_spec
from carcli.spec.catalog.declarations import OneOf
from carcli.spec.expressions.syntax import DRAWS, FUNCTIONS
from carcli.spec.loading import load_spec
from carcli.spec.sections.analysis import Analysis
from carcli.spec.sections.data import Reading
from carcli.spec.sections.fields import Section
from carcli.spec.sections.whole import Spec
from carcli.templates import TEMPLATES, write_template

SIMULATE_AT_LENGTH = (
    "tutorial.md",
    "tutorial-looks.md",
    "tutorial-visits.md",
    "simulation.md",
    "validation.md",
    "yi-xia-tables.md",
)
PAGES = [
    long(path) if path.name in SIMULATE_AT_LENGTH else path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def run(cli, command, shortened):
    words = shlex.split(command, comments=True)
    if words[0] == "make":
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), re.M)
        return ""
    if words[0] != "carcli":
        return subprocess.check_output(command, shell=True, text=True)
    words, target = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
    if words[1] in ("simulate", "size"):
        words += ["--workers", "1", *(["--replicates", "100"] if shortened else [])]
    shown = cli(*words[1:]).out
    if target:
        Path(target).write_text(shown)
    return shown


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_examples_and_links(cli, path, tmp_path):
    for folder in ("specs", "sample_data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    text = path.read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "sh":
            for command in block.splitlines():
                run(cli, command, shortened=True)
        elif language == "console":
            shown = []
            for line in filter(None, block.splitlines()):
                if line.startswith("$ "):
                    shown = [own.rstrip() for own in run(cli, line[2:], shortened=False).splitlines()]
                else:
                    assert line in shown
        elif language == "yaml":
            assert load_spec(yaml.safe_load(block))
        elif language == "python":
            exec(block, {})
    for target, anchor in re.findall(r"\]\(([\w/.-]*)(?:#([\w-]+))?\)", text):
        linked = (path.parent / target).read_text(errors="replace") if target else text
        headings = re.findall(r"^#+ (.*)", linked, re.M)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [path.name for path in (ROOT / "docs").glob("*.md") if f"](docs/{path.name})" not in readme] == []


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("influence function", "methods"),
        ("g-computation", "methods"),
        ("sandwich", "methods"),
        ("estimand", "methods"),
        ("alpha spending", "stopping"),
        ("information fraction", "stopping"),
        ("closed testing", "stopping"),
        ("conditional power", "stopping"),
        ("pipeline patients", "stopping"),
    ],
)
def test_a_search_for_the_fields_term_finds_its_page_and_the_glossary(term, name):
    assert term in page(name).lower()
    assert term in page("glossary").lower()


def parts(annotation):
    yield annotation
    for argument in get_args(annotation) if get_origin(annotation) is not Literal else ():
        yield from parts(argument)


def key_rows(model=Spec, prefix=""):
    own = [name for name in model.model_fields if name not in Analysis.model_fields]
    order = [*own[:-5], *Analysis.model_fields, *own[-5:]]
    for name in order if model is Spec else model.model_fields:
        field = model.model_fields[name]
        key = prefix + (field.alias or name)
        if prefix == "data.join." and name != "path" and name in Reading.model_fields:
            continue
        choices = [
            value
            for part in parts(field.annotation)
            for value in (
                part.names() if isinstance(part, OneOf) else get_args(part) if get_origin(part) is Literal else ()
            )
            if value
        ]
        default = f"`{str(field.default).lower()}`" if isinstance(field.default, str | int | float) else ""
        yield f"| `{key}` | {', '.join(f'`{choice}`' for choice in choices)} | {default} | {field.description} |"
        section = next(
            (part for part in parts(field.annotation) if isinstance(part, type) and issubclass(part, Section)), None
        )
        if section and name not in ("analyses", "designs", "pmf", "subgroups"):
            yield from key_rows(section, f"{key}.")


def test_the_spec_reference_is_the_models():
    assert page("spec").split("|---|---|---|---|\n")[-1].splitlines() == list(key_rows())
    assert all(f"`{name}(" in page("spec") for name in FUNCTIONS | DRAWS)


def test_every_dotted_key_that_the_manual_names_exists():
    keys = {row.split("`")[1] for row in key_rows()}
    sections = "|".join({key.split(".")[0] for key in keys})
    manual = "".join(path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")))
    named = set(re.findall(rf"`((?:{sections})(?:\.\w+)+)[`:]", manual))
    assert {name for name in named - keys if not name.endswith((".csv", ".png", ".html", ".docx"))} == set()


@pytest.mark.usefixtures("rough_truth")
def test_the_results_reference_has_every_table_column_and_metric(tmp_path):
    tables = carcli.simulate(shipped("unequal-ratio", n=6), replicates=50).tables
    tables |= carcli.simulate(shipped("alopecia"), replicates=50, target_power=0.5).tables
    looks = carcli.simulate(write_template("event-driven", tmp_path / "looks")[0], replicates=50).operating
    assert all(f"`{name}`" in page("simulation") for name in looks.metric.str.replace(r"look\d", "look1", regex=True))
    for template in TEMPLATES:
        tables |= carcli.analyze(write_template(template, tmp_path / template)[0]).tables
    plan = spec(outcome={"column": "visits", "type": "ordinal"}, subgroups=["sex"], hierarchy=["primary"])
    tables |= carcli.analyze(plan, trial()).tables
    named = {
        "cox": {"outcome": SURVIVAL, "estimator": "cox"},
        "cmh": {"outcome": BINARY, "estimator": "mantel_haenszel"},
    }
    tables |= carcli.analyze(spec(analyses=named), trial()).tables
    tables["worst_case"] = check_spec(*load_spec(spec(design="ps")), trial(40)).worst_case
    with pytest.raises(carcli.AnalysisError) as raised:
        carcli.analyze(spec(analyses={"a": {}, "b": {"outcome": {"column": "one"}}}), trial().assign(one=1))
    tables["errors"] = raised.value.results.errors
    trial().to_csv(tmp_path / "pilot.csv")
    assume = {"means": [0, 1, 1], "pilot": tmp_path / "pilot.csv"}
    tables = carcli.size(spec(assume=assume), confirm=False).tables | tables
    listed = dict(re.findall(r"^\| `(\w+)` \|[^|]*\| `([\w ]+)` \|$", page("results"), re.M))
    assert listed == {name: " ".join(table) for name, table in tables.items()}
    assert all(f"`{name}`" in page("simulation") for name in (*tables["operating"].metric, *tables["designs"].metric))


def test_every_warning_and_limit_is_listed():
    source = "".join(path.read_text() for path in (ROOT / "carcli").rglob("*.py"))
    documented = set(re.findall(r"`(\w+)`", page("results").split("## Warnings")[1].split("## Exit")[0])) - {
        "corrected",
        "p",
    }
    assert set(re.findall(r'notices\.add\(\s*"(\w+)"', source)) <= documented
    assert all(f'"{code}"' in source for code in documented)
    stated = re.findall(r"\| ([\d,]+) \|$", page("data"), re.M)
    assert sorted(stated) == sorted(f"{value:,}" for name, value in vars(limits).items() if name.isupper())
