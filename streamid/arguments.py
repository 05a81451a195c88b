"""The checks on the public functions' arguments."""

from collections.abc import Mapping, Sequence
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamid.arrays import Complexes, Floats
from streamid.config.loading import load_config, parse_config
from streamid.config.quantities import NAMES
from streamid.config.schema import Config
from streamid.errors import InputError, suggestion
from streamid.ingest.frames import LAST_TIME, is_count
from streamid.ingest.meters.readings import Column

Settings = str | PathLike[str] | Mapping[str, Any] | None


def _array(name: str, given: ArrayLike, kinds: str, expected: str) -> np.ndarray:
    try:
        array: np.ma.MaskedArray = np.ma.asarray(given)
    except ValueError as error:
        raise InputError(f"{name}: expected {expected}: {error}") from None
    if array.dtype.kind not in kinds:
        raise InputError(f"{name}: expected {expected}, but found {array.dtype}")
    return np.asarray(np.where(array.mask, np.nan, array.data) if np.ma.is_masked(array) else array.data)


def seconds(given: ArrayLike) -> Floats:
    time = _array("time", given, "iufM", "Unix seconds or datetime64")
    if time.ndim != 1 or not len(time):
        raise InputError(f"time: expected the shape [instants], but found {time.shape}")
    if time.dtype.kind == "M":
        time = (time - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if len(bad := np.flatnonzero(~((time >= 0) & (time < LAST_TIME)))):
        raise InputError(f"time[{bad[0]}]: {time[bad[0]]} is not Unix seconds between 1970 and 2242")
    return time.astype(np.float64)


def phasors(
    voltage: ArrayLike, current: ArrayLike, instants: int | None = None, min_buses: int = 2
) -> tuple[Complexes, Complexes]:
    volts, amperes = (
        _phasors(*pair, instants, min_buses) for pair in (("voltage", voltage), ("current", current))
    )
    if volts.shape != amperes.shape:
        raise InputError(f"voltage has shape {volts.shape}, but current has {amperes.shape}")
    return volts, amperes


def _phasors(name: str, given: ArrayLike, instants: int | None, min_buses: int) -> Complexes:
    array = _array(name, given, "c", "complex phasors")
    shape = array.shape
    if (
        len(shape) < 2
        or shape[0] != (instants or shape[0])
        or shape[1] < min_buses
        or shape[2:] not in ((), (3,))
    ):
        expected = f"[{instants or 'instants'}, two buses or more], with a last axis of 3 for three phases"
        raise InputError(f"{name}: expected the shape {expected}, but found {shape}")
    return array.astype(np.complex128, copy=False)


def weights(given: ArrayLike, instants: int) -> Floats:
    weight = _array("frames", given, "iuf", "counts").astype(np.float64)
    if weight.shape not in ((), (instants,)) or not is_count(weight).all():
        raise InputError(f"frames: expected one count of 1 or more, or {instants} of them")
    return np.broadcast_to(weight, instants)


def settings(config: Settings) -> Config:
    if isinstance(config, str | PathLike):
        return load_config(Path(config))
    return parse_config(config or {}, "config")


def names(buses: Sequence[str] | None, config: Config, count: int) -> list[str]:
    names = [str(name) for name in ((config.pmus.bus_names or range(count)) if buses is None else buses)]
    if len(names) != count or len(set(names)) != count or not all(names):
        raise InputError(f"buses: expected a name of its own for each of the {count} columns")
    return names


def laterals(volts: Complexes, names: Sequence[str]) -> dict[str, str]:
    """The phases in which each bus ever has a voltage."""
    live = np.any(np.abs(volts) > 0, axis=0) if volts.ndim == 3 else np.ones((len(names), 3), np.bool_)
    return {name: "".join(compress("abc", own)) or "abc" for name, own in zip(names, live, strict=True)}


def without_current(amperes: Complexes, names: Sequence[str]) -> list[str]:
    """The buses whose currents are all missing."""
    return [name for name, own in zip(names, np.isnan(amperes).swapaxes(0, 1), strict=True) if own.all()]


def readings(given: Mapping[str, ArrayLike], time: Floats) -> list[Column]:
    """Check the smart-meter readings that a caller has passed, and return one column for each heading."""
    columns, instants = [], len(time)
    for heading, values in given.items():
        meter, _, quantity = str(heading).rpartition(".")
        if not meter or quantity not in NAMES:
            hint = suggestion(quantity, NAMES)
            raise InputError(f"readings: expected a key such as 'home1.v_mag', but found {heading!r}{hint}")
        column = _array(name := f"readings[{heading!r}]", values, "iuf", "real numbers").astype(np.float64)
        if column.shape != (instants,):
            raise InputError(f"{name}: expected the shape ({instants},), but found {column.shape}")
        columns.append(Column(meter, quantity, time, column))
    if not columns:
        raise InputError("readings: there are none")
    return columns
