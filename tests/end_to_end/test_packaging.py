"""The installed package, away from the checkout and unable to write to its own folder."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT

MAIN_COMMANDS = ("init", "analyze trial.yaml --report", "randomize --design ps", "simulate --replicates 50 --workers 1")
COMPILING = "import numpy as np, carcli.seam; carcli.seam.kernel('groups.squares')(np.ones((1, 1, 2)), None)"


@pytest.fixture
def wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    return next(tmp_path.glob("*.whl"))


def run_main_commands(command, package, tmp_path, **variables):
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # a file in its place stops root too, whom permissions do not
    for path in (*package.rglob("*"), package):
        path.chmod(0o555)
    before, work = sorted(package.rglob("*")), tmp_path / "work"
    work.mkdir()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), **variables}
    try:
        for arguments in MAIN_COMMANDS:
            subprocess.run([*command, *arguments.split()], cwd=work, env=environment, check=True)
        subprocess.run([command[0].parent / "python", "-c", COMPILING], cwd=work, env=environment, check=True)
    finally:
        for path in (package, *package.rglob("*")):
            path.chmod(0o755)
    assert sorted(package.rglob("*")) == before
    assert {path.name for path in (work / "results" / "trial").iterdir()} == {"analyze", "randomize", "simulate"}
    assert sys.platform != "linux" or any((tmp_path / "cache").rglob("*.nbi"))


def test_the_wheel_is_complete(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    sources = [path for path in (ROOT / "carcli").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert {path.relative_to(ROOT).as_posix() for path in sources} <= names
    assert "carcli/py.typed" in names and any(name.endswith("licenses/LICENSE") for name in names)


@pytest.mark.long
def test_the_wheel_runs_read_only(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    command = [Path(sys.executable), "-m", "carcli"]
    run_main_commands(command, tmp_path / "site" / "carcli", tmp_path, PYTHONPATH=str(tmp_path / "site"))


@pytest.mark.clean_install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install(source, wheel, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    target = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run([tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", target], check=True)
    run_main_commands([tmp_path / "env/bin/carcli"], next(tmp_path.glob("env/lib/*/site-packages/carcli")), tmp_path)


def test_shell_completion():
    request = {"_CARCLI_COMPLETE": "complete_bash", "COMP_WORDS": "carcli an", "COMP_CWORD": "1"}
    assert subprocess.check_output([sys.executable, "-m", "carcli"], env=os.environ | request, text=True) == "analyze\n"
