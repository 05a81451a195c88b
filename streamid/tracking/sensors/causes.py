"""Tells what is wrong with a sensor, from the ratio of what it reads to what it should."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.tracking.sensors.repairs import Repair

ADVICE = {
    "reversed_current": "Its current transformer seems reversed. Check its polarity, and current_direction.",
    "reversed_voltage": "Its voltage transformer seems reversed. Check its polarity.",
    "current_scale": "Its current is off by a constant factor. Check the transformer's ratio and the units.",
    "voltage_scale": "Its voltage is off by a constant factor. Check the transformer's ratio and the units.",
    "swapped_phases": "Its phases seem swapped. Check their labels.",
    "clock_drift": "Its voltage and current turn against the others'. Check its clock.",
    "clock_offset": "Its clock is seconds off. Check that it keeps UTC.",
    "erratic": "Its values fit neither the other buses' nor any usual fault. Check the PMU and its wiring.",
}

_THIRD = np.exp(2j * np.pi / 3)
USUAL_RATIOS = np.array(
    [sign * size for sign in (1, -1) for size in (1, 10, 0.1, 100, 0.01, 1e3, 1e-3)] + [_THIRD, 1 / _THIRD]
)
"""What a sensor reads over the truth, if it is sound or has a wrong polarity, unit or phase."""
_GROSS = np.array([0.25, 0.1])
"""Neither a regulator nor a transformer's class accounts for this much, in a voltage and in a current."""
_NEAR, _STEADY = 0.04, 0.05
_SIGMAS = 6
_SURE = 0.02


def standing_faults(samples: Samples, source: int) -> list[Repair]:
    """Those that all of these samples have. The voltages need no model, and the currents only their sum."""
    buses = samples.phasor.shape[2]
    if buses < 3:
        return []
    if repairs := list(voltage_faults(samples)):
        return repairs
    for phase in range(samples.phasor.shape[1] // 2):
        rows = np.sqrt(samples.frames)[:, None] * samples.phasor[:, 2 * phase : 2 * phase + 2].reshape(
            len(samples), -1
        )
        for bus, ratio, exact in current_ratios(Response.of(rows, len(rows), source)):
            repairs.append(Repair(bus, cause_of_ratio(CURRENT, ratio), (1, 1 / ratio), phase, exact=exact))
    return repairs


def voltage_faults(samples: Samples) -> Iterator[Repair]:
    volts = samples.phasor[:, VOLTAGE::2]
    usual = _median(volts, axis=2)
    ratios = _median(volts / usual[..., None], axis=0)
    for bus in np.flatnonzero(np.any(np.abs(np.log(ratios)) > _GROSS[VOLTAGE], axis=0)).tolist():
        if np.median(np.abs(np.angle(volts[..., bus] / usual / ratios[:, bus]))) > _STEADY:
            continue  # wrong leads turn it by a fixed angle, and a clock by one that follows the frequency
        turns = np.angle(ratios[:, bus, None] * _median(usual, axis=0)[:, None] / _median(usual, axis=0))
        order = np.abs(turns).argmin(axis=0)
        if (
            len(set(order)) == 3
            and np.any(order != np.arange(3))
            and np.abs(turns).min(axis=0).max() < _GROSS[VOLTAGE]
        ):
            yield Repair(bus, "swapped_phases", order=tuple(order.tolist()))
            continue
        for phase in np.flatnonzero(np.abs(np.log(ratios[:, bus])) > _GROSS[VOLTAGE]).tolist():
            # The voltages differ by some per cent along a feeder anyway.
            ratio, exact = _snapped(ratios[phase, bus], 0.1)
            cause = cause_of_ratio(VOLTAGE, ratio)
            yield Repair(
                bus, cause, (1 / ratio, 1 / ratio if cause == "swapped_phases" else 1), phase, exact=exact
            )


def current_ratios(response: Response) -> Iterator[tuple[int, complex, bool]]:
    """Each bus whose current is grossly wrong, the ratio, and whether that is a usual one and so exact."""
    value, doubt = response.gains.value[CURRENT], response.gains.doubt[CURRENT]
    weight = 1 / value
    sure = doubt < 5 * _SURE * np.abs(weight)
    if np.count_nonzero(sure) < 3:
        return
    usual = _median(weight[sure], axis=0)
    # A load lowers its own voltage. Where most seem to raise theirs, it is they that count the wrong way.
    own = response.coefficients.diagonal() - response.coefficients[:, response.source]
    if np.median((own.real + own.imag)[sure]) < 0:
        return
    for bus in np.flatnonzero(
        sure & (np.abs(weight / usual - 1) > _GROSS[CURRENT] + _SIGMAS * doubt / abs(usual))
    ):
        share = doubt[bus] / abs(weight[bus])
        ratio, exact = _snapped(usual / weight[bus], _NEAR + 3 * share)
        if (exact and ratio != 1) or share < _SURE / 10:
            yield int(bus), ratio, exact


def cause_of(read: Complexes, errors: Complexes, out: Flags) -> str:
    """From one bus's channels [samples, 2], what the others say they err by, and which of the two do."""
    ratio = read / np.where(read == errors, 1e-100, read - errors)
    if out[VOLTAGE]:
        volts = ratio[:, VOLTAGE]
        last, exact = _snapped(volts[-1], _NEAR)
        if exact and last != 1:
            return cause_of_ratio(VOLTAGE, last)
        turns = np.diff(np.unwrap(np.angle(volts)))
        level = np.abs(np.log(np.abs(volts))).max() < 0.1 * np.abs(np.angle(volts)).max()
        # A line's drop follows its load, while a clock runs evenly or has jumped far.
        if level and (np.ptp(turns) < 0.3 * abs(turns.mean()) or abs(np.angle(last)) > _NEAR):
            return "clock_drift"
    kind = VOLTAGE if out[VOLTAGE] else CURRENT
    last = ratio[-1, kind]
    steady = np.abs(ratio[:, kind] - last).max() < 0.05 * min(abs(last - 1), abs(last))
    plain = _snapped(last, _NEAR)[1] or abs(np.angle(last)) < _NEAR
    return cause_of_ratio(kind, last) if steady and plain and abs(np.log(last)) > _NEAR / 4 else "erratic"


def cause_of_ratio(kind: int, ratio: complex) -> str:
    """Return the fault that makes a voltage or a current read this multiple of the truth."""
    name = ("voltage", "current")[kind]
    if abs(abs(np.angle(ratio)) - 2 * np.pi / 3) < 0.3:
        return "swapped_phases"
    if abs(np.angle(-ratio)) < 0.3:
        return f"reversed_{name}"
    return f"{name}_scale" if abs(np.angle(ratio)) < 0.3 else "erratic"


def _snapped(ratio: complex, tolerance: float) -> tuple[complex, bool]:
    distance = np.abs(np.log(ratio / USUAL_RATIOS + 1e-100))
    return (
        (complex(USUAL_RATIOS[distance.argmin()]), True)
        if distance.min() < tolerance
        else (complex(ratio), False)
    )


def _median(values: Complexes, axis: int) -> Complexes:
    return np.asarray(np.median(values.real, axis=axis) + 1j * np.median(values.imag, axis=axis))
