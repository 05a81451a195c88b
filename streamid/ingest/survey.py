"""What a few seconds of frames say of each PMU, for `streamid check`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.averaging.alignment import NEVER, Drop, find_slots
from streamid.config.schema import Config
from streamid.ingest.frames import Frames

_RATE_TOLERANCE = 0.1
_VOLTAGE_TOLERANCE = 0.2
_MOST_TURN = 0.35
"""Radians, between two buses of one feeder."""
_OVERLOAD = 2


class Device(NamedTuple):
    """NaN for what its frames do not tell."""

    frames: int
    rate: float = np.nan
    """Frames in a second of its own time."""
    offset: float = np.nan
    """Seconds by which its clock is ahead of this machine's, less the least delay on the way."""
    volts: float = np.nan
    amperes: float = np.nan
    faults: tuple[str, ...] = ()


def survey(frames: Frames, arrival: Floats, config: Config) -> list[Device]:
    """One for each bus. `arrival` [frames] is by the wall clock."""
    buses = len(config.buses)
    dropped = np.zeros((len(Drop), buses), dtype=np.int64)
    is_own = np.array(config.own_clocks, dtype=np.bool_)
    frames = _with_phases_filled_in(frames, config).with_clocks_excused(is_own)
    slot = find_slots(
        frames.time, frames.bus, frames.polar, frames.status, float(config.frame_rate), False, dropped
    )
    rows = [np.flatnonzero((frames.bus == bus) & (slot != NEVER)) for bus in range(buses)]
    devices = [
        _measured(frames.time[own], frames.polar[own], arrival[own], len(own) + int(dropped[:, bus].sum()))
        for bus, own in enumerate(rows)
    ]
    # Against the others, and not this machine, whose own clock may be the wrong one.
    usual = _median([device.offset for device in devices]), _median([device.volts for device in devices])
    turns = _turns([(slot[own], frames.polar[own, 1]) for own in rows])
    for bus, (device, own) in enumerate(zip(devices, rows, strict=True)):
        faults = [f"{count} frames {cause.label}" for cause in Drop if (count := dropped[cause, bus])]
        if len(own):
            faults += _of_time(device, usual[0], config)
            faults += _of_values(device, frames.polar[own], turns[bus], usual[1], bus, config)
        devices[bus] = device._replace(faults=tuple(faults) if device.frames else ("no frames",))
    return devices


def _with_phases_filled_in(frames: Frames, config: Config) -> Frames:
    """A lateral gets the phases that it lacks from its first one, as they would be in balance."""
    polar = frames.polar.copy()
    for k, bus in enumerate(config.buses if config.has_laterals else ()):
        rows, first = frames.bus == k, "abc".index(bus.phases[0])
        for phase in (phase for phase in range(3) if "abc"[phase] not in bus.phases):
            turn = 2 * np.pi / 3 * (first - phase) * np.array([0, 1, 0, 1])
            polar[rows, 4 * phase : 4 * phase + 4] = polar[rows, 4 * first : 4 * first + 4] + turn
    return replace(frames, polar=polar)


def _measured(time: Floats, polar: Floats, arrival: Floats, count: int) -> Device:
    if not len(time):
        return Device(count)
    instants = np.unique(time)
    rate = (len(instants) - 1) / np.ptp(instants) if len(instants) > 1 else np.nan
    volts, amperes = np.median(polar[:, 0::4]), np.median(np.abs(polar[:, 2::4]))
    return Device(count, float(rate), float(np.max(time - arrival)), float(volts), float(amperes))


def _of_time(device: Device, usual_offset: float, config: Config) -> Iterator[str]:
    if abs(device.rate / config.frame_rate - 1) > _RATE_TOLERANCE:
        yield f"feeder.frames_per_second is {config.frame_rate:g}"
    if abs(lead := device.offset - usual_offset) > max(config.window.wait_seconds, 1):
        yield f"clock {abs(lead):,.0f} s {'ahead of' if lead > 0 else 'behind'} the others"


def _of_values(
    device: Device, polar: Floats, turn: float, usual_volts: float, bus: int, config: Config
) -> Iterator[str]:
    stated = config.buses[bus]
    nominal = 1000 * kv / 3**0.5 if (kv := stated.nominal_kv or config.feeder.nominal_kv) else usual_volts
    if abs(device.volts / nominal - 1) > _VOLTAGE_TOLERANCE:
        against = "nominal" if kv else "the others'"
        yield f"voltage {device.volts / nominal:.3g} times {against}; volts line to neutral?"
    if turn > _MOST_TURN and not (stated.nominal_kv or stated.angles == "own"):
        yield f"voltage angle {turn:.2f} rad from the others; degrees, or another phase?"
    if (rating := stated.rated_current) and device.amperes > _OVERLOAD * rating:
        yield f"current {device.amperes / rating:.3g} times rated_current"
    if len(polar) > 2 and not np.ptp(polar[:, :2], axis=0).any():
        yield "frozen"
    if config.feeder.phases == 3:
        steps = np.exp(1j * np.diff(polar[:, 1::4], axis=1)).mean(axis=0)
        if np.abs(np.abs(np.angle(steps)) - 2 * np.pi / 3).max() > _MOST_TURN:
            yield "phases not 120° apart; degrees?"
        elif np.angle(steps[0]) > 0:
            yield "phases in the order a, c, b"


def _turns(angles: list[tuple[Integers, Floats]]) -> list[float]:
    """How far each bus's voltage is turned from the others', at the instants that three or more share."""
    slots, places = np.unique(np.concatenate([slot for slot, _ in angles]), return_inverse=True)
    units = np.exp(1j * np.concatenate([angle for _, angle in angles]))
    total = np.zeros(len(slots), dtype=np.complex128)
    np.add.at(total, places, units)
    shared = np.bincount(places, minlength=len(slots))[places] >= min(3, len(angles))
    turns = np.where(shared, np.abs(np.angle(units * total[places].conj())), np.nan)
    # One wrong bus turns the mean too, and all the others by as much.
    each = [_median(own) for own in np.split(turns, np.cumsum([len(slot) for slot, _ in angles])[:-1])]
    least = min((turn for turn in each if not np.isnan(turn)), default=0.0)
    return [turn - least for turn in each]


def _median(values: list[float] | Floats) -> float:
    known = np.asarray(values)[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
