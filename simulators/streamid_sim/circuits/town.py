"""Town: a made-up 11 kV feeder for few meters, with a regulator, laterals, switches and an open tie.

sub ─ t1 … t4 ─ t5 ─ t6 ─reg─ t6r ─ t7 ─ t8 ─ t9 … t12
            │                             │
            a1 … a4 ─ a5 … a8 ─ tie ─ b6 … b3 ─ b2s ─sw─ gap ─sw─ b2 ─ b1
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

from streamid_sim.circuits.simulation import at_both_ends

SECTIONS = ("sub", "t4"), ("t4", "t6"), ("t4", "a4"), ("t8", "t12"), ("t8", "b2")
METERS = at_both_ends(*SECTIONS)

_HEAD = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.town bus1=sub basekv=11 pu=1.02 mvasc3=180 mvasc1=190
New Linecode.trunk nphases=3 units=km rmatrix=[0.29 | 0.098 0.296 | 0.095 0.098 0.29]
~ xmatrix=[0.56 | 0.26 0.55 | 0.21 0.26 0.56] cmatrix=[9.4 | -3 10.1 | -1.3 -3 9.4]
New Linecode.single nphases=1 units=km rmatrix=[0.83] xmatrix=[0.7] cmatrix=[7.4]
"""
_SWITCH = "switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=0.001"
_DEVICES = f"""\
New Transformer.reg buses=[t6 t6r] kvs=[11 11] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New Regcontrol.reg transformer=reg winding=2 vreg=122 band=1.5 ptratio=52.9
New Line.near bus1=b2 bus2=gap {_SWITCH}
New Line.far bus1=gap bus2=b2s {_SWITCH}
New Line.tie bus1=a8 bus2=b6 {_SWITCH}
Open Line.tie 1
New Capacitor.t10 bus1=t10 kv=11 kvar=300
"""
_ROWS = (
    (["sub", *(f"t{k}" for k in range(1, 7))], 0, 1),
    (["t6r", *(f"t{k}" for k in range(7, 13))], 6, 1),
    (["t4", *(f"a{k}" for k in range(1, 9))], 4, 0.4 - 0.7j),
    (["t8", "b1", "b2"], 8, -1j),
    (["b2s", *(f"b{k}" for k in range(3, 7))], 8 - 2j, -0.1 - 0.8j),
)
"""For each row of lines: its buses, where it begins on the map, and the step from one bus to the next."""
_CONTINUING_SHARE = 0.85
"""The share of the county's lines that go on from the line before, and do not branch off elsewhere."""


def write_town(path: Path, longer: Mapping[str, float] | None = None, spans: int = 1) -> Path:
    """Write the town's OpenDSS script to `path`, with the buses' coordinates beside it, and return `path`.

    A line is named by its far bus. `longer` gives factors on the lengths of some lines, and each three-phase
    line is made of `spans` equal pieces.
    """
    rng, commands, places = np.random.default_rng(0), [_HEAD], list[str]()
    for buses, start, step in _ROWS:
        places += [
            f"{bus}, {(at := complex(start + k * step)).real:g}, {at.imag:g}" for k, bus in enumerate(buses)
        ]
        for near, far in pairwise(buses):
            length = rng.uniform(0.3, 0.7) * (longer or {}).get(far, 1)
            commands += [*_line(near, far, length, spans), *_loads(far, rng)]
    coordinates = path.with_suffix(".xy")
    coordinates.write_text("\n".join(places))
    path.write_text("\n".join([*commands, _DEVICES, f"Buscoords {coordinates.name}", ""]))
    return path


def write_county(path: Path, buses: int = 320) -> Path:
    """Write a larger radial feeder of the same lines and loads, with room for some hundred line meters."""
    rng, commands = (
        np.random.default_rng(1),
        [_HEAD.replace("basekv=11", "basekv=33").replace("=1.02", "=1.04")],
    )
    for k in range(1, buses):
        near = k - 1 if rng.random() < _CONTINUING_SHARE else int(rng.integers(k))
        commands += _line(f"n{near}" if near else "sub", f"n{k}", rng.uniform(0.3, 0.7), 1)
        for node, kw in enumerate(rng.uniform(5, 20, 3).round(), 1):
            rating = f"kv=19.05 kw={kw:g} pf={rng.uniform(0.9, 0.97):.2f}"
            commands.append(f"New Load.n{k}_{node} bus1=n{k}.{node} phases=1 {rating}")
    path.write_text("\n".join([*commands, ""]))
    return path


def _line(near: str, far: str, length: float, spans: int) -> Iterator[str]:
    buses = [near, *(f"{far}_{k}" for k in range(1, spans)), far]
    for first, end in pairwise(buses):
        yield f"New Line.{end} bus1={first} bus2={end} linecode=trunk length={length / spans:g} units=km"


def _loads(bus: str, rng: np.random.Generator) -> Iterator[str]:
    """Yield the commands for a load on each phase of a bus. One of the loads is at the end of a lateral."""
    lateral = int(rng.integers(1, 4))
    ends = f"bus1={bus}.{lateral} bus2={bus}x.{lateral}"
    yield f"New Line.{bus}x phases=1 {ends} linecode=single length=0.4 units=km"
    for node, kw in enumerate(rng.uniform(20, 80, 3).round(), 1):
        place = f"{bus}{'x' * (node == lateral)}.{node}"
        yield f"New Load.{bus}_{node} bus1={place} phases=1 kv=6.35 kw={kw:g} pf={rng.uniform(0.9, 0.97):.2f}"
