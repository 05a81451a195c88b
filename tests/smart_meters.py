"""What the tests of meters without angles share."""

from functools import cache

import msgspec
import tomli_w

from streamid import Estimate
from streamid_sim.circuits.smart_meters import WILLOW, SmartMeterSimulation
from streamid_sim.files import write_readings
from support import command


@cache
def street():
    return SmartMeterSimulation(WILLOW, 7 * 1440, noise=3e-4, gaps=0.01)


def identify(folder, *files, records=WILLOW, tables=None, flags=()):
    (folder / "config.toml").write_text(tomli_w.dumps(tables or {}))
    arguments = *files, "--records", records, "-c", "config.toml", "--json", *flags
    done = command("streamid", "identify", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return msgspec.json.decode(done.stdout, type=Estimate)


def identified(folder, simulation, columns=None, **options):
    write_readings(folder / "meters.csv", simulation.times, columns or simulation.columns())
    return identify(folder, "meters.csv", **{"records": simulation.path} | options)


def notes(estimate, code):
    return " ".join(note.message for note in estimate.notes if note.code == code)
