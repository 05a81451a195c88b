"""The kernels that turn one sample's frames into its means.

I = Y V holds at each instant, and still holds when all phasors of an instant are turned by one
angle. It holds for the means only if every bus is averaged over the same instants. So an instant
counts where each bus has a frame, or a gap short enough to bridge. A bus that misses most of a sample does
not attend it at all, and has a mean of zero.
"""

import math
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.polar import PolarNoise
from streamid.averaging.samples import DEAD_VOLTS, LIVE_VOLTS
from streamid.compute.jit import inlined, kernel

_TURN = 6.28318530693650245667, 2.43084020260247689973e-10
"""2π in two parts. The first has 33 bits, so a million times it is exact."""
_COSINE, _SINE = (
    np.array([(-1) ** k / math.factorial(2 * k + odd) for k in range(8, -1, -1)]) for odd in (0, 1)
)
"""Taylor coefficients, the highest first. They are enough up to π/4."""


class Coverage(NamedTuple):
    """Which of a sample's instants count, and what each bus gave to them."""

    instants: Integers
    """The slots at which every attending bus has a value."""
    used: Integers
    """[buses] Frames that enter the mean."""
    unused: Integers
    """[buses] Frames that do not."""
    measured: Floats
    """[buses] `used`, with each frame counted by its weight."""
    noise_weight: Floats
    """[buses] Variance of the weighted sum, in variances of one frame. Bridging raises it."""


@kernel
def drop_frozen(polar: Floats, present: Flags, last: Floats) -> Integers:
    """Take out of `present` each frame that repeats a phasor of its bus's last one, while most others move.

    `last` [buses, 4 phases] is kept up to date. Returns the count for each bus.
    """
    buses = present.shape[1]
    dropped, stuck = np.zeros(buses, dtype=np.int64), np.zeros(buses, dtype=np.bool_)
    for slot in range(len(present)):
        moving = still = 0
        for bus in range(buses):
            stuck[bus] = False
            if present[slot, bus]:
                for k in range(0, polar.shape[2], 2):
                    magnitude, angle = polar[slot, bus, k], polar[slot, bus, k + 1]
                    stuck[bus] |= magnitude != 0 and magnitude == last[bus, k] and angle == last[bus, k + 1]
                    last[bus, k], last[bus, k + 1] = magnitude, angle
                moving, still = moving + (not stuck[bus]), still + stuck[bus]
        if still and moving > still:
            present[slot] &= ~stuck
            dropped += stuck
    return dropped


@kernel
def drop_minority(polar: Floats, present: Flags) -> tuple[Integers, Integers]:
    """Take out of `present` each bus's dead frames or its live frames, whichever are fewer.

    A mean over both would belong to no state of the grid. Returns the counts of both kinds for each bus.
    """
    slots, buses = present.shape
    lowest, highest = np.full(buses, np.inf), np.zeros(buses)
    for slot in range(slots):
        for bus in range(buses):
            if present[slot, bus]:
                volts = _largest_voltage(polar, slot, bus)
                lowest[bus], highest[bus] = min(lowest[bus], volts), max(highest[bus], volts)
    dead, live = np.zeros(buses, dtype=np.int64), np.zeros(buses, dtype=np.int64)
    for bus in range(buses):
        # Voltages that are all small may be in kilovolts, and are then dead only if they are zero.
        limit = DEAD_VOLTS if highest[bus] > LIVE_VOLTS else 0.0
        if not lowest[bus] <= limit < highest[bus]:
            continue
        for slot in range(slots):
            is_dead = _largest_voltage(polar, slot, bus) <= limit
            dead[bus] += present[slot, bus] and is_dead
            live[bus] += present[slot, bus] and not is_dead
        keeps_dead = dead[bus] > live[bus]
        for slot in range(slots):
            present[slot, bus] &= (_largest_voltage(polar, slot, bus) <= limit) == keeps_dead
        dead[bus], live[bus] = dead[bus] * (not keeps_dead), live[bus] * keeps_dead
    return dead, live


