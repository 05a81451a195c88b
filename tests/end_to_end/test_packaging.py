"""The wheel, used from another directory."""

import os
import subprocess
import sys
import zipfile

import pytest

from support import ROOT

pytestmark = pytest.mark.slow

_KINDS = ".py", ".html", ".css", ".js"


def test_the_wheel_is_whole_and_the_daemon_needs_none_of_the_extras(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = {name for name in wheel.namelist() if name.endswith(_KINDS)}
    folders = ROOT / "streamid", ROOT / "simulators"
    sources = [path for folder in folders for path in folder.rglob("*") if path.suffix in _KINDS]
    assert packed == {str(path.relative_to(ROOT)).removeprefix("simulators/") for path in sources}

    script = (
        "import sys, streamid.cli, streamid.offline, streamid.service.daemon, streamid.service.worker\n"
        "print(streamid.__file__, {'pandapower', 'streamid_sim', 'iotcore', 'cupy'} & set(sys.modules))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    assert printed == f"{tmp_path}/site/streamid/__init__.py set()\n"
