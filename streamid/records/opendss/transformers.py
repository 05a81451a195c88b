"""Turns the transformer units between the same buses into elements.

For two windings with the admittances y₁₁, y₁₂, y₂₁ and y₂₂ in one sequence, the ratio is −y₁₁ / y₁₂, and the
impedance on the second side is y₁₁ / (y₁₂ y₂₁). Three windings become a star of three such elements.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.elements import (
    CLOCK_HOUR,
    JUMPER_OHMS,
    STRAY_COUPLING,
    THREE_PHASES,
    Line,
    Regulator,
    Shunt,
    Transformer,
    Winding,
)
from streamid.circuit.modes import as_modes, transposed
from streamid.records.opendss.devices import Device, Node
from streamid.records.opendss.neutrals import Neutrals, Nodal

CENTRE_TAPPED = "a centre-tapped transformer"
_OTHER_WINDING = "a transformer that is neither on three phases nor from one phase to earth"
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3))) / np.sqrt(3)
"""[phases, zero or positive or negative]"""
_MAX_UNBALANCE = 0.1
"""A bank counts as one three-phase transformer if its sequences are coupled by less than this share."""
_STRAY_EARTH = 1e-5
"""The admittance of a delta to earth, over that of its transformer."""
_MIN_ZERO_SEQUENCE = 3e-3
"""A winding is earthed if its zero-sequence admittance is this share of its positive-sequence one."""


class NoLawError(Exception):
    """No element can stand for some devices. Its text says what kind of thing they are."""


def transformer_elements(
    units: Sequence[Device],
    beside: Line | None,
    neutrals: Neutrals,
    buses: list[str],
    nodes: Collection[Node],
) -> Iterator[Line]:
    """Yield the circuit elements for a bank of OpenDSS transformers.

    `beside` is a line in parallel with the bank, such as a jumper on its unregulated phases. The star point
    of a three-winding transformer is added to `buses`. `nodes` are all the nodes of the circuit.
    """
    first, ends = units[0], units[0].buses
    if first.is_centre_tapped:
        raise NoLawError(CENTRE_TAPPED)
    if first.closed and any(unit.open_conductors for unit in units):
        raise NoLawError("a transformer with an open conductor")
    kind = Regulator if any(unit.is_regulated for unit in units) else Transformer
    name = " ".join(unit.name for unit in units)
    template = kind(
        ends=ends, phases=THREE_PHASES, values=np.zeros(0, np.complex128), closed=first.closed, name=name
    )
    phases = [unit.phases(ends[0]) for unit in units]
    is_in_line = len(ends) == 2 and phases == [unit.phases(ends[1]) for unit in units]
    if is_in_line and all(len(phase) == 1 for phase in phases):
        yield from _bank(template, [neutrals.by_phase([unit]) for unit in units], beside)
    elif is_in_line and [len(phase) for phase in phases] == [2, 2] and len({*"".join(phases)}) == 3:
        yield _open_delta(template, [neutrals.by_phase([unit]) for unit in units])
    elif len(ends) == 2:
        try:
            yield _two_windings(template, _by_sequence(neutrals.by_phase(units), ends))
        except NoLawError as refusal:
            yield _any_connection(template, neutrals.by_phase(units), nodes, refusal)
        yield from [beside] if beside else []
    elif len(ends) == 3:
        buses.append(f"{first.name.partition('.')[2].lower()}_star")
        yield from _star(template, _by_sequence(neutrals.by_phase(units), ends), len(buses) - 1)
    else:
        raise NoLawError(f"a transformer with {len(ends)} windings")


def stray_earths(branch: Line) -> Iterator[Shunt]:
    """Yield a faint zero-sequence shunt for the delta of a transformer whose other side is an earthed wye.

    The law of a winding lets a trace of the delta's circulating current out. If that trace had no way to
    earth, no current could circulate, and the transformer would not earth its wye side.
    """
    if (
        isinstance(branch, Transformer)
        and branch.terminals == (THREE_PHASES, THREE_PHASES)
        and sum(branch.winding.grounded) == 1
    ):
        delta = branch.winding.grounded.index(False)
        ohms = abs(branch.ohms) / (1 if delta else abs(branch.turns[0]) ** 2)
        values = transposed(0, _STRAY_EARTH / ohms, 3)
        yield Shunt(ends=(branch.ends[delta],), phases=THREE_PHASES, values=values, closed=branch.closed)


def _ohms_and_ratio(siemens: Complexes) -> tuple[complex, complex]:
    (y11, y12), (y21, _) = siemens
    if abs(y12) < 1e-6 * abs(y11) or not y11:
        raise NoLawError(_OTHER_WINDING)
    return y11 / (y12 * y21), -y11 / y12


def _between(nodal: Nodal, ends: tuple[int, ...], wave: Complexes) -> Complexes:
    """Return [ends, ends] the admittances for this pattern of the phases."""
    return np.array([[wave.conj() @ nodal.block(row, column) @ wave for column in ends] for row in ends])


def _bank(template: Transformer, units: Sequence[Nodal], beside: Line | None) -> Iterator[Line]:
    """Yield the element of some units from one phase to earth. A jumper on another phase has a ratio of 1."""
    whole = Nodal.sum_of(units)
    wound = sorted({node - 1 for _, node in whole.nodes})
    ohms, turns = np.zeros((3, 3), dtype=np.complex128), np.ones(3, dtype=np.complex128)
    for place, wave in zip(wound, np.eye(len(wound), dtype=np.complex128), strict=True):
        ohms[place, place], turns[place] = _ohms_and_ratio(_between(whole, template.ends, wave))
    jumpers = [THREE_PHASES.index(phase) for phase in beside.phases] if beside else []
    if beside and {*wound}.isdisjoint(jumpers):
        ohms[np.ix_(jumpers, jumpers)], template = (
            beside.matrix,
            replace(template, name=f"{template.name} {beside.name}"),
        )
    elif beside:
        yield beside
        jumpers = []
    places = sorted({*wound, *jumpers})
    # A winding that is connected the other way round shifts by half a cycle.
    sign = np.sign(turns[places[0]].real)
    modes, phases = as_modes(ohms[np.ix_(places, places)]), "".join(THREE_PHASES[place] for place in places)
    yield replace(template, phases=phases, values=np.r_[modes, sign * turns[places]]).turned(sign)


def _open_delta(template: Transformer, units: Sequence[Nodal]) -> Transformer:
    """Return the element of two units between phases. It includes the jumper on the phase that they share."""
    first, second = ({node - 1 for _, node in unit.nodes} for unit in units)
    (common,) = first & second
    ohms, turns = np.full(3, JUMPER_OHMS, dtype=np.complex128), np.ones(3, dtype=np.complex128)
    for unit, (place,) in zip(units, (first - second, second - first), strict=True):
        ohms[place], turns[place] = _ohms_and_ratio(_between(unit, template.ends, np.array([0.5, -0.5])))
    return replace(template, values=np.r_[as_modes(np.diag(ohms)), turns], winding=Winding(common=common))


def _by_sequence(nodal: Nodal, ends: tuple[int, ...]) -> Complexes:
    """Return [zero or positive, ends, ends] the admittances of a balanced transformer."""
    if len(nodal.nodes) != 3 * len(ends):
        raise NoLawError(_OTHER_WINDING)
    for bus in ends:
        coupling = np.abs(_SEQUENCES.conj().T @ nodal.block(bus, bus) @ _SEQUENCES)
        if np.max(coupling - np.diag(coupling.diagonal())) > _MAX_UNBALANCE * coupling[1, 1]:
            raise NoLawError("a bank of transformers that differs from phase to phase")
    return np.array([_between(nodal, ends, wave) for wave in _SEQUENCES.T[:2]])


def _are_earthed(zero: Complexes, positive: Complexes) -> list[bool]:
    """Return whether a zero-sequence current can flow into each winding."""
    return list(map(bool, np.abs(zero.diagonal()) > _MIN_ZERO_SEQUENCE * np.abs(positive.diagonal())))


def _two_windings(template: Transformer, siemens: Complexes) -> Transformer:
    zero, positive = siemens
    (ohms, ratio), (first, second) = _ohms_and_ratio(positive), _are_earthed(zero, positive)
    # The zero sequence includes any impedance between a neutral and earth.
    if first and second:
        zero_ohms = _ohms_and_ratio(zero)[0]
    else:
        zero_ohms = abs(ratio) ** 2 / zero[0, 0] if first else 1 / zero[1, 1] if second else ohms
    values, winding = np.r_[transposed(ohms, zero_ohms, 3), 1], Winding(grounded=(first, second))
    return replace(template, values=values, winding=winding).turned(ratio)


def _any_connection(
    template: Transformer, nodal: Nodal, present: Collection[Node], refusal: NoLawError
) -> Transformer:
    """Return the element of any other two windings, such as an open wye or a unit from line to line.

    The law comes straight from the admittance: v₂ = −Y₂₂⁺ Y₂₁ v₁ − Y₂₂⁺ f, where f is the current into the
    second bus. It holds for the voltages that the windings set. The others, such as a delta's zero sequence,
    get a faint path to earth. `present` are the nodes that the circuit has. Raises `refusal` if the windings
    draw much current with no load.
    """
    sides = [[node for node in nodal.nodes if node[0] == bus] for bus in template.ends]
    if any(len(side) == 3 for side in sides):
        sides.sort(key=len)
        if all((sides[0][0][0], node) in present for node in (1, 2, 3)):
            sides[0] = [(sides[0][0][0], node) for node in (1, 2, 3)]
    nodes, count = [*sides[0], *sides[1]], len(sides[0])
    whole = (
        Nodal.sum_of([nodal, (nodes, np.zeros((len(nodes),) * 2, np.complex128))]).reduced(nodes, []).matrix
    )
    (y11, y12), (y21, y22) = (np.hsplit(rows, [count]) for rows in np.vsplit(whole, [count]))
    ohms = np.linalg.pinv(y22, rcond=_MIN_ZERO_SEQUENCE)
    ratios, set_by_windings = -ohms @ y21, (ohms @ y22).real
    fed, wave = (np.sqrt(3 / len(y22)) * _SEQUENCES[[node - 1 for _, node in side], 1] for side in sides)
    gain, floating = wave.conj() @ ratios.real @ fed, np.eye(len(y22)) - set_by_windings
    with_no_load = np.linalg.norm(y11 + y12 @ ratios) / np.linalg.norm(y11)
    if with_no_load > _MAX_UNBALANCE / 10 or abs(gain) <= _MAX_UNBALANCE * np.linalg.norm(ratios):
        raise refusal
    first, second = ratios.real / abs(gain), set_by_windings + STRAY_COUPLING * floating
    earthed = [bool(np.linalg.norm(side.sum(axis=1)) > _MAX_UNBALANCE) for side in (first, second)]
    primary, secondary = ("".join(THREE_PHASES[node - 1] for _, node in side) for side in sides)
    winding = Winding(
        hours=round(-np.angle(gain) / CLOCK_HOUR),
        grounded=(earthed[0], earthed[1]),
        matrices=(tuple(map(tuple, first.tolist())), tuple(map(tuple, second.tolist()))),
        terminals=(primary, secondary),
    )
    return replace(
        template,
        ends=(sides[0][0][0], sides[1][0][0]),
        phases=secondary,
        values=np.r_[as_modes(ohms + floating * (wave.conj() @ ohms @ wave)), abs(gain)],
        winding=winding,
    )


def _star(template: Transformer, siemens: Complexes, star: int) -> Iterator[Transformer]:
    """Yield an element for each of three windings. A winding that is not earthed is taken to be a delta.

    The star has the first winding's voltage, and the angle of the first winding that is earthed.
    """
    zero, positive = siemens
    is_earthed, short_circuit = _are_earthed(zero, positive), np.linalg.inv(positive[1:, 1:])
    volts = np.r_[1, -short_circuit @ positive[1:, 0]]
    referred = short_circuit / np.outer(volts[1:], volts[1:].conj())
    arms = np.r_[referred[0, 1], referred.diagonal() - referred[0, 1]]
    volts = volts / np.exp(1j * np.angle(volts[np.argmax(is_earthed)]))
    for k, bus in enumerate(template.ends):
        ohms = (arms[k] if abs(arms[k]) > JUMPER_OHMS else JUMPER_OHMS) * abs(volts[k]) ** 2
        arm = (type(template) if k == 1 else Transformer)(
            ends=(star, bus),
            phases=THREE_PHASES,
            values=np.r_[transposed(ohms, ohms, 3), 1],
            closed=template.closed,
            name=" ".join(f"{name}#{k + 1}" for name in template.name.split()),
            winding=Winding(grounded=(True, is_earthed[k])),
        ).turned(volts[k])
        yield arm if k else arm.reversed()
