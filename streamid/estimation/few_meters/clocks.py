"""Puts all meters on one clock.

Each meter is turned until its voltage has the angle that the model predicts from the meter above it. The turn
is then its clock's error. Where that is steady, the measured angle is kept, and the rest is a parameter.
Where it is not, the prediction stands in, and that meter's angle is no evidence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.estimation.few_meters.drops import Drop
from streamid.estimation.few_meters.readings import Readings, spread

_PASSES = 3
_RESTLESS = 5
"""How many times more an angle must change than its magnitude does, to be blamed on the clock."""
_LARGE = 0.02
"""Radians: more than a model or a transformer is wrong by, and the most that a linear term can take up."""
_PREDICTED = 3e-3
"""The sigma of an angle that has been predicted."""


class Aligned(NamedTuple):
    table: Complexes
    """[samples, channels] With the first meter's voltage at its nominal angle."""
    is_own: Flags
    """[meters] Whose angle to the meter above has been predicted in each sample."""
    sigma: Floats
    """[meters] Radians, of the constant error that is left."""


def aligned(readings: Readings, drops: Sequence[Drop], stated_own: Flags) -> Aligned:
    response, meters = drops[0].response, len(stated_own)
    raw, meter = readings.table(response.channels), np.array([own.site.meter for own in response.channels])
    nominal = raw * response.no_load[response.node_of_channel].conj() * ~response.is_current
    error = np.angle(nominal @ (meter[:, None] == np.arange(meters)))
    table, magnitude = raw * np.exp(-1j * error[:, meter]), np.zeros(meters)
    below = [(drop, site.meter, drop.rows_of(site)) for drop in drops for site in drop.sites]
    for drop, own, rows in below * _PASSES:
        predicted = table[:, drop.used] @ drop.prediction[rows][:, drop.used].T
        ratio = np.sum(table[:, np.array(drop.rows)[rows]] * predicted.conj(), axis=1)
        turn = np.angle(ratio)
        error[:, own] += turn
        table[:, meter == own] *= np.exp(-1j * turn)[:, None]
        magnitude[own] = spread(readings.steps(np.abs(ratio) / np.sum(np.abs(predicted) ** 2 + 1e-9, axis=1)))

    taken = np.repeat(error[:, [drops[0].upper.meter]], meters, axis=1)
    is_own, sigma = np.zeros(meters, dtype=np.bool_), np.zeros(meters)
    for drop, own, _ in below:
        upper, apart = drop.upper.meter, np.exp(1j * (error[:, own] - error[:, drop.upper.meter]))
        usual = np.angle(apart.sum())
        wander = np.angle(apart * np.exp(-1j * usual))
        is_own[own] = (
            stated_own[[own, upper]].any()
            or spread(readings.steps(wander)) > _RESTLESS * magnitude[own] + 1e-7
            or np.ptp(np.quantile(wander, [0.01, 0.99])) > _LARGE
        )
        is_predicted = is_own[own] or abs(usual) > _LARGE
        taken[:, own] = taken[:, upper] + usual * is_predicted + wander * is_own[own]
        left = np.angle(np.exp(1j * (error[:, own] - taken[:, own])).sum())
        sigma[own] = np.hypot(left, _PREDICTED * is_predicted)
    return Aligned(raw * np.exp(-1j * taken[:, meter]), is_own, sigma)
