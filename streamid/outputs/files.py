"""Estimates from files, and results to them."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import msgspec

from streamid.errors import InputError, line_name, listing
from streamid.estimate import Estimate
from streamid.outputs.exports.model import Model
from streamid.textual.text import read_text

_PHASES = "a", "b", "c", "ab", "ac", "bc", "abc"
T = TypeVar("T", bound=Estimate | Model)


def read_estimate(path: Path, kind: type[T]) -> T:
    """Raises InputError."""
    try:
        estimate: T = msgspec.json.decode(read_text(path), type=kind)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(f"{path}: not an estimate, as `streamid identify --json` writes: {error}") from None
    _check(estimate, path)
    return estimate


def _check(estimate: Estimate | Model, path: Path) -> None:
    if estimate.format != 1:
        raise InputError(f"{path}: this estimate is of format {estimate.format}, and streamid knows format 1")
    buses = set(estimate.buses)
    named = {*estimate.sources, *(shunt.bus for shunt in estimate.shunts)}
    named |= {bus for line in estimate.lines for bus in (line.from_bus, line.to_bus)}
    if unknown := sorted(map(repr, named - buses)):
        raise InputError(f"{path}: `buses` lacks {listing(unknown)}")
    if len(buses) < max(len(estimate.buses), 2) or not all(buses) or estimate.nominal_kv <= 0:
        raise InputError(
            f"{path}: expected two buses or more, each with its own name, and nominal_kv above 0"
        )
    for element in estimate.elements:
        count, matrices = len(element.phases), (element.r_matrix_ohm, element.x_matrix_ohm)
        sizes = {len(own) for matrix in matrices for own in (matrix, *matrix)}
        ratios = element.ratio or (1,) * count
        if element.phases not in _PHASES or sizes != {count} or len(ratios) != count or min(ratios) <= 0:
            name = line_name((element.from_bus, element.to_bus))
            raise InputError(
                f"{path}: `elements`: {name} needs phases of abc, with matrices and ratios to match"
            )
    for key in ("admittance", "admittance_zero"):
        if matrix := getattr(estimate, key):
            lengths, indices = set(map(len, msgspec.structs.astuple(matrix))), {*matrix.row, *matrix.col}
            if len(lengths) > 1 or not indices or not indices <= set(range(len(buses))):
                raise InputError(f"{path}: `{key}` needs four lists of one length, indexed by `buses`")


def check_destination(path: Path, sources: Iterable[Path]) -> None:
    """Raise InputError if a result could not go to `path`, or would overwrite what it is made from."""
    try:
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            raise InputError(f"{path}: this is also an input; choose another name")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"{path}: cannot be written: {os.strerror(errno.EISDIR if path.is_dir() else errno.ENOENT)}"
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def write_result(path: Path, content: bytes | Iterable[bytes], sources: Iterable[Path]) -> None:
    """Write the content, which may come in pieces. Raises InputError, as `check_destination` does."""
    check_destination(path, sources)
    try:
        with path.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
