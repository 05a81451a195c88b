"""Completes the configuration with the meters that a recording has, and with a window that suits them."""

from collections import Counter
from pathlib import Path

from msgspec.structs import replace

from streamid.config.loading import for_recording
from streamid.config.schema import DEFAULT_SAMPLE_SECONDS, DEFAULT_WINDOW_HOURS, Bus, Config
from streamid.errors import InputError, listing
from streamid.estimate import Note
from streamid.ingest.recording import Recording

_MAX_SAMPLE_SECONDS = 3600
_MAX_INTERVAL_RATIO = 1.01
"""A meter whose interval is longer than this many samples has no mean for a single sample."""
_BY_PHASE_SUFFIXES = ".dss", ".txt"


def with_meters_of(recording: Recording, config: Config, records: Path | None) -> Config:
    """Return the configuration with a table for each meter. `records` replaces the configured file."""
    config = config.without({*recording.unusable})
    if not recording.meters:
        return for_recording(config, recording.buses, recording.phases, recording.origin)
    if not (records := records or (Path(config.records.file) if config.records.file else None)):
        raise InputError(
            f"{recording.origin}: meter {listing(list(map(repr, recording.meters)), 3)} has no angles, so "
            "the utility's model is needed; give --records, or records.file. If it is a PMU, its columns "
            "such as 'v_ang' are missing"
        )
    config = _without_slow_meters(recording, _with_window(recording, config))
    kinds = {meter.quantities for meter in recording.meters.values()}
    is_by_phase = records.suffix.lower() in _BY_PHASE_SUFFIXES and not all(
        kind.is_line_to_line for kind in kinds
    )
    phases = recording.phases if recording.buses else config.feeder.stated_phases or (3 if is_by_phase else 1)
    listed = set(config.bus_names)

    def without_angles(bus: Bus) -> Bus:
        if not (meter := recording.meters.get(bus.name)):
            return bus
        labels = meter.quantities.phases if phases == 3 else None
        place = bus.site if bus.name in listed and bus.on_record is None else bus.on_record
        return replace(bus, quantities=meter.quantities, angles="own", stated_phases=labels, on_record=place)

    buses = *config.buses, *(Bus(name) for name in recording.meters if name not in listed)
    config = replace(config, buses=tuple(map(without_angles, buses)))
    return for_recording(config, (*recording.buses, *recording.meters), phases, recording.origin)


def _with_window(recording: Recording, config: Config) -> Config:
    """Return the configuration with the meters' usual interval as its sample, and a window to suit."""
    window = config.window
    usual = Counter(meter.seconds for meter in recording.meters.values()).most_common(1)[0][0]
    if usual > _MAX_SAMPLE_SECONDS:
        raise InputError(f"{recording.origin}: most meters read every {usual:g} s, and an hour is the limit")
    seconds = window.stated_seconds or max(usual, DEFAULT_SAMPLE_SECONDS)
    hours = window.stated_hours or DEFAULT_WINDOW_HOURS * max(seconds / DEFAULT_SAMPLE_SECONDS, 1)
    if not recording.buses:  # room for samples that never come would be gigabytes, with thousands of meters
        starts = [series.start for meter in recording.meters.values() for series in meter.used]
        span = max(start[-1] for start in starts) - min(start[0] for start in starts)
        hours = min(hours, float(span + 3 * seconds) / 3600)
    return replace(config, window=replace(window, stated_seconds=seconds, stated_hours=hours))


def _without_slow_meters(recording: Recording, config: Config) -> Config:
    """Take the meters whose interval is longer than a sample out of the recording, with a note."""
    seconds = config.window.average_seconds
    slow = {
        name: m.seconds for name, m in recording.meters.items() if m.seconds > _MAX_INTERVAL_RATIO * seconds
    }
    if not slow:
        return config
    message = (
        f"Meter {listing(list(slow))} reads less often than every {seconds:g} s, which is the length of a "
        f"sample. To use it, set window.average_seconds = {max(slow.values()):g}."
    )
    if len(slow) == len(recording.meters):
        raise InputError(f"{recording.origin}: {message}")
    recording.notes.append(Note(code="meter_too_slow", subject="window.average_seconds", message=message))
    recording.meters = {name: meter for name, meter in recording.meters.items() if name not in slow}
    return config.without(slow.keys())
