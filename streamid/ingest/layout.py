"""Completes the configuration with the meters that the data have, and with a window that suits them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamid.config.loading import for_recording
from streamid.config.schema import DEFAULT_SAMPLE_SECONDS, DEFAULT_WINDOW_HOURS, Bus, Config, Window
from streamid.errors import InputError, listing
from streamid.estimate import Note
from streamid.ingest.meters.readings import Found, MeterReadings

_MAX_SAMPLE_SECONDS = 3600
_MAX_INTERVAL_RATIO = 1.01
"""A meter whose interval is longer than this many samples has no mean for a single sample."""
_BY_PHASE_SUFFIXES = ".dss", ".txt"
_MAX_LOW_VOLTS = 1000
_DEFAULT_SAMPLES = DEFAULT_WINDOW_HOURS * 3600 // DEFAULT_SAMPLE_SECONDS
_MAX_DEFAULT_VALUES, _MIN_DEFAULT_SAMPLES = 2_000_000, 672
"""The default window's limit on samples times meters, and the fewest samples that it holds."""


class Pmus(NamedTuple):
    """The PMUs that the data have."""

    names: Sequence[str]
    phases: int


def with_meters(
    config: Config, pmus: Pmus, meters: Found, origin: str, records: Path | None = None
) -> tuple[Config, Found]:
    """Return the configuration with a table for each meter, and the meters without angles that are used.

    `records` replaces the configured file.
    """
    if wrong := [repr(bus.name) for bus in config.buses if bus.angles == "none" and bus.name in pmus.names]:
        raise InputError(f'{origin}: bus {listing(wrong)} has angles, but its table says angles = "none"')
    if not meters.readings and len(pmus.names) == 1:
        raise InputError(f"{origin}: it has only meter {pmus.names[0]!r}, and at least two are required")
    if not meters.readings:
        return for_recording(config.without({*meters.left_out}), *pmus, origin), meters
    window = window_for(meters.readings, config.window, origin)
    meters = _without_slow_meters(meters, window.average_seconds, origin)
    config = replace(config.without({*meters.left_out}), window=window)
    phases = pmus.phases if pmus.names else _phases(meters.readings, config, records)
    listed = set(config.bus_names)

    def without_angles(bus: Bus) -> Bus:
        if not (meter := meters.readings.get(bus.name)):
            return bus
        labels = meter.quantities.phases if phases == 3 else None
        place = bus.site if bus.name in listed and bus.on_record is None else bus.on_record
        return replace(bus, quantities=meter.quantities, angles="own", stated_phases=labels, on_record=place)

    buses = *config.buses, *(Bus(name) for name in meters.readings if name not in listed)
    config = replace(config, buses=tuple(map(without_angles, buses)))
    return for_recording(config, (*pmus.names, *meters.readings), phases, origin), meters


def window_for(meters: Mapping[str, MeterReadings], stated: Window, origin: str) -> Window:
    """Return the window, with the meters' usual interval and a length to suit where none is stated."""
    usual = Counter(meter.seconds for meter in meters.values()).most_common(1)[0][0]
    if usual > _MAX_SAMPLE_SECONDS:
        raise InputError(f"{origin}: most meters read every {usual:g} s, and an hour is the limit")
    seconds = stated.stated_seconds or max(usual, DEFAULT_SAMPLE_SECONDS)
    samples = min(max(_MAX_DEFAULT_VALUES // len(meters), _MIN_DEFAULT_SAMPLES), _DEFAULT_SAMPLES)
    hours = stated.stated_hours or samples * max(seconds, DEFAULT_SAMPLE_SECONDS) / 3600
    return replace(stated, stated_seconds=seconds, stated_hours=hours)


def _phases(meters: Mapping[str, MeterReadings], config: Config, records: Path | None) -> int:
    """Return 3 if these meters call for a model by phase, and 1 for a balanced model."""
    if config.feeder.stated_phases:
        return config.feeder.stated_phases
    to_neutral = [meter for meter in meters.values() if not meter.quantities.is_line_to_line]
    if records or config.records.file:
        suffix = Path(records or config.records.file or "").suffix.lower()
        return 3 if to_neutral and suffix in _BY_PHASE_SUFFIXES else 1
    # Above low voltage, a single voltage stands for all three phases.
    return (
        3
        if any(
            meter.quantities.voltages != ("v_mag",) or np.median(meter.used[0].value) < _MAX_LOW_VOLTS
            for meter in to_neutral
        )
        else 1
    )


def _without_slow_meters(meters: Found, seconds: float, origin: str) -> Found:
    """Return the meters without those whose interval is longer than a sample, with a note of that."""
    slow = {
        name: m.seconds for name, m in meters.readings.items() if m.seconds > _MAX_INTERVAL_RATIO * seconds
    }
    if not slow:
        return meters
    message = (
        f"Meter {listing(list(slow))} reads less often than every {seconds:g} s, which is the length of a "
        f"sample. To use it, set window.average_seconds = {max(slow.values()):g}."
    )
    if len(slow) == len(meters.readings):
        raise InputError(f"{origin}: {message}")
    return Found(
        {name: meter for name, meter in meters.readings.items() if name not in slow},
        [*meters.left_out, *slow],
        [*meters.notes, Note(code="meter_too_slow", subject="window.average_seconds", message=message)],
    )
