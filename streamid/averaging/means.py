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
from streamid.averaging.jit import kernel
from streamid.averaging.polar import PolarNoise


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
def _unit(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@kernel
def average(polar: Floats, weight: Floats, coverage: Coverage, noise: PolarNoise) -> tuple[Complexes, Floats]:
    """The unbiased means [channels, buses] and their covariances, as `Samples` holds them.

    Each instant is turned so that the sum of the directions of the first phase's voltages is real.
    """
    buses, channels = polar.shape[1], polar.shape[2] // 2
    unit = np.empty((channels, buses), dtype=np.complex128)
    mean = np.zeros((channels, buses), dtype=np.complex128)
    power = np.zeros((channels, buses))  # of m²
    twice = np.zeros((channels, buses, 2), dtype=np.complex128)  # of e^2jθ and of m² e^2jθ
    total, attending = 0.0, np.flatnonzero(coverage.used)
    for slot in coverage.instants:
        reference = 0j
        for bus in attending:
            for channel in range(channels):
                unit[channel, bus] = _unit(polar[slot, bus, 2 * channel + 1])
            reference += unit[0, bus]
        back = _unit(-math.atan2(reference.imag, reference.real))
        total += weight[slot]
        for channel in range(channels):
            for bus in attending:
                magnitude, direction = polar[slot, bus, 2 * channel], unit[channel, bus] * back
                doubled = weight[slot] * direction * direction
                mean[channel, bus] += weight[slot] * magnitude * direction
                power[channel, bus] += weight[slot] * magnitude * magnitude
                twice[channel, bus, 0] += doubled
                twice[channel, bus, 1] += magnitude * magnitude * doubled

    covariance = np.zeros((channels, buses, 2, 3))
    for channel in range(channels):
        kind = channel % 2
        for bus in attending:
            mean[channel, bus] *= noise.gain[kind, bus] / total
            scale = coverage.noise_weight[bus] / total**3 / 2
            for cause in range(2):
                along, across = noise.along[kind, bus, cause], noise.across[kind, bus, cause]
                size = scale * (along + across) * (power[channel, bus] if cause else total)
                skew = scale * (along - across) * twice[channel, bus, cause]
                covariance[channel, bus, cause, 0] = size + skew.real
                covariance[channel, bus, cause, 1] = skew.imag
                covariance[channel, bus, cause, 2] = size - skew.real
    return mean, covariance
