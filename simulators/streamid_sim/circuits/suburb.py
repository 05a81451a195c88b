"""Writes a made-up North American suburb of any size, for smart meters on split-phase services."""

from pathlib import Path

_HOMES_ON_A_TRANSFORMER = 4
_HEADER = """\
new circuit.suburb bus1=pole0 basekv=12.47 pu=1.03 mvasc3={mva} mvasc1={mva}
new linecode.trunk nphases=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=0 c0=0
new linecode.triplex nphases=2 units=km rmatrix=[1.3|0.4 1.3] xmatrix=[0.55|0.42 0.55] cmatrix=[0|0 0]"""


def write_suburb(path: Path, poles: int, feeders: int = 1, span_km: float = 0.9, kw: float = 7) -> Path:
    """Write feeders of so many poles, with a centre-tapped transformer and four homes on each pole's phases.

    Transformer x7_2 is on the second phase of pole 7, and its homes are x7_2_0 to x7_2_3.
    """
    lines = [_HEADER.format(mva=150 * feeders)]
    for pole in range(1, feeders * poles + 1):
        ends = f"bus1=pole{pole - 1 if (pole - 1) % poles else 0} bus2=pole{pole}"
        lines.append(f"new line.t{pole} {ends} linecode=trunk length={span_km} units=km")
        for node in 1, 2, 3:
            unit = f"x{pole}_{node}"
            lines.append(
                f"new transformer.{unit} phases=1 windings=3 buses=[pole{pole}.{node} {unit}.1.0 {unit}.0.2] "
                "kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36"
            )
            for home in (f"{unit}_{k}" for k in range(_HOMES_ON_A_TRANSFORMER)):
                lines += [
                    f"new line.{home} bus1={unit}.1.2 bus2={home}.1.2 linecode=triplex length=0.03 units=km",
                    f"new load.{home} bus1={home}.1.2 phases=2 kv=0.208 kw={kw} pf=0.95",
                ]
    path.write_text("\n".join([*lines, "set voltagebases=[12.47 0.208]", "calcvoltagebases", ""]))
    return path
