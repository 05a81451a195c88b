"""Where the compiled kernels are kept, when the install and the home folder cannot be written."""

import os
import shutil
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.slow

SCRIPT = """
import numpy as np
from streamid.averaging.alignment import find_slots
find_slots(np.zeros(1), zero := np.zeros(1, int), np.ones((1, 4)), zero, 50.0, False, np.zeros((7, 1), int))
print("compiled" if find_slots.stats.cache_misses else "loaded")
"""


@pytest.fixture
def start(tmp_path):
    """A file stands in the way of each folder, since permissions would not stop root."""
    shutil.copytree(ROOT / "streamid", tmp_path / "streamid", ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := tmp_path / "streamid/averaging/__pycache__").touch()
    (tmp_path / "tmp").mkdir()
    environment = {"HOME": str(blocked), "TMPDIR": str(tmp_path / "tmp"), "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    return lambda: subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()


def test_a_read_only_install_compiles_once(start):
    assert [start(), start()] == ["compiled", "loaded"]


def test_a_damaged_cache_only_costs_a_compilation(start, tmp_path):
    start()
    for file in (tmp_path / "tmp").rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:50])
    assert [start(), start()] == ["compiled", "loaded"]


def test_a_folder_that_others_can_write_is_not_used(start, tmp_path):
    (folder := tmp_path / f"tmp/streamid-kernels-{os.getuid()}").mkdir()
    folder.chmod(0o777)
    assert start() == "compiled"
    assert not any(folder.iterdir())