@inlined
def _largest_voltage(polar: Floats, slot: int, bus: int) -> float:
    volts = 0.0
    for first in range(0, polar.shape[2], 4):
        volts = max(volts, abs(polar[slot, bus, first]))
    return volts


@kernel
def bridge_gaps(polar: Floats, present: Flags, weight: Floats, attending: Flags, longest: int) -> Coverage:
    """Fill, in `polar` [slots, buses, 4 phases], each gap between frames at most `longest` slots apart."""
    reported = np.flatnonzero(weight)
    buses = present.shape[1]
    before = np.empty((len(reported), buses), dtype=np.int32)
    after = np.empty((len(reported), buses), dtype=np.int32)
    complete = np.ones(len(reported), dtype=np.bool_)
    for row in range(len(reported)):
        for bus in range(buses):
            earlier = before[row - 1, bus] if row > 0 else -1
            before[row, bus] = row if present[reported[row], bus] else earlier
    for row in range(len(reported) - 1, -1, -1):
        for bus in range(buses):
            later = after[row + 1, bus] if row + 1 < len(reported) else -1
            after[row, bus] = row if present[reported[row], bus] else later
            first, last = before[row, bus], after[row, bus]
            if attending[bus] and (first < 0 or last < 0 or reported[last] - reported[first] > longest):
                complete[row] = False

    share = np.zeros((len(reported), buses))
    for row, slot in enumerate(reported):
        if not complete[row]:
            continue
        for bus in range(buses):
            if not attending[bus]:
                continue
            first, last = before[row, bus], after[row, bus]
            part = 0.0
            if first != last:
                part = (slot - reported[first]) / (reported[last] - reported[first])
                _interpolate(polar[reported[first], bus], polar[reported[last], bus], part, polar[slot, bus])
            share[first, bus] += weight[slot] * (1 - part)
            share[last, bus] += weight[slot] * part

    used, unused = np.zeros(buses, dtype=np.int64), np.zeros(buses, dtype=np.int64)
    measured, noise_weight = np.zeros(buses), np.zeros(buses)
    for row, slot in enumerate(reported):
        for bus in range(buses):
            if share[row, bus] > 0:
                used[bus] += 1
                measured[bus] += weight[slot]
                noise_weight[bus] += share[row, bus] ** 2 / weight[slot]
            elif present[slot, bus]:
                unused[bus] += 1
    return Coverage(reported[complete], used, unused, measured, noise_weight)


@kernel
def _interpolate(first: Floats, last: Floats, part: float, out: Floats) -> None:
    """Follow the voltage's turn, since a straight line between turning phasors would shrink them."""
    for phase in range(0, len(out), 4):
        a, b = first[phase : phase + 4], last[phase : phase + 4]
        angle = a[1] + part * ((b[1] - a[1] + math.pi) % (2 * math.pi) - math.pi)
        # A current may pass through zero, where its angle means nothing.
        current = (1 - part) * a[2] * _unit(a[3] - a[1]) + part * b[2] * _unit(b[3] - b[1])
        out[phase] = a[0] + part * (b[0] - a[0])
        out[phase + 1] = angle
        out[phase + 2] = abs(current)
        out[phase + 3] = angle + math.atan2(current.imag, current.real)


@kernel
def steady_clocks(polar: Floats, coverage: Coverage, own: Flags) -> None:
    """Hold these meters at their first angle against the others, or their clocks would shrink their means."""
    leader, first = -1, coverage.instants[0]
    for bus in range(len(own)):
        if coverage.used[bus] and (leader < 0 or own[leader] > own[bus]):
            leader = bus
    for bus in range(len(own)):
        if not (own[bus] and coverage.used[bus]):
            continue
        usual = polar[first, bus, 1] - polar[first, leader, 1]
        for slot in coverage.instants:
            lead = polar[slot, bus, 1] - polar[slot, leader, 1] - usual
            for angle in range(1, polar.shape[2], 2):
                polar[slot, bus, angle] -= lead


