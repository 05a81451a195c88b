"""What several test modules need."""

import atexit
import dataclasses
import json
import os
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np
import pandapower.networks

from streamid.config.loading import parse_config
from streamid.ingest.frames import Rows
from streamid_sim.networks import from_pandapower

ROOT = Path(__file__).parent.parent
T0 = 1_773_619_200
# As cupy.py, this makes array-api-strict's second device the GPU.
STAND_IN_FOR_CUPY = """
import array_api_strict as xp
class ndarray: ...
def zeros(size): return xp.zeros(size, device=xp.Device("device1"))
"""


def config_for(buses, **tables):
    names = [f"b{k}" for k in range(buses)] if isinstance(buses, int) else buses
    tables["feeder"] = {"name": "north", **tables.get("feeder", {})}
    return parse_config({"bus": [{"name": name} for name in names], **tables}, "test")


def steady_rows(seconds, buses=3, rate=50, start=T0):
    time = start + np.arange(round(seconds * rate)) / rate
    polar = np.tile([2400.0, 0.0, 10.0, 2.5], (len(time), buses, 1))
    return Rows(time, polar, np.ones(len(time)))


def changed_case33(change):
    net = pandapower.networks.case33bw()
    change(net)
    return from_pandapower(net, "changed")


def fresh_command(program, *arguments, cwd=None):
    """Run `streamid` or `streamid-sim` as a user would, in a new interpreter."""
    path = Path(sys.executable).with_name(program)
    return subprocess.run([path, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300)


def command(program, *arguments, cwd=None):
    """Likewise, but in a process that has its imports done, unless a test has changed the environment."""
    if _environment() != _USUAL_ENVIRONMENT or threading.current_thread() is not threading.main_thread():
        return fresh_command(program, *arguments, cwd=cwd)
    server, arguments = _command_server(), [program, *map(str, arguments)]
    with NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as errors:
        print(
            json.dumps([arguments, str(cwd or Path.cwd()), [out.name, errors.name]]),
            file=server.stdin,
            flush=True,
        )
        return subprocess.CompletedProcess(
            arguments, int(server.stdout.readline()), out.read(), errors.read()
        )


@cache
def _command_server():
    script = Path(__file__).with_name("command_server.py")
    server = subprocess.Popen(
        [sys.executable, "-P", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    atexit.register(server.communicate)
    return server


def _environment():
    return {key: value for key, value in os.environ.items() if not key.startswith("PYTEST")}


_USUAL_ENVIRONMENT = _environment()


def codes(estimate):
    return {reason.code for reason in estimate.reasons}


def assert_right(trial):
    assert trial.score.exact
    assert trial.outcome.estimate.verdict == "good"
    assert trial.score.error < 2 * trial.informed_error


def phasors(rows):
    """Voltages and currents, as the public functions take them."""
    values = rows.polar[..., 0::2] * np.exp(1j * rows.polar[..., 1::2])
    voltage, current = values[..., 0::2], values[..., 1::2]
    return (voltage[..., 0], current[..., 0]) if voltage.shape[2] == 1 else (voltage, current)


def happenings(estimate):
    """Each event's kind, with the buses that it names."""
    return {(e.kind, frozenset(filter(None, (e.from_bus, e.to_bus, e.bus)))) for e in estimate.events}


AWKWARD_NAMES = (
    "<b>A&B</b>",
    "=1+1",
    "Süd.1",
    'it\'s "x"; 5%',
    "</script><img src=x onerror=alert(1)>",
    "007",
)


def renamed(feeder, names):
    """With these names for its first buses."""
    return dataclasses.replace(feeder, buses=(*names, *feeder.buses[len(names) :]))
