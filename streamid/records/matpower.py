"""A MATPOWER case: a .m file, which is read and never run, or a .mat file."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from streamid.arrays import Floats
from streamid.errors import InputError
from streamid.records.case import BASE_KV, BUS_NUMBER, FROM, STATUS, TO, Case, Tables
from streamid.records.matlab import NotUnderstoodError, fields_of
from streamid.textual.text import read_text

_FIELDS = "baseMVA", "bus", "branch", "gen", "bus_name"


def read_case(path: Path, names: Collection[str], nominal_kv: float | None) -> Case:
    """`names` are those that may show the file's code page."""
    fields = read_fields(path, names)
    base, bus, branch = (
        _table(fields[key], columns, f"{path}: mpc.{key}")
        for key, columns in (("baseMVA", 1), ("bus", BASE_KV + 1), ("branch", STATUS + 1))
    )
    numbers = [f"{number:.0f}" for number in bus[:, BUS_NUMBER]]
    titles = [str(name).strip() for name in np.ravel(fields.get("bus_name", ()))] or [""] * len(bus)
    node = {number: k for k, number in enumerate(numbers)}
    if len(node) < len(bus) or len(titles) != len(bus):
        raise InputError(f"{path}: each bus needs a number of its own, and one name in mpc.bus_name or none")
    for k, row in enumerate(branch, 1):
        try:
            row[[FROM, TO]] = [node[f"{number:.0f}"] for number in row[[FROM, TO]]]
        except KeyError as error:
            raise InputError(f"{path}: mpc.branch, row {k}: there is no bus {error.args[0]}") from None
    tables = Tables(float(base[0, 0]), bus, branch)
    return Case(tables.circuit(titles, path, nominal_kv, {}), numbers, tables.loads())


def read_fields(path: Path, names: Collection[str] = ()) -> Mapping[str, Any]:
    """Those of its `mpc`."""
    fields = _of_mat(path) if path.suffix.lower() == ".mat" else _of_text(path, names)
    if lacking := [key for key in ("baseMVA", "bus", "branch") if key not in fields]:
        raise InputError(f"{path}: not a MATPOWER case of version 2, since it has no mpc.{lacking[0]}")
    return fields


def _table(given: Any, columns: int, origin: str) -> Floats:
    try:
        table = np.atleast_2d(np.asarray(given, dtype=np.float64))[:, :columns]
    except (ValueError, TypeError):
        raise InputError(f"{origin}: expected a table of numbers") from None
    if table.shape[1] < columns:
        raise InputError(f"{origin}: expected {columns} columns or more, but found {table.shape[1]}")
    return table


def _of_mat(path: Path) -> Mapping[str, Any]:
    try:
        content: dict[str, Any] = loadmat(path, simplify_cells=True)
    except Exception as error:  # the reader raises whatever it happens to hit
        raise InputError(f"{path}: not a .mat file of version 7 or before: {error}") from None
    return next((own for own in content.values() if isinstance(own, dict) and "bus" in own), content)


def _of_text(path: Path, names: Collection[str]) -> Mapping[str, Any]:
    try:
        return fields_of(read_text(path, "%", names), _FIELDS)
    except NotUnderstoodError as error:
        raise InputError(f"{path}: {error}") from None
