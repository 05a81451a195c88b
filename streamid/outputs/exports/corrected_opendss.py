"""A script that runs the utility's own OpenDSS model, and then edits what the meters have found to differ."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import THREE_PHASES, Line
from streamid.circuit.modes import POSITIVE_MODE, shapes
from streamid.errors import InputError, listing
from streamid.estimate import Difference, Element
from streamid.outputs.exports.corrections import as_listed, corrections, preamble
from streamid.outputs.exports.model import Model
from streamid.outputs.exports.opendss_elements import triangle
from streamid.records.opendss.devices import Device, Snapshot
from streamid.records.opendss.elements import series_ohms
from streamid.records.opendss.reading import case_of, metered_buses
from streamid.records.opendss.snapshot import snapshot
from streamid.records.opendss.split_phase import with_legs_merged
from streamid.textual.text import has_controls, printable


def encode(model: Model, records: Path, path: Path) -> tuple[bytes, list[str]]:
    """Return the script that is to be written to `path`, and sentences that say what it lacks."""
    master = os.path.relpath(records.resolve(), path.resolve().parent) if _is_file(path) else str(records)
    if '"' in master or has_controls(master):
        raise InputError(f"{records}: OpenDSS cannot redirect to a file of this name")
    names = [bus for element in model.elements for bus in (element.from_bus, element.to_bus)]
    solved = snapshot(records, names)
    solved = with_legs_merged(solved, metered_buses(solved, names))
    circuit, counts = case_of(solved, records, names).circuit, Counter(d.name for d in solved.devices)
    devices = {
        device.name: device
        for device in solved.devices
        if counts[device.name] == 1 and not device.has_merged_legs
    }
    lines, uncorrected = (
        [*(f"! {line}" for line in preamble(model, records)), "", f'Redirect "{master}"', ""],
        [],
    )
    retapped = {(d.from_bus, d.to_bus) for d in model.differences or () if d.kind == "ratio_differs"}
    for element, recorded in corrections(model, circuit, records):
        remark = f"! {element.standing.replace('_', ' ')}{', and wrong on record' * element.differs}"
        for name in [recorded.name] if recorded.name in devices else recorded.name.split():
            device, is_retapped = devices.get(name), (element.from_bus, element.to_bus) in retapped
            commands = (
                [*_edits(device, element, recorded, solved.hertz, has_other_ratio=is_retapped)]
                if device
                else []
            )
            lines += [f"{command} {remark}" for command in commands]
            uncorrected += [name] * (element.differs and not commands and element.kind != "switch")
    lacking = [f"Left as on record, since it cannot be edited: {listing(uncorrected)}."] * bool(uncorrected)
    for difference in (
        each for each in model.differences or () if each.kind in ("phases_differ", "transformer_differs")
    ):
        if edit := _moved_load(difference, solved, circuit):
            lines.append(edit)
        else:
            lacking.append(f"Not edited: {difference.message}")
    return "\n".join([*lines, *(f"! {printable(sentence)}" for sentence in lacking), ""]).encode(), lacking


def _moved_load(difference: Difference, solved: Snapshot, circuit: Circuit) -> str | None:
    """Return the command that puts a customer on its true phase, if no lateral has to move with it."""
    loads = [load for load in solved.loads if load.name == difference.load]
    if not (
        difference.kind == "phases_differ" and difference.confirmed and difference.phases and len(loads) == 1
    ):
        return None
    bus = loads[0].bus
    if len(loads[0].phases) > 1 or len(circuit.buses[bus].phases) == 1 or bus in solved.node_phases:
        return None
    node = THREE_PHASES.index(difference.phases) + 1
    return f'Edit "load.{loads[0].name}" bus1={solved.buses[bus]}.{node} ! wrong phase on record'


def _is_file(path: Path) -> bool:
    """Return whether the script will be a plain file in a folder, from which a relative path can lead."""
    return path.is_file() or not path.exists()


def _edits(
    device: Device, element: Element, recorded: Line, hertz: float, *, has_other_ratio: bool
) -> Iterator[str]:
    """Yield the commands that correct one device of an element. A confirmed element stays as written."""
    name = device.name
    if element.in_service != recorded.closed:
        yield from [f'Enable "{name}"'] * element.in_service
        yield from (f'{"Close" if element.in_service else "Open"} "{name}" {end}' for end in (1, 2))
    elif element.differs and element.kind == "line" and device.kind in ("line", "reactor"):
        # With another base frequency, OpenDSS would scale the reactances.
        yield f'Edit "{name}" basefreq={hertz:g} {_matrices(device, element, recorded, hertz)}'
    elif element.differs and device.kind == "transformer":
        # OpenDSS states the impedance at the tapped voltage, so another tap changes the ohms by itself.
        tap = float(np.mean(element.ratio or 1) / np.abs(recorded.ratios).mean()) if has_other_ratio else 1.0
        ohms = as_listed(recorded, element) * tap**2
        by_r, by_x = element.r_ohm / (ohms.real or np.inf), element.x_ohm / ohms.imag
        resistances = " ".join(f"{max(by_r, 0) * percent:.6g}" for percent in device.numbers("%rs"))
        edit = f'Edit "{name}" XHL={by_x * device.numbers("xhl")[0]:.6g} %Rs=[{resistances}]'
        if has_other_ratio:
            far = [terminal[0][0] == recorded.ends[1] for terminal in device.terminals]
            taps = np.where(far, tap, 1) * device.numbers("taps")
            edit += f" taps=[{' '.join(f'{each:.6g}' for each in taps)}]"
        yield edit


def _matrices(device: Device, element: Element, recorded: Line, hertz: float) -> str:
    """Return the properties that give a line or a reactor its share of the element's correction.

    A line keeps its length, its units and its charging. A neutral conductor stays as it was.
    """
    count = len(device.terminals[0])
    (conductors, by_phase), series = series_ohms(device), -device.admittance[:count, count:]
    places = [recorded.phases.index(THREE_PHASES[device.terminals[0][k][1] - 1]) for k in conductors]
    # Lines in parallel all change by the factor by which their sum does.
    factor = np.linalg.solve(recorded.matrix, _measured(element, recorded))[np.ix_(places, places)]
    ohms, corrected = np.linalg.inv(series), by_phase @ factor
    ohms[np.ix_(conductors, conductors)] += (corrected + corrected.T) / 2 - by_phase
    if device.kind == "reactor":
        return f"parallel=no rmatrix={triangle(ohms.real)} xmatrix={triangle(ohms.imag)}"
    (length,) = device.numbers("length")
    nanofarads = 1e9 * (device.admittance[:count, :count] - series).imag / (np.pi * hertz)
    matrices = {"r": ohms.real, "x": ohms.imag, "c": nanofarads}
    values = " ".join(f"{key}matrix={triangle(matrix / length)}" for key, matrix in matrices.items())
    return f"{values} units={device.properties['units']} length={length!r}"


def _measured(element: Element, recorded: Line) -> Complexes:
    """Return [phases, phases] the element's impedance, also if only its positive sequence was measured."""
    ohms = np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm)
    if len(ohms) < len(recorded.phases):
        ohms = recorded.matrix + (ohms[0, 0] - recorded.ohms) * shapes(len(recorded.phases))[POSITIVE_MODE]
    return np.asarray(ohms)
