"""carcli beside R. `make test` reads what each script printed, in recorded/, and `make test-peers` runs it."""

import shutil
import subprocess
from pathlib import Path

import pytest
from peers.ours import OURS

HERE = Path(__file__).parent
PACKAGES = sorted(path.stem for path in (HERE / "recorded").iterdir())


def values_in(text):
    lines = [line.split(",") for line in text.splitlines() if not line.startswith("#")]
    return {name: list(map(float, values)) for name, *values in lines}


def assert_agrees(name, theirs):
    assert list(OURS[name]()) == pytest.approx(theirs, rel=1e-5, abs=1e-7), name


RECORDED = {
    name: found
    for package in PACKAGES
    for name, found in values_in((HERE / "recorded" / f"{package}.txt").read_text()).items()
}


@pytest.mark.parametrize("name", OURS | RECORDED)
def test_against_recorded_values(name):
    assert_agrees(name, RECORDED[name])


@pytest.mark.peers
@pytest.mark.parametrize("package", PACKAGES)
def test_against_r_itself(package):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        pytest.skip(f"R's {package} is not installed")
    printed = values_in(subprocess.check_output(["Rscript", f"{package}.R"], cwd=HERE, text=True))
    assert printed
    for name, theirs in printed.items():
        assert_agrees(name, theirs)
