"""An OpenDSS script: by phase where the estimate is, and else by sequence impedances."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from streamid.outputs.exports.model import Model
from streamid.outputs.exports.opendss_elements import branch_lines, shunt_lines
from streamid.textual.text import printable

_STIFF = "r1=0 x1=1e-7 r0=0 x0=1e-7"
"""The impedance behind a source is not known."""
_SPECIAL = re.compile(r"""[."%]|^[@ ]| $""")
"""A dot names a node, and @ a variable."""


def encode(model: Model, path: Path) -> bytes:
    names, kv = bus_names(model.buses), model.kilovolts
    lines = [f"! {line}" for line in model.preamble]
    if not all(line.zero_ohms for line in model.branches):
        lines.append(
            "! Where the zero sequence is not known it repeats the positive one. Study no earth faults."
        )
    lines += [
        f"! Bus {name} is {printable(own)!r}"
        for name, own in zip(names, model.buses, strict=True)
        if name != own
    ]
    lines += ["", "Clear", f"Set DefaultBaseFrequency={model.frequency_hz:g}"]
    circuit = re.sub(r"\W", "_", model.feeder, flags=re.ASCII) or "feeder"
    for k, bus in enumerate(model.source_buses, 1):
        element = f"Circuit.{circuit}" if k == 1 else f"Vsource.source{k}"
        lines.append(f'New {element} bus1="{names[bus]}" phases=3 basekv={kv[bus]!r} pu=1 angle=0 {_STIFF}')
    for k, branch in enumerate(model.branches_of_circuit if model.has_matrices else model.branches, 1):
        lines += branch_lines(k, branch, names, kv, by_phase=model.has_matrices)
    lines += shunt_lines(model, names)
    bases = ", ".join(map(repr, sorted(set(kv), reverse=True)))
    return "\n".join([*lines, f"Set VoltageBases=[{bases}]", "CalcVoltageBases", ""]).encode()


def bus_names(buses: Sequence[str]) -> list[str]:
    """Percent-encoded where OpenDSS would misread them. It ignores case, so capitals are too in a clash."""
    alike = Counter(name.lower() for name in buses)

    def spelt(name: str) -> str:
        special = {found.start() for found in _SPECIAL.finditer(name)}
        return "".join(
            "".join(f"%{byte:02x}" for byte in letter.encode())
            if k in special
            or not letter.isprintable()
            or (alike[name.lower()] > 1 and letter != letter.lower())
            else letter
            for k, letter in enumerate(name)
        )

    return list(map(spelt, buses))
