"""Each kind of element, in OpenDSS's words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamid.circuit.elements import CLOCK_HOUR, THREE_PHASES
from streamid.circuit.modes import ASYMMETRY, as_modes
from streamid.estimate import OPEN_DELTAS, Element
from streamid.outputs.exports.model import Branch, Model

_SWITCH = "switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=0.001"
_KVA = 1000
"""Only the base of its per cent. A transformer's rating is not known."""
_LEAST_PERCENT = 1e-5
"""OpenDSS takes a reactance of zero for a mistake."""
_EVEN = 1e-3
"""The asymmetry of a line that is written by its sequences."""
_CLEAR = 4
"""Sigmas."""


def branch_lines(
    k: int, branch: Branch, names: Sequence[str], kv: Sequence[float], *, by_phase: bool
) -> Iterator[str]:
    """`k` numbers it. `names` and `kv` are of all buses."""
    element, ends = branch.element, (names[branch.a], names[branch.b])
    phases = element.phases if element and by_phase else THREE_PHASES
    if element and element.ratio:
        levels, hours = (kv[branch.a], kv[branch.b]), round(-(element.shift or 0) / CLOCK_HOUR) % 12
        is_bank = by_phase and not hours and element.winding not in ("delta-wye", "wye-delta", "delta-delta")
        if is_bank and (element.kind == "regulator" or len(phases) < 3 or len({*element.ratio}) > 1):
            yield from _units(k, element, ends, levels)
        else:
            yield from _three_phase_unit(k, branch, element, ends, levels, hours)
    elif element and element.kind == "switch":
        yield f"New Line.switch{k} {_joining(ends, phases)} {_SWITCH}"
    elif element and by_phase and not _is_transposed(element):
        matrices: tuple[ArrayLike, ...] = (
            element.r_matrix_ohm,
            element.x_matrix_ohm,
            np.zeros((len(phases), len(phases))),
        )
        values = " ".join(f"{name}matrix={triangle(own)}" for name, own in zip("rxc", matrices, strict=True))
        yield f"New Line.line{k} {_joining(ends, phases)} length=1 units=none {values}"
    else:
        ohms, zero = branch.ohms, branch.zero_ohms or branch.ohms
        yield (
            f"New Line.line{k} {_joining(ends, phases)} length=1 units=none "
            f"r1={ohms.real!r} x1={ohms.imag!r} r0={zero.real!r} x0={zero.imag!r} c1=0 c0=0"
        )


def shunt_lines(model: Model, names: Sequence[str]) -> Iterator[str]:
    listed = {model.buses.index(own.bus): own for own in model.shunts if model.has_matrices}
    for k, (bus, siemens) in enumerate(model.shunt_siemens.items(), 1):
        own, kv = listed.get(bus), model.kilovolts[bus]
        phases = own.phases if own and own.phases else THREE_PHASES
        place = f"shunt{k} bus1={_nodes(names[bus], phases)} phases={len(phases)}"
        if own and own.b_matrix_siemens:
            microfarads = 1e6 * np.array(own.b_matrix_siemens) / (2 * math.pi * model.frequency_hz)
            yield f"New Capacitor.{place} cmatrix={triangle(microfarads)}"
            siemens = complex(siemens.real * (abs(siemens.real) > _CLEAR * (own.g_sigma or 0)))
        elif listed and not own and any(shunt.phases for shunt in model.shunts):
            continue  # too faint to be listed, and the bus's phases are not known
        if siemens.imag > 0:
            yield f"New Capacitor.{place} kv={kv!r} kvar={1000 * siemens.imag * kv**2!r}"
        if rest := complex(siemens.real, min(siemens.imag, 0)):
            yield f"New Reactor.{place} kv={kv!r} Z=[{(1 / rest).real!r}, {(1 / rest).imag!r}]"


def _is_transposed(element: Element) -> bool:
    modes = as_modes(np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm))
    return element.phases == THREE_PHASES and bool(np.abs(modes[ASYMMETRY]).max() < _EVEN * abs(modes[0]))


