"""Tests a guess that one meter's clock is seconds off, by a fit of the circuit's law.

At any one instant, a bus's voltage follows from the voltages and the powers of the buses around it. A meter
with a right clock obeys that law, however the loads move. A meter that lags needs the other voltages of an
earlier instant as well. The fit has those of an equally later instant too, since on smooth data both would
help by averaging out noise. Only the difference between the two is evidence of a lag.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats

_NEIGHBOURS, _NEAREST = 6, 2
"""How many buses give the law its voltages and powers, and how many of those give the shifted voltages."""
_PARTS, _REWEIGHTINGS, _MIN_FREEDOM = 12, 3, 12
_SIGMAS = 8.0
"""It is so high because the sigma comes from a few parts, and a wrong finding leaves out a sound meter."""
_MIN_OWN_SIDE = 0.3
"""A delay puts at least this share of its weight on its own side. A regulator's late answer puts none."""


class LagFit(NamedTuple):
    """By how many instants a meter lags, according to the fit."""

    lag: float
    sigma: float
    is_delay: bool = False
    """Whether the weights of the earlier and the later instant are those of a delay."""

    @classmethod
    def of(cls, powers: Complexes, voltages: Floats, bus: int, shift: int) -> "LagFit":
        """Fit that bus with the voltages of `shift` instants before and after.

        `powers` and `voltages` [instants, buses] are the steps in the complex power and in the logarithm of
        the voltage. A step that is not known is 0.
        """
        is_known = voltages != 0
        distance = np.median(np.abs(voltages - voltages[:, [bus]]), axis=0)
        others = np.flatnonzero((is_known.mean(axis=0) > 0.5) & (np.arange(len(distance)) != bus))
        near = others[np.argsort(distance[others])[:_NEIGHBOURS]]
        is_whole = is_known[:, [bus, *near]].all(axis=1)
        times = np.arange(shift, len(voltages) - shift)
        times = times[is_whole[times] & is_whole[times - shift] & is_whole[times + shift]]
        if (freedom := len(times) - 3 * len(near) - 4) < _MIN_FREEDOM or len(near) < _NEAREST:
            return cls(0.0, np.inf)
        usual, loads = voltages[:, near[:_NEAREST]].mean(axis=1), powers[np.ix_(times, [bus, *near])]
        earlier, later = usual[times - shift], usual[times + shift]
        table = np.column_stack(
            [voltages[np.ix_(times, near)], loads.real, loads.imag, earlier + later, (earlier - later) / 2]
        )
        scale = np.linalg.norm(table, axis=0) + 1e-100
        table, target, weight = table / scale, voltages[times, bus], np.ones(len(times))
        for _ in range(_REWEIGHTINGS):  # a tap's move or a spike must not decide
            inverse = np.linalg.pinv(table * weight[:, None], 1e-9) * weight
            left = target - table @ (inverse @ target)
            weight = 1 / np.hypot(1, left / (4 * np.median(np.abs(left)) + 1e-30))
        both_sides, share = (inverse @ target / scale)[-2:]
        # Neighbouring instants are not independent, so the error is judged by how whole parts of them differ.
        errors = [part.sum() for part in np.array_split(inverse[-1] * left / scale[-1], _PARTS)]
        sigma = float(np.linalg.norm(errors)) * len(times) / freedom
        return cls(
            shift * share, shift * sigma, bool(abs(share) / 2 + both_sides > _MIN_OWN_SIDE * abs(share))
        )

    def shows_at_least(self, lag: float) -> bool:
        """Return whether the meter clearly lags by at least that much, or leads if `lag` is negative."""
        return self.is_delay and self.lag / lag > 1 and abs(self.lag) > _SIGMAS * self.sigma

    def rules_out(self, lag: float) -> bool:
        """Return whether the meter is clearly off by less than that."""
        return abs(self.lag) + _SIGMAS / 3 * self.sigma < abs(lag)
