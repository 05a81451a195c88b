"""A MATPOWER case of version 2: a function in a .m file, or a struct in a .mat file."""

import cmath
import io
import math
import re
from pathlib import Path

import numpy as np
from scipy.io import savemat

from streamid.outputs.exports.model import Model
from streamid.textual.text import printable

_BASE_MVA = 1.0
_NO_LIMIT = 9999
_LOAD_BUS, _SLACK = 1, 3
_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}


def encode(model: Model, path: Path) -> bytes:
    tables = _tables(model)
    if path.suffix.lower() == ".mat":
        case = {key: np.array(rows, dtype=np.float64) for key, rows in tables.items()}
        texts = {"bus_name": model.buses, "streamid": [*model.preamble, *model.left_out]}
        cells = {key: np.array(own, dtype=object)[:, None] for key, own in texts.items()}
        savemat(file := io.BytesIO(), {"mpc": {"version": "2", "baseMVA": _BASE_MVA, **case, **cells}})
        return file.getvalue()
    function = re.sub(r"^(?![A-Za-z])", "case", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    lines = [
        f"function mpc = {function}",
        *(f"% {line}" for line in (*model.preamble, *map(printable, model.left_out))),
        "",
    ]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_BASE_MVA:g};"]
    for key, rows in tables.items():
        lines += ["", "%\t" + _HEADINGS[key].replace(" ", "\t"), f"mpc.{key} = ["]
        lines += ["\t" + "\t".join(map(repr, row)) + ";" for row in rows] + ["];"]
    quoted = (printable(name).replace("'", "''") for name in model.buses)
    return "\n".join(
        [*lines, "", "mpc.bus_name = {", *(f"\t'{name}';" for name in quoted), "};", ""]
    ).encode()


def _tables(model: Model) -> dict[str, list[list[float]]]:
    kv, sources = model.kilovolts, model.source_buses
    is_numbered = all(re.fullmatch(r"[1-9][0-9]{0,5}", name) for name in model.buses)
    number = [int(name) if is_numbered else k for k, name in enumerate(model.buses, 1)]
    shunts = [model.shunt_siemens.get(bus, 0j) * kv[bus] ** 2 for bus in range(len(number))]
    branches = []
    for line in model.branches:
        # MATPOWER has the ratio at the first bus, and divides by it. 0 stands for a line.
        ohms, tap = line.ohms * _BASE_MVA / kv[line.b] ** 2, kv[line.b] / kv[line.a] / line.ratio
        ratio = [abs(tap), math.degrees(cmath.phase(tap))] if line.ratio != 1 else [0, 0]
        branches.append(
            [number[line.a], number[line.b], ohms.real, ohms.imag, 0, 0, 0, 0, *ratio, 1, -360, 360]
        )
    return {
        "bus": [
            [
                number[k],
                _SLACK if k in sources else _LOAD_BUS,
                0,
                0,
                y.real,
                y.imag,
                1,
                1,
                0,
                kv[k],
                1,
                1.1,
                0.9,
            ]
            for k, y in enumerate(shunts)
        ],
        "gen": [
            [number[k], 0, 0, _NO_LIMIT, -_NO_LIMIT, 1, _BASE_MVA, 1, _NO_LIMIT, -_NO_LIMIT] for k in sources
        ],
        "branch": branches,
    }
