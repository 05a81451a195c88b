"""A MATPOWER case: a .m file, which is read and never run, or a .mat file."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from streamid.arrays import Floats
from streamid.errors import InputError
from streamid.records.case import BASE_KV, BUS_NUMBER, FROM, STATUS, TO, Case, R, Tables, X
from streamid.text import read_text

_TEXT = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_COMMENT = re.compile(rf"({_TEXT})|^[ \t]*%\{{[ \t]*$.*?^[ \t]*%\}}[ \t]*$|[%#][^\n]*", re.M | re.S)
_START = r"(?:^|;)[ \t]*\w+\."
_CHANGE = re.compile(rf"{_START}((bus|branch)\s*\(.*?\)\s*=[^;\n]*)", re.M)
_OF_LOADS = re.compile(r"bus\(:,\[?(PD|QD|,)+\]?\)=.*")
_FROM_OHMS = re.compile(r"branch\(:,\[BR_R,?BR_X\]\)=\w+\.branch\(:,\[BR_R,?BR_X\]\)/\(Vbase\^2/Sbase\)")
_USUAL_BASES = re.compile(r"Vbase=\w+\.bus\(1,BASE_KV\)\*1e3;Sbase=\w+\.baseMVA\*1e6;")


def read_case(path: Path, names: Collection[str], nominal_kv: float | None) -> Case:
    """`names` are those that may show the file's code page."""
    fields = _of_mat(path) if path.suffix.lower() == ".mat" else _of_text(path, names)
    if lacking := [key for key in ("baseMVA", "bus", "branch") if key not in fields]:
        raise InputError(f"{path}: not a MATPOWER case of version 2, since it has no mpc.{lacking[0]}")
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
    # Comments give way to their line breaks, so that rows keep their numbers.
    code = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), read_text(path, "%", names))
    fields: dict[str, Any] = {}
    for found in re.finditer(
        rf"{_START}(baseMVA|bus|branch)\s*=\s*(?:\[(.*?)\]|([^;\n]*))", code, re.M | re.S
    ):
        fields[found[1]] = _rows(
            found[2] or found[3] or "", _line(code, found.start(found.lastindex or 0)), path
        )
    if found_names := re.search(rf"{_START}bus_name\s*=\s*\{{((?:{_TEXT}|[\s;,.])*)\}}", code, re.M):
        texts = re.findall(_TEXT, found_names[1])
        fields["bus_name"] = [text[1:-1].replace(2 * text[0], text[0]) for text in texts]
    for change in _CHANGE.finditer(code):
        statement = "".join(change[1].split())
        # Most of MATPOWER's own feeders hold ohms, and convert them in these very words.
        if _FROM_OHMS.fullmatch(statement) and _USUAL_BASES.search("".join(code.split())):
            bus, branch, base = (np.array(fields.get(key, [[]])) for key in ("bus", "branch", "baseMVA"))
            if bus.shape[1] > BASE_KV and branch.shape[1] > X and base.size and bus[0, BASE_KV]:
                branch[:, [R, X]] *= base[0, 0] / bus[0, BASE_KV] ** 2
                fields["branch"] = branch
        elif not _OF_LOADS.fullmatch(statement):
            row = _line(code, change.start(1))
            raise InputError(
                f"{path}: row {row}: the case changes a table in code; write it out with savecase"
            )
    return fields


def _rows(text: str, first: int, path: Path) -> list[list[float]]:
    rows: list[list[float]] = []
    for found in re.finditer(r"(?:\.\.\.[^\n]*\n|[^;\n])+", text):
        try:
            row = list(map(float, re.sub(r"\.\.\..*|,", " ", found[0]).split()))
            fault = rows and row and len(row) != len(rows[0]) and f"{len(row)} numbers, after {len(rows[0])}"
        except ValueError:
            fault = f"expected plain numbers, but found {found[0].strip()[:60]!r}"
        if fault:
            raise InputError(f"{path}: row {first + _line(text, found.start()) - 1}: {fault}")
        rows += [row] if row else []
    return rows


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
