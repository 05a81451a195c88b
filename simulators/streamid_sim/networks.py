"""Feeders from pandapower networks and MATPOWER cases."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandapower.networks
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_bus import BASE_KV, PD, QD

from streamid.errors import InputError, suggestion
from streamid.estimation.propose.search.nodal.network import kron_reduced
from streamid.records.case import TAP
from streamid.records.matpower import read_fields
from streamid_sim.feeder import Feeder


def load_feeder(network: str) -> Feeder:
    """From the name of one of pandapower's networks, or the path of a .json, .m or .mat file."""
    path = Path(network)
    # pandapower's deprecation warnings are about its own calls to pandas.
    with warnings.catch_warnings(action="ignore"):
        net = _read(path) if path.suffix else _bundled(network)
    return from_pandapower(net, path.stem)


def _bundled(name: str) -> Any:
    makers = {
        key: maker
        for key, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks")
    }
    try:
        net = makers[name]()
    except (KeyError, TypeError):
        net = None
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"pandapower has no network named {name!r}{suggestion(name, makers)}")
    return net


def _read(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.suffix not in (".json", ".m", ".mat"):
        raise InputError(f"{path}: expected a pandapower network (.json) or a MATPOWER case (.m, .mat)")
    fields = None if path.suffix == ".json" else read_fields(path)
    try:
        return _of_case(fields) if fields else pandapower.from_json(str(path))
    except Exception as error:  # pandapower raises whatever it happens to hit
        raise InputError(f"{path}: not a network that pandapower can read: {error!r}") from None


def _of_case(fields: Mapping[str, Any]) -> Any:
    """Its buses are named by the case's own numbers."""
    tables = {key: np.array(fields[key], dtype=np.float64, ndmin=2) for key in ("bus", "branch", "gen")}
    tables["branch"][tables["branch"][:, TAP] == 0, TAP] = 1
    net = from_ppc({"version": "2", "baseMVA": np.asarray(fields["baseMVA"], np.float64).item(), **tables})
    net.bus["name"] = net.bus.index
    return net


def from_pandapower(net: Any, name: str) -> Feeder:
    """The energised part of a network, with pandapower's own admittance matrix.

    Buses joined by a closed switch become one. All is referred to the commonest voltage level,
    without the transformers' phase shifts. A generator that holds its voltage counts as a source.
    """
    try:
        net = _solved_copy(net)
    except Exception as error:  # as for the readers
        raise InputError(f"{name}: pandapower finds no power flow for this network: {error!r}") from None
    case = net._ppc["internal"]
    names = _bus_names(net, len(case["bus"]))
    kept = np.array(list(names))
    levels, counts = np.unique(case["bus"][kept, BASE_KV], return_counts=True)
    nominal_kv = float(levels[counts.argmax()])

    sources = np.flatnonzero(np.isin(kept, np.concatenate([case["ref"], case["pv"]])))
    demand = (case["bus"][kept, PD] + 1j * case["bus"][kept, QD]) * 1e6 / 3
    demand[sources] = 0
    if not demand.any():
        raise InputError(f"{name}: the network has no load")
    return Feeder(
        name=name,
        buses=tuple(names.values()),
        nominal_kv=nominal_kv,
        # pandapower adds nodes at open switches and inside transformers.
        admittance=kron_reduced(case["Ybus"].toarray(), kept) * case["baseMVA"] / nominal_kv**2,
        demand=demand,
        sources=sources,
        source_voltage=case["V"][kept[sources]] * nominal_kv * 1000 / np.sqrt(3),
    )


def _solved_copy(net: Any) -> Any:
    net = copy.deepcopy(net)
    with warnings.catch_warnings(action="ignore"):
        pandapower.runpp(net, calculate_voltage_angles=False, numba=False, max_iteration=50)
    return net


def _bus_names(net: Any, energised: int) -> dict[int, str]:
    """By row of the admittance matrix. Indices serve where the names are missing or repeat."""
    named = net.bus["name"].notna().all() and net.bus["name"].astype(str).str.strip().is_unique
    names: dict[int, str] = {}
    for index, name in net.bus["name"].items():
        row = int(net._pd2ppc_lookups["bus"][index])
        if 0 <= row < energised:
            names.setdefault(row, str(name if named else index).strip())
    return names
