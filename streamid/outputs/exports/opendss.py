"""An OpenDSS script, with three-phase lines given by their sequence impedances."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from streamid.outputs.exports.model import Model
from streamid.text import printable

_STIFF = "r1=0 x1=1e-7 r0=0 x0=1e-7"
"""The impedance behind a source is not known."""
_SPECIAL = re.compile(r"""[."%]|^[@ ]| $""")
"""A dot names a node, and @ a variable."""


def encode(model: Model, path: Path) -> bytes:
    names, kv = bus_names(model.buses), model.nominal_kv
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
        lines.append(f'New {element} bus1="{names[bus]}" phases=3 basekv={kv!r} pu=1 angle=0 {_STIFF}')
    for k, (a, b, ohms, zero_ohms, _) in enumerate(model.branches, 1):
        zero = zero_ohms or ohms
        lines.append(
            f'New Line.line{k} bus1="{names[a]}" bus2="{names[b]}" phases=3 length=1 units=none '
            f"r1={ohms.real!r} x1={ohms.imag!r} r0={zero.real!r} x0={zero.imag!r} c1=0 c0=0"
        )
    for k, (bus, siemens) in enumerate(model.shunt_siemens.items(), 1):
        place = f'shunt{k} bus1="{names[bus]}" phases=3 kv={kv!r}'
        if siemens.imag > 0:
            lines.append(f"New Capacitor.{place} kvar={1000 * siemens.imag * kv**2!r}")
        if rest := complex(siemens.real, min(siemens.imag, 0)):
            lines.append(f"New Reactor.{place} Z=[{(1 / rest).real!r}, {(1 / rest).imag!r}]")
    return "\n".join([*lines, f"Set VoltageBases=[{kv!r}]", "CalcVoltageBases", ""]).encode()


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