def _units(k: int, element: Element, ends: tuple[str, str], levels: tuple[float, float]) -> Iterator[str]:
    """One for each phase: to earth, or in an open delta to the phase that runs through."""
    matrix = np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm)
    common = OPEN_DELTAS.index(element.winding) if element.winding in OPEN_DELTAS else None
    kv = [own / (math.sqrt(3) if common is None else 1) for own in levels]
    for place, (phase, ratio) in enumerate(zip(element.phases, element.ratio or (), strict=True)):
        name = f"{element.kind}{k}{phase}"
        if place == common:
            yield f"New Line.{name} {_joining(ends, phase)} {_SWITCH}"
            continue
        way = np.eye(len(matrix))[place] - (np.arange(len(matrix)) == common)
        buses = [_nodes(end, phase + ("" if common is None else THREE_PHASES[common])) for end in ends]
        values = _windings(buses, ["wye", "wye"], kv, ratio, complex(way @ matrix @ way))
        yield f"New Transformer.{name} phases=1 {values}"
        yield from _control(name, element)


def _three_phase_unit(
    k: int, branch: Branch, element: Element, ends: tuple[str, str], levels: tuple[float, float], hours: int
) -> Iterator[str]:
    """Its connections shift by an hour either way, and the order of its leads by four."""
    name, turn, rest = f"{element.kind}{k}", (hours + 1) // 4 % 3, (hours + 1) % 4 - 1
    if rest == 2:
        yield f"! Left out: {name} shifts by 60° more, which its windings here cannot."
    connections = (element.winding or ("delta-wye" if rest % 2 else "wye-wye")).split("-")
    neutral = ".4" * bool(connections == ["delta", "delta"] and rest % 2)
    connections = ["delta", "wye"] if neutral else connections
    leads = "".join(f".{1 + (node - turn) % 3}" for node in range(3)) + neutral
    values = _windings(
        [f'"{ends[0]}"', f'"{ends[1]}{leads}"'], connections, levels, abs(branch.ratio), branch.ohms
    )
    lags = (rest == 1) == (levels[1] <= levels[0])
    yield f"New Transformer.{name} phases=3 {values}" + f" leadlag={'lag' if lags else 'lead'}" * (rest % 2)
    yield from _control(name, element)


def _windings(
    buses: list[str], connections: list[str], kv: Sequence[float], ratio: float, ohms: complex
) -> str:
    percent = 100 * ohms * _KVA / 1000 / (kv[0] * ratio) ** 2
    sides = (
        f"wdg={k} bus={bus} conn={connection} kv={own!r} kva={_KVA}"
        for k, (bus, connection, own) in enumerate(zip(buses, connections, kv, strict=True), 1)
    )
    losses = f"xhl={max(percent.imag, _LEAST_PERCENT)!r} %loadloss={max(percent.real, 0)!r}"
    return f"windings=2 {' '.join(sides)} mintap=0.5 maxtap=1.5 tap={ratio * kv[0] / kv[1]!r} {losses}"


def _control(name: str, element: Element) -> Iterator[str]:
    """It marks a regulator as one. Its settings are not known, so the tap stays where it is."""
    if element.kind == "regulator":
        yield f"New RegControl.{name} transformer={name} winding=2 enabled=no"


def _joining(ends: tuple[str, str], phases: str) -> str:
    return f"bus1={_nodes(ends[0], phases)} bus2={_nodes(ends[1], phases)} phases={len(phases)}"


def _nodes(bus: str, phases: str) -> str:
    nodes = "".join(f".{1 + THREE_PHASES.index(phase)}" for phase in phases) * (phases != THREE_PHASES)
    return f'"{bus}{nodes}"'


def triangle(matrix: ArrayLike) -> str:
    rows = (" ".join(map(repr, row[: k + 1])) for k, row in enumerate(np.asarray(matrix).tolist()))
    return f"[{' | '.join(rows)}]"
