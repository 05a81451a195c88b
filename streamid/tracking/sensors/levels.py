"""Finds each meter's voltage level, and refers all samples to one.

A transformer divides the voltage by a complex ratio and keeps the power. With that undone, the checks and the
search see a feeder of lines. The fit of the circuit knows the ratios that were used, and finds the true ones.
"""

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.circuit.elements import CLOCK_HOUR
from streamid.config.schema import Config
from streamid.estimate import SAME_LEVEL
from streamid.estimation.check.levels import MIN_LIVE_VOLTS
from streamid.estimation.propose.recorded import placed

_SLACK = 0.15
"""Radians, that the drops may add to a winding's shift."""
_OF_WIRING = 0, 4, 6, 8
"""Hours by which swapped or reversed leads turn a meter. They are no sign of a transformer."""


class VoltageLevels:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.referral: Complexes = np.ones(len(config.buses), dtype=np.complex128)
        """[buses] The ratio of each one's level to the common one."""
        self.is_settled = False
        self._stated = np.array([bus.nominal_kv or np.nan for bus in config.buses]) * 1000 / np.sqrt(3)
        self._refuted = np.zeros(len(config.buses), dtype=np.bool_)

    def referred(self, samples: Samples, *, undo: bool = False) -> Samples:
        if np.all(self.referral == 1):
            return samples
        ratio = np.where(samples.count > 0, self.referral ** (-1 if undo else 1), 1)
        return samples.times(
            np.tile(np.stack([1 / ratio, ratio.conj()], axis=1), (1, samples.phasor.shape[1] // 2, 1))
        )

    def surveyed(self, as_sent: Samples) -> Complexes:
        """The referral that these samples call for."""
        heard, volts = as_sent.count.any(axis=0), as_sent.phasor[:, VOLTAGE::2]
        volts = np.where((as_sent.count[:, None] > 0) | ~heard, volts, np.nan)
        sizes = np.nanmedian(np.abs(volts), axis=(0, 1))
        sizes = np.where(np.isnan(self._stated), sizes, self._stated)
        usable = heard & (sizes > MIN_LIVE_VOLTS) & ~self._refuted
        if np.count_nonzero(usable) < 2:
            return np.ones_like(self.referral)
        level = _levels(np.where(usable, sizes, np.nan))
        kv = self._config.feeder.nominal_kv or np.nan
        is_nominal = np.abs(np.log(level * np.sqrt(3) / 1000 / kv)) < 2 * SAME_LEVEL
        company = np.sum(level == level[:, None], axis=1)
        common = level == level[np.lexsort([np.nan_to_num(level), company, is_nominal])[-1]]
        ratio = np.where(usable, level / level[common][0], 1)
        referral = ratio * np.exp(1j * CLOCK_HOUR * usable * self._hours(volts[:, 0], common, ratio != 1))
        is_as_before = np.array_equal(referral == referral[:, None], self.referral == self.referral[:, None])
        return (
            self.referral
            if is_as_before and np.abs(referral / self.referral - 1).max() < SAME_LEVEL
            else referral
        )

    def refute(self, bus: int, current_ratio: complex) -> bool:
        """If its current is that far off once referred, it is the voltage sensor that has a ratio."""
        is_sensor = abs(np.log(current_ratio / self.referral[bus].conjugate())) < 2 * SAME_LEVEL
        self._refuted[bus] |= bool(is_sensor and self.referral[bus] != 1 and np.isnan(self._stated[bus]))
        return bool(self._refuted[bus] and self.referral[bus] != 1)

    def _hours(self, volts: Complexes, common: Flags, has_ratio: Flags) -> Floats:
        """By which each meter leads those at the common level."""
        units = np.exp(1j * np.angle(volts))
        means = _mean(units[:, common])
        middle = np.flatnonzero(common)[np.sum(np.abs(means - means[:, None]) < _SLACK, axis=0).argmax()]
        turn = _mean(units * units[:, [middle]].conj())
        hours = np.round(np.angle(turn) / CLOCK_HOUR)
        is_steady = np.abs(turn - np.exp(1j * CLOCK_HOUR * hours)) < _SLACK
        hours = np.where(is_steady & (has_ratio | ~np.isin(hours % 12, _OF_WIRING)), hours % 12, 0)
        # A meter's own clock says nothing of a shift.
        own = np.array(self._config.own_clocks)
        return np.where(own | own[common].all(), has_ratio * self._recorded_hours(common, hours), hours)

    def _recorded_hours(self, common: Flags, otherwise: Floats) -> Floats:
        if not (baseline := self._config.records.baseline):
            return otherwise
        circuit = placed(baseline, self._config.bus_names, one_level=False).circuit
        shifts = np.angle(circuit.no_load_voltages(int(common.argmax()))[: len(common)])
        return np.asarray(np.round(shifts / CLOCK_HOUR) % 12)


def _mean(values: Complexes) -> Complexes:
    """Over the samples that have one, or else 0."""
    return np.asarray(np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1))


def _levels(volts: Floats) -> Floats:
    """For each, the median of those that no wide gap parts from it. NaN stays."""
    order = np.argsort(volts)[: np.count_nonzero(np.isfinite(volts))]
    levels = volts.copy()
    for group in np.split(order, 1 + np.flatnonzero(np.diff(np.log(volts[order])) > SAME_LEVEL)):
        levels[group] = np.median(volts[group])
    return levels
