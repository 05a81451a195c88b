"""A pandapower network, saved by `pandapower.to_json`."""

import cmath
import json
import math
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamid.circuit.elements import JUMPER_OHMS, Winding
from streamid.circuit.studies import Supply
from streamid.errors import InputError
from streamid.extras import load_pandapower
from streamid.records.case import BASE_KV, BUS_TYPE, ISOLATED, SLACK, STATUS, Case, Kind, Tables
from streamid.textual.text import read_text

_VECTOR_GROUP = re.compile(r"[DYZ](N?)[dyz](n?)\d*")


def read_case(path: Path, names: Collection[str], nominal_kv: float | None) -> Case:
    """`names` are those that may show the file's code page."""
    pandapower, text = load_pandapower(str(path)), read_text(path, names=names)
    try:
        with warnings.catch_warnings(action="ignore"):  # of its own calls to pandas
            net = pandapower.from_json_string(text, convert=True)
            if not isinstance(net, pandapower.pandapowerNet):
                raise ValueError("it holds something else")
            tables, kinds = _tables(net)
    except Exception as error:  # the reader raises whatever it happens to hit
        raise InputError(f"{path}: not a network that pandapower can read: {error!s:.200}") from None
    # pandapower adds nodes of its own, as for the star point of a transformer with three windings.
    titles, numbers = [""] * len(tables.bus), [f"node {k}" for k in range(len(tables.bus))]
    for index, name, missing in zip(net.bus.index, net.bus["name"], net.bus["name"].isna(), strict=True):
        row = net._pd2ppc_lookups["bus"][index]
        titles[row], numbers[row] = "" if missing else str(name).strip(), str(index)
    return Case(
        tables.circuit(titles, path, nominal_kv, kinds),
        numbers,
        tables.loads(),
        dict(_positions(net)),
        dict(_ratings(net)),
        supplies=tuple(_supplies(net)),
    )


def _supplies(net: Any) -> Iterator[Supply]:
    """Yield each external grid, with its impedance if its short-circuit power is given."""
    for grid in net.ext_grid[net.ext_grid["in_service"].astype(bool)].to_dict("records"):
        kv, megavolt_amperes = float(net.bus["vn_kv"][grid["bus"]]), grid.get("s_sc_max_mva") or math.nan
        direction = complex(np.nan_to_num(grid.get("rx_max") or 0), 1)
        yield Supply(
            int(net._pd2ppc_lookups["bus"][grid["bus"]]),
            cmath.rect(1000 * kv * grid["vm_pu"] / 3**0.5, math.radians(grid["va_degree"])),
            kv**2 / megavolt_amperes * direction / abs(direction) if megavolt_amperes > 0 else None,
        )


def _positions(net: Any) -> Iterator[tuple[int, tuple[float, float]]]:
    """Each is a point in GeoJSON."""
    for index, text in zip(net.bus.index, net.bus.get("geo", ()), strict=False):
        with suppress(TypeError, KeyError, ValueError):
            east, north = map(float, json.loads(text)["coordinates"][:2])
            if math.isfinite(east + north):
                yield int(net._pd2ppc_lookups["bus"][index]), (east, north)


def _ratings(net: Any) -> Iterator[tuple[str, float]]:
    """Yield the amperes of each line, and the volt-amperes of each transformer in one phase."""
    for key, column, factor in (("line", "max_i_ka", 1e3), ("trafo", "sn_mva", 1e6 / 3)):
        table = net[key]
        ratings = factor * table[column] * table.get("df", 1) * table.get("parallel", 1)
        yield from ((f"{key}.{index}", float(rating)) for index, rating in ratings.items())


def _tables(net: Any) -> tuple[Tables, dict[int, Kind]]:
    """With a branch for every switch between buses, and for every open line or transformer."""
    from pandapower import create_ext_grid
    from pandapower.converter.pypower import to_ppc

    switch = net.switch
    is_open = ~switch["closed"].astype(bool)
    opened, dead = {}, net.bus.index[~net.bus["in_service"].astype(bool)]
    # What is out of service would be left out, and the rows after it would move up.
    net.bus["in_service"] = True
    for name, letter in (("line", "l"), ("trafo", "t"), ("trafo3w", ""), ("impedance", ""), ("xward", "")):
        switched = net[name].index.isin(switch["element"][is_open & (switch["et"] == letter)])
        is_out = switched | ~net[name]["in_service"].astype(bool)
        opened[name] = np.flatnonzero(np.tile(is_out, 3 if name == "trafo3w" else 1))
        net[name]["in_service"] = True
    net.switch = switch = switch[~switch["et"].isin(["l", "t"])].copy()
    # A switch without impedance would make one node of its two buses, and an open one would vanish.
    joins = switch["et"] == "b"
    opened["switch"] = np.flatnonzero(~switch["closed"][joins].astype(bool))
    switch.loc[joins, "z_ohm"] = np.fmax(switch["z_ohm"][joins].astype(float), JUMPER_OHMS / 2)
    switch.loc[joins, "closed"] = True
    has_source = bool(net.ext_grid["in_service"].any() or (net.gen["slack"] & net.gen["in_service"]).any())
    if not has_source:  # pandapower wants one, and the meters show which it is
        create_ext_grid(net, net.bus.index[0])
    to_ppc(net, True, "pi", init="flat", check_connectivity=False, mode="pf")

    rows = {name: range(*span) for name, span in net._pd2ppc_lookups["branch"].items()}
    branch = net._ppc["branch"].real.copy()
    for name, places in opened.items():
        branch[np.array(rows.get(name, ()), dtype=np.int64)[places], STATUS] = 0
    groups = net.trafo.get("vector_group", [None] * len(net.trafo))
    kinds: dict[int, Kind] = dict.fromkeys(rows.get("switch", ()), "switch")
    kinds |= zip(rows.get("trafo", ()), map(_winding, groups), strict=True)
    # Buses that nothing joins come last, and have no row.
    bus, row_of = net._ppc["bus"].real, net._pd2ppc_lookups["bus"]
    bus = np.pad(bus, ((0, max(row_of[net.bus.index].max() + 1 - len(bus), 0)), (0, 0)))
    bus[row_of[net.bus.index], BASE_KV], bus[row_of[dead], BUS_TYPE] = net.bus["vn_kv"], ISOLATED
    if not has_source:
        bus[bus[:, BUS_TYPE] == SLACK, BUS_TYPE] = 1
    indices = {"line": net.line.index, "trafo": net.trafo.index, "switch": switch.index[joins]}
    names = {
        row: f"{key}.{index}"
        for key, own in indices.items()
        for row, index in zip(rows.get(key, ()), own, strict=True)
    }
    return Tables(float(net._ppc["baseMVA"]), bus, branch, names), kinds


def _winding(vector_group: object) -> Winding:
    found = _VECTOR_GROUP.fullmatch(str(vector_group))
    return Winding(grounded=(bool(found[1]), bool(found[2]))) if found else Winding()
