"""A script that runs the utility's own OpenDSS model, and then edits what the meters have measured."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamid.circuit.elements import Line
from streamid.circuit.modes import POSITIVE_MODE, shapes
from streamid.errors import InputError
from streamid.estimate import Element
from streamid.outputs.exports.corrections import as_listed, corrections, preamble
from streamid.outputs.exports.model import Model
from streamid.outputs.exports.opendss_elements import triangle
from streamid.records.opendss import loaded, read_case
from streamid.textual.text import has_controls

_UNITS = "none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm"
"""In the order of the engine's numbers."""


def encode(model: Model, records: Path) -> bytes:
    if '"' in str(records) or has_controls(str(records)):
        raise InputError(f"{records}: OpenDSS cannot redirect to a file of this name")
    names = [own.from_bus for own in model.elements]
    engine, circuit = loaded(records, names)[0], read_case(records, names, None).circuit
    engine.Solution.BuildYMatrix(2, True)
    lines = [*(f"! {line}" for line in preamble(model, records)), "", f'Redirect "{records}"', ""]
    for element, recorded in corrections(model, circuit, records):
        remark = f"! {element.standing.replace('_', ' ')}{', and wrong on record' * element.differs}"
        lines += [
            f"{command} {remark}"
            for name in recorded.name.split()
            for command in _edits(engine, name, element, recorded)
        ]
    return "\n".join([*lines, ""]).encode()


def _edits(engine: Any, name: str, element: Element, recorded: Line) -> Iterator[str]:
    kind, _, own = name.lower().partition(".")
    if element.in_service != recorded.closed:
        yield from [f'Enable "{name}"'] * element.in_service
        yield from (f'{"Close" if element.in_service else "Open"} "{name}" {end}' for end in (1, 2))
    elif kind == "line" and element.kind == "line":
        engine.Lines.Name(own)
        yield f'Edit "{name}" {_of_line(engine, element, recorded)}'
    elif kind == "transformer" and element.differs:
        engine.Transformers.Name(own)
        ohms = as_listed(recorded, element)
        by_r, by_x = element.r_ohm / (ohms.real or np.inf), element.x_ohm / ohms.imag
        resistances = []
        for winding in (1, 2):
            engine.Transformers.Wdg(winding)
            resistances.append(f"{max(by_r, 0) * engine.Transformers.R():.6g}")
        yield f'Edit "{name}" XHL={by_x * engine.Transformers.Xhl():.6g} %Rs=[{" ".join(resistances)}]'


def _of_line(engine: Any, element: Element, recorded: Line) -> str:
    """It keeps its length, its units and its charging. A conductor that is no phase stays as it was."""
    count, length = engine.Lines.Phases(), engine.Lines.Length()
    nodes = engine.CktElement.NodeOrder()[:count]
    places = [nodes.index(node) for node in (1, 2, 3) if node in nodes]
    matrices = {
        key: np.reshape(own(), (count, count))
        for key, own in (
            ("r", engine.Lines.RMatrix),
            ("x", engine.Lines.XMatrix),
            ("c", engine.Lines.CMatrix),
        )
    }
    ohms = np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm)
    if len(ohms) < len(places):  # of the positive sequence alone
        ohms = recorded.matrix + (ohms[0, 0] - recorded.ohms) * shapes(len(places))[POSITIVE_MODE]
    for key, part in (("r", ohms.real), ("x", ohms.imag)):
        matrices[key][np.ix_(places, places)] = part / length
    values = " ".join(f"{key}matrix={triangle(own)}" for key, own in matrices.items())
    return f"{values} units={_UNITS[engine.Lines.Units()]} length={length!r}"
