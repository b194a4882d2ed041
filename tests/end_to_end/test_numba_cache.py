"""The cache of compiled code never stops a command."""

import os
import subprocess
import sys

import pytest

SCRIPT = (
    "import numpy as np; from carcli.seam import kernel;"
    "print(kernel('groups.cell_sums')(np.zeros((1, 2), int), 1, np.full((1, 1, 2), 0.25)).item())"
)


@pytest.mark.parametrize(("pattern", "is_blocked"), [("*.nbi", False), ("*.nbc", False), ("*.nb?", True)])
def test_a_cache_file_that_is_empty_or_cannot_be_written(tmp_path, pattern, is_blocked):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)

    first, files = run(), list(tmp_path.rglob(pattern))
    assert first == "0.5\n" and files
    for path in files:
        path.unlink()
        path.mkdir() if is_blocked else path.touch()  # a folder in its place stops root too
    assert run() == "0.5\n"
