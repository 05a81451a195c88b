"""The public function, and the checks on its arguments."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamid.arrays import Complexes, Floats
from streamid.config.loading import for_recorded_buses, load_config, parse_config
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.ingest.frames import LAST_TIME, Rows, is_count

_FRAMES_AT_ONCE = 250_000


def identify(
    time: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike,
    *,
    frames: ArrayLike = 1,
    buses: Sequence[str] | None = None,
    config: str | PathLike[str] | Mapping[str, Any] | None = None,
) -> Estimate:
    """Estimate a feeder's lines from its phasors, as `streamid identify` does from a recording.

    Args:
        time: [instants] Unix seconds or `datetime64`, in UTC and in any order.
        voltage: [instants, buses] Complex volts, line to neutral. NaN is a missing value.
        current: [instants, buses] Complex amperes, positive into the grid.
        frames: How many frames each row is the mean of: one number, or one for each instant.
        buses: The columns' names. By default those of `config`, or else "0", "1" and so on.
        config: The path of a configuration file, or the same tables as a mapping.

    Returns:
        The estimate over the last window. Look at its `verdict` before you use it.

    Raises:
        InputError: An argument or the configuration is at fault.
    """
    # Importing Numba takes a second, which programs that only read estimates need not spend.
    from streamid.offline import estimate_from_rows, with_frame_rate

    seconds = _seconds(time)
    volts, amperes = _phasors("voltage", voltage, len(seconds)), _phasors("current", current, len(seconds))
    if volts.shape != amperes.shape:
        raise InputError(f"voltage has shape {volts.shape}, but current has {amperes.shape}")
    weight = _weights(frames, len(seconds))

    settings = _settings(config)
    names = _names(buses, settings, volts.shape[1])
    settings = with_frame_rate(for_recorded_buses(settings, names, "buses"), seconds)
    columns = [names.index(name) for name in settings.bus_names]
    pieces = (
        Rows.of_phasors(seconds[rows], volts[rows][:, columns], amperes[rows][:, columns], weight[rows])
        for rows in np.array_split(np.argsort(seconds, kind="stable"), volts.size // _FRAMES_AT_ONCE + 1)
    )
    return estimate_from_rows(pieces, settings, "voltage and current")


def _array(name: str, given: ArrayLike, kinds: str, expected: str) -> np.ndarray:
    try:
        array: np.ma.MaskedArray = np.ma.asarray(given)
    except ValueError as error:
        raise InputError(f"{name}: expected {expected}: {error}") from None
    if array.dtype.kind not in kinds:
        raise InputError(f"{name}: expected {expected}, but found {array.dtype}")
    return np.asarray(np.where(array.mask, np.nan, array.data) if np.ma.is_masked(array) else array.data)


def _seconds(given: ArrayLike) -> Floats:
    time = _array("time", given, "iufM", "Unix seconds or datetime64")
    if time.ndim != 1 or not len(time):
        raise InputError(f"time: expected the shape [instants], but found {time.shape}")
    if time.dtype.kind == "M":
        time = (time - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if len(bad := np.flatnonzero(~((time >= 0) & (time < LAST_TIME)))):
        raise InputError(f"time[{bad[0]}]: {time[bad[0]]} is not Unix seconds between 1970 and 2242")
    return time.astype(np.float64)


def _phasors(name: str, given: ArrayLike, instants: int) -> Complexes:
    phasors = _array(name, given, "c", "complex phasors")
    if phasors.ndim != 2 or len(phasors) != instants or phasors.shape[1] < 2:
        raise InputError(
            f"{name}: expected the shape [{instants}, two buses or more], but found {phasors.shape}"
        )
    return phasors.astype(np.complex128, copy=False)


def _weights(given: ArrayLike, instants: int) -> Floats:
    weight = _array("frames", given, "iuf", "counts").astype(np.float64)
    if weight.shape not in ((), (instants,)) or not is_count(weight).all():
        raise InputError(f"frames: expected one count of 1 or more, or {instants} of them")
    return np.broadcast_to(weight, instants)


def _settings(config: str | PathLike[str] | Mapping[str, Any] | None) -> Config:
    if isinstance(config, str | PathLike):
        return load_config(Path(config))
    return parse_config(config or {}, "config")


def _names(buses: Sequence[str] | None, config: Config, count: int) -> list[str]:
    names = [str(name) for name in ((config.bus_names or range(count)) if buses is None else buses)]
    if len(names) != count or len(set(names)) != count or not all(names):
        raise InputError(f"buses: expected a name of its own for each of the {count} columns")
    return names
