"""A campus as OpenDSS solves it, with the faults of a real recording.

It has two steps of voltage through delta-wye transformers, no meter at the middle level, one nearly idle
building, taps that are not on record, sensors that err and drift, and clocks that jitter and jump.
"""

from functools import cache

import numpy as np
import opendssdirect
from scipy.signal import lfilter

import streamid
from support import T0

KVA = {"hall": 1250, "labs": 800, "gym": 630, "store": 1000}
PERCENT = {"hall": 5.8, "labs": 6.2, "gym": 5.2, "store": 6.0}
KW = {"hall": 330, "labs": 240, "gym": 170, "store": 18}
TAPS = {"hall": 1.0, "labs": 1.025, "gym": 0.975, "store": 1.0}
FEEDS = {"hall": "mv", "labs": "pad", "gym": "gym_hv", "store": "store_hv"}
BUSES = ("grid", *KVA)
MINUTES = 720


def script(percent=PERCENT, taps=None):
    lines = [
        "Clear",
        "New Circuit.campus bus1=grid basekv=13.2 mvasc3=300 mvasc1=300",
        "New Transformer.main buses=[grid mv] conns=[delta wye] kvs=[13.2 4.16] kvas=[3000 3000] xhl=7",
        "New Linecode.cable nphases=3 units=km cmatrix=[0 | 0 0 | 0 0 0]",
        "~ rmatrix=[0.3 | 0.12 0.3 | 0.1 0.12 0.3] xmatrix=[0.4 | 0.2 0.4 | 0.15 0.2 0.4]",
    ]
    for a, b, km in (
        ("mv", "pad", 0.4),
        ("pad", "gym_hv", 0.15),
        ("pad", "store_hv", 0.1),
        ("mv", "spare", 1),
    ):
        lines.append(f"New Line.{b} bus1={a} bus2={b} linecode=cable length={km} units=km")
    for bus, kva in KVA.items():
        lines.append(
            f"New Transformer.{bus} buses=[{FEEDS[bus]} {bus}] conns=[delta wye] kvs=[4.16 0.48] "
            f"kvas=[{kva} {kva}] xhl={percent[bus]} %loadloss=1 taps=[1 {(taps or {}).get(bus, 1)}]"
        )
    return "\n".join(lines)


def ohms(bus):
    """Of its transformer, on its own side."""
    return complex(1, PERCENT[bus]) / 100 * (480 * TAPS[bus]) ** 2 / 1000 / KVA[bus]


def _wander(rng, memory, *shape):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal((MINUTES, *shape)), axis=0)


@cache
def solved(seed=0):
    """The true voltages and injected currents, [2, minutes, buses, phases]."""
    rng, dss = np.random.default_rng(seed), opendssdirect.NewContext()
    dss.Commands(script(taps=TAPS))
    for bus in KW:
        for phase in (1, 2, 3):
            dss.Command(f"New Load.{bus}{phase} bus1={bus}.{phase} phases=1 kv=0.277 vminpu=0.5")
    dss.Command("Set tolerance=1e-10 maxiterations=100")
    swing = np.array([0.15, 0.15, 0.15, 0.003])[:, None, None]
    shares = 1 + swing * (_wander(rng, 0.95, 4, 1, 2) + 0.5 * _wander(rng, 0.9, 4, 3, 2))
    power = np.array(list(KW.values()))[:, None, None] / 3 * [1, 0.45] * shares
    phasors = np.zeros((2, MINUTES, len(BUSES), 3), dtype=complex)
    for minute, level in enumerate(1 + 0.004 * _wander(rng, 0.98)):
        dss.Vsources.PU(level)
        for name, (kw, kvar) in zip(dss.Loads.AllNames(), power[minute].reshape(-1, 2), strict=True):
            dss.Loads.Name(name)
            dss.Loads.kW(kw)
            dss.Loads.kvar(kvar)
        dss.Solution.Solve()
        for k, bus in enumerate(BUSES):
            dss.Circuit.SetActiveElement(f"Transformer.{bus if k else 'main'}")
            first = 4 * bool(k)
            for kind, values in enumerate((dss.CktElement.Voltages(), dss.CktElement.Currents())):
                phasors[kind, minute, k] = np.array(values).view(complex)[first : first + 3]
    return phasors


def recording(seed=0, *, clocks=True):
    """The time, the voltages and the currents, as the meters give them."""
    rng, phasors = np.random.default_rng([seed, 1]), solved(seed)

    def errors(*shape):
        return rng.standard_normal((2, *shape, len(BUSES), 3, 2)) @ [1, 1j]

    drift = 2e-4 * _wander(rng, 0.998, len(BUSES), 1)
    phasors = phasors * (
        1 + 0.002 * errors(1) + drift + np.array([2e-5, 2e-4])[:, None, None, None] * errors(MINUTES)
    )
    turn = 0.01 * rng.standard_normal(len(BUSES)) + 0.0025 * rng.standard_normal((MINUTES, len(BUSES)))
    turn[400:415, 2] += 0.13
    return T0 + 60.0 * np.arange(MINUTES), *(phasors * np.exp(1j * clocks * turn)[..., None])


def identify(time, voltage, current, buses=BUSES, **config):
    columns = [BUSES.index(bus) for bus in buses]
    return streamid.identify(time, voltage[:, columns], current[:, columns], buses=buses, config=config)


def wrong_records(folder):
    """With every building's transformer at 3.5 %."""
    (path := folder / "campus.dss").write_text(script(dict.fromkeys(KVA, 3.5)))
    return {"file": str(path)}


def write_recording(path, time, voltage, current):
    headings = [f"{bus}.{kind}{phase}" for kind in "vi" for bus in BUSES for phase in "abc"]
    cells = np.hstack([voltage.reshape(len(time), -1), current.reshape(len(time), -1)]).tolist()
    rows = [["time", *headings], *([at, *row] for at, row in zip(time.tolist(), cells, strict=True))]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))


def assert_transformers_are_right(estimate):
    assert estimate.verdict != "poor_fit"
    found, listed = (
        {own.to_bus: own for own in estimate.elements},
        {own.to_bus for own in estimate.differences},
    )
    for bus in {"hall", "labs", "gym"}.intersection(estimate.buses):
        own = found[bus]
        assert (own.kind, own.from_bus, own.standing) == ("transformer", FEEDS[bus], "measured")
        assert abs(complex(own.r_ohm, own.x_ohm) / ohms(bus) - 1) < 0.05
        assert abs(own.x_ohm - ohms(bus).imag) < 4 * own.x_sigma
        assert bus in listed
    assert not any(event.from_bus for event in estimate.events)
