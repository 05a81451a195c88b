"""Finds the buses that show each change of load too early or too late.

A clock that is off by seconds, as one that keeps GPS time is, turns its phasors by an arbitrary angle. Its
magnitudes and its power do not depend on that angle. So the steps of each bus's voltage are held against
those of most buses, at each lag. Where that is unclear, the steps of its power are held against what the
other buses leave for it. Each such guess then has to pass the test in `lag_fit.py`.
"""

import numpy as np
from numpy.fft import irfft, rfft

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.lag_fit import LagFit

_ALIKE = 0.6
"""A correlation that chance does not give."""
_SAME = 0.999
"""One that leaves no room for a lag."""
_BETTER, _EVIDENCE = 0.6, 50
"""The share of the misfit that may be left by a lag which is to be believed, and twice its log-likelihood."""
_LEAST_LAG, _NEIGHBOURS = 0.15, 3
_SMOOTH_SECONDS = 8
"""Where loads move slowly, the steps of one second are lost in the noise."""
_CONFIRMING_SHARE = 0.4
"""The fit must show this share of a guessed lag. Noise makes it show less than all."""
_COINCIDENCES = 2
"""Steps that are no evidence. A switching can look just like a change of taps some minutes before it."""
_NORMAL_SHARE = 0.8
"""A voltage below this share of a bus's usual one belongs to an outage or a fault, and not to its load."""


def steps_of(powers: Complexes, volts: Floats, is_next: Flags) -> tuple[Complexes, Floats]:
    """Return [steps, buses] the changes in the power and in the voltage's logarithm, or 0 where unknown.

    `powers` and `volts` are [instants, buses], with 0 where nothing was read. `is_next` [steps] says whether
    an instant directly follows the one before it.
    """
    usual = np.quantile(volts, 0.9, axis=0)
    is_normal = (volts > _NORMAL_SHARE * usual) & (_NORMAL_SHARE * volts < usual)
    is_known = is_normal[1:] & is_normal[:-1] & is_next[:, None]
    return np.diff(powers, axis=0) * is_known, np.diff(np.log(volts + 1e-100), axis=0) * is_known


def guessed_lags(powers: Floats, voltages: Floats, spacing: float) -> Floats:
    """Return [buses] by how many instants each bus seems to show its changes late, or NaN if that is unclear.

    The arguments are [instants, buses] steps from one instant to the next, which are `spacing` seconds apart.
    """
    lags = np.full(voltages.shape[1], np.nan)
    for width in (1, round(_SMOOTH_SECONDS / spacing)) if spacing < _SMOOTH_SECONDS / 2 else (1,):
        own = _smoothed(voltages, width)
        usual = np.broadcast_to(np.median(own, axis=1, keepdims=True), own.shape)
        lags = np.where(np.isnan(lags), _lags(own, usual, width)[0], lags)
        if np.isnan(lags).any() and not np.any(np.abs(lags) > 0):
            lags = np.where(np.isnan(lags), _lags_of_powers(_smoothed(powers, width), width), lags)
        if not np.isnan(lags).any():
            break
    return lags


def is_confirmed(powers: Complexes, voltages: Floats, spacing: float, bus: int, lag: float) -> bool:
    """Return whether a fit to these steps bears out a lag that has been guessed for that bus."""
    shift, width = max(round(abs(lag)), 1), max(round(_SMOOTH_SECONDS / spacing), 1)
    steps = _smoothed(powers.real, width) + 1j * _smoothed(powers.imag, width), _smoothed(voltages, width)
    return LagFit.of(*steps, bus, shift).shows_at_least(_CONFIRMING_SHARE * lag)


def _smoothed(steps: Floats, width: int) -> Floats:
    """By a triangle, which is two running sums."""
    for _ in range(2 * (width > 1)):
        sums = np.cumsum(steps, axis=0)
        steps = sums[width:] - sums[:-width]
    return steps


def _lags_of_powers(steps: Floats, width: int) -> Floats:
    """One wrong clock spoils the balance for all buses, so only the one that best restores it is named."""
    lags, left = _lags(steps, steps - steps.sum(axis=1, keepdims=True), width)
    if (is_named := np.abs(lags) > 0).any():
        lags[is_named & (left > left[is_named].min())] = np.nan
    return lags


def _lags(own: Floats, expected: Floats, width: int) -> tuple[Floats, Floats]:
    """[buses] By how many instants each column follows what is expected of it, and the misfit that remains.

    Both are smoothed over `width` instants. A lag is NaN where it is unclear.
    """
    sizes = np.einsum("ib,ib->b", own, own) * np.einsum("ib,ib->b", expected, expected) + 1e-100
    likeness = np.einsum("ib,ib->b", own, expected) / np.sqrt(sizes)
    lags, left = np.where(likeness > _SAME, 0.0, np.nan), np.full(len(sizes), np.inf)
    if not len(open_ := np.flatnonzero(np.isnan(lags))):
        return lags, left
    count, size = len(own), 64 * (len(own) // 48 + 1)
    spectrum = rfft(own[:, open_], size, axis=0) * rfft(expected[:, open_], size, axis=0).conj()
    shifts = np.arange(-(count // 3), count // 3 + 1)
    by_lag = irfft(spectrum, size, axis=0)[shifts] / np.sqrt(sizes[open_])
    wholes = shifts[by_lag.argmax(axis=0)]
    for column in np.flatnonzero(by_lag.max(axis=0) > _ALIKE).tolist():
        bus = open_[column]
        lags[bus], left[bus] = _refined(own[:, bus], expected[:, bus], int(wholes[column]), width)
    return lags, left


def _refined(own: Floats, expected: Floats, whole: int, width: int) -> tuple[float, float]:
    """The mean lag of a regression on the neighbouring ones, if that fits far better than no lag."""
    near = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    rows = np.arange(max(whole, 0) + _NEIGHBOURS, len(own) + min(whole, 0) - _NEIGHBOURS)
    causes, own, at_once = expected[rows[:, None] - whole - near], own[rows], expected[rows]
    weights = np.linalg.lstsq(causes.T @ causes, causes.T @ own)[0]
    if not (total := weights.sum()) > 0:
        return np.nan, np.inf
    lag, shifted = whole + weights @ near / total, (own - causes @ weights) ** 2
    left = float(shifted.mean())
    if abs(lag) < _LEAST_LAG * width:
        return 0.0, left
    # A delay has weight on its own side. A regulator's late answer, of the other sign, has not.
    if abs(lag - whole) > 1 or weights[_NEIGHBOURS + int(np.sign(lag - whole))] < _LEAST_LAG * total:
        if not whole:
            return np.nan, np.inf
        lag = whole
    unshifted = (own - at_once * (at_once @ own) / (at_once @ at_once + 1e-100)) ** 2
    return (lag, left) if _is_far_better(shifted, unshifted, width) else (np.nan, np.inf)


def _is_far_better(shifted: Floats, unshifted: Floats, width: int) -> bool:
    """By the squared misfits of all instants but those few that speak most for the lag."""
    rest = np.argsort(unshifted - shifted)[: -_COINCIDENCES * 2 * width]
    ratio = (shifted[rest].sum() + 1e-100) / (unshifted[rest].sum() + 1e-100)
    return bool(ratio < _BETTER and -len(rest) * np.log(ratio) > _EVIDENCE * width)
