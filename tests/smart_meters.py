"""What the tests of meters without angles share."""

from functools import cache

import msgspec
import numpy as np
import tomli_w

from streamid import Estimate
from streamid_sim.circuits.engine import Engine
from streamid_sim.circuits.smart_meters import WILLOW, Means, SmartMeterSimulation
from streamid_sim.files import write_readings
from support import command


@cache
def street():
    return SmartMeterSimulation(WILLOW, 7 * 1440, noise=3e-4, gaps=0.01)


@cache
def street_with_pmu():
    """Return three days of the homes' meters, and the times and the phasors of a PMU on the first line."""
    engine, rng = Engine(WILLOW, (), metered_capacitors=False), np.random.default_rng(0)
    read, clamp, kiosk = engine.voltmeters(), engine.clamp("kiosk", "green"), engine.buses.index("kiosk")
    demands = np.repeat(street().means.power[:288], 3, axis=0) * rng.uniform(0.9, 1.1, (864, 24))
    volts, phasors = [], []
    for demand, level in zip(demands, 1 + np.cumsum(rng.normal(0, 5e-4, 864)), strict=True):
        volts.append(read(demand, level))
        phasors.append([engine.solve(demand, level)[0][kiosk], clamp()])
    simulation = SmartMeterSimulation(WILLOW, 3 * 1440, noise=3e-4)
    vars(simulation)["means"] = Means(
        *(np.reshape(x, (288, 3, *np.shape(x)[1:])).mean(1) for x in (volts, demands))
    )
    minutes = np.repeat(phasors, 5, axis=0)
    minutes *= 1 + 1e-4 * (rng.normal(size=minutes.shape) + 1j * rng.normal(size=minutes.shape))
    return simulation, simulation.start + 60.0 * np.arange(len(minutes)), minutes


def write_pmu(path, times, phasors, frames=3000):
    columns = {
        f"head.{kind}{phase}_{part}": take(phasors[:, row, k])
        for row, kind in enumerate("vi")
        for k, phase in enumerate("abc")
        for part, take in (("mag", np.abs), ("ang", np.angle))
    }
    write_readings(path, times, {"frames": np.full(len(times), frames)} | columns)


def identify(folder, *files, records=WILLOW, tables=None, flags=()):
    (folder / "config.toml").write_text(tomli_w.dumps(tables or {}))
    arguments = *files, *(("--records", records) if records else ()), "-c", "config.toml", "--json", *flags
    done = command("streamid", "identify", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return msgspec.json.decode(done.stdout, type=Estimate)


def identified(folder, simulation, columns=None, **options):
    write_readings(folder / "meters.csv", simulation.times, columns or simulation.columns())
    return identify(folder, "meters.csv", **{"records": simulation.path} | options)


def notes(estimate, code):
    return " ".join(note.message for note in estimate.notes if note.code == code)