@inlined
def _unit(angle: float) -> complex:
    """e^jθ, to 10⁻¹⁵. A call to the C library's sine would keep a loop from being vectorised."""
    turns = np.rint(angle * (1 / math.tau))
    quarter = (angle - turns * _TURN[0] - turns * _TURN[1]) / 4
    square, cosine, sine = quarter * quarter, _COSINE[0], _SINE[0]
    for k in range(1, len(_COSINE)):
        cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    sine *= quarter
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * sine * cosine
    return complex(cosine, sine)


@kernel
def _add(real: Floats, imaginary: Floats, frames: float, size: Floats, cosine: Floats, sine: Floats) -> None:
    for k in range(len(size)):
        real[k] += frames * size[k] * cosine[k]
        imaginary[k] += frames * size[k] * sine[k]


@kernel
def _sums(polar: Floats, weight: Floats, instants: Integers, attending: Integers) -> Floats:
    """[7, buses, channels] Of m², and of the real and imaginary parts of m e^jθ, e^2jθ and m² e^2jθ.

    Each loop runs over flat arrays of reals, which is what the compiler can vectorise.
    """
    buses, channels = polar.shape[1], polar.shape[2] // 2
    values, count = np.ascontiguousarray(polar).reshape(len(polar), -1), buses * channels
    cosine, sine, magnitude = np.empty(count), np.empty(count), np.empty(count)
    ones, sums = np.ones(count), np.zeros((7, count))
    for slot in instants:
        row, frames = values[slot], weight[slot]
        for k in range(count):
            magnitude[k], sine[k] = row[2 * k], row[2 * k + 1]
        for k in range(count):
            unit = _unit(sine[k])
            cosine[k], sine[k] = unit.real, unit.imag
        reference = 0j
        for bus in attending:
            # A lateral may lack that phase, and the angle at a dead bus is noise.
            trust = min(abs(magnitude[bus * channels]) * (1 / LIVE_VOLTS), 1.0) ** 2
            reference += trust * complex(cosine[bus * channels], sine[bus * channels])
        back = _unit(-math.atan2(reference.imag, reference.real))
        for k in range(count):
            direction = complex(cosine[k], sine[k]) * back
            cosine[k], sine[k] = direction.real, direction.imag
        _add(sums[1], sums[2], frames, magnitude, cosine, sine)
        for k in range(count):
            cosine[k], sine[k] = cosine[k] ** 2 - sine[k] ** 2, 2 * cosine[k] * sine[k]
            magnitude[k] *= magnitude[k]
            sums[0, k] += frames * magnitude[k]
        _add(sums[3], sums[4], frames, ones, cosine, sine)
        _add(sums[5], sums[6], frames, magnitude, cosine, sine)
    return sums.reshape(7, buses, channels)


@kernel
def average(polar: Floats, weight: Floats, coverage: Coverage, noise: PolarNoise) -> tuple[Complexes, Floats]:
    """The unbiased means [channels, buses] and their covariances, as `Samples` holds them.

    Each instant is turned so that the sum of the directions of the first phase's live voltages is real.
    """
    buses, channels = polar.shape[1], polar.shape[2] // 2
    total, attending = weight[coverage.instants].sum(), np.flatnonzero(coverage.used)
    sums = _sums(polar, weight, coverage.instants, attending)
    mean = np.zeros((channels, buses), dtype=np.complex128)
    covariance = np.zeros((channels, buses, 2, 3))
    for channel in range(channels):
        kind = channel % 2
        for bus in attending:
            own = sums[:, bus, channel]
            mean[channel, bus] = complex(own[1], own[2]) * (noise.gain[kind, bus] / total)
            scale = coverage.noise_weight[bus] / total**3 / 2
            for cause in range(2):
                along, across = noise.along[kind, bus, cause], noise.across[kind, bus, cause]
                size = scale * (along + across) * (own[0] if cause else total)
                skew = scale * (along - across) * complex(own[3 + 2 * cause], own[4 + 2 * cause])
                covariance[channel, bus, cause, 0] = size + skew.real
                covariance[channel, bus, cause, 1] = skew.imag
                covariance[channel, bus, cause, 2] = size - skew.real
    return mean, covariance
