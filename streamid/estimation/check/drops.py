"""Checks that the unmetered loads can account for the residual of each voltage drop between two meters.

The noise of those loads is learned, so a wrong circuit fits too. But the metered currents say how much the
loads change, and what the loads add to a drop cannot follow the currents that pass through the section.
"""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.elements import THREE_PHASES
from streamid.estimate import Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.sections import paths_between_meters
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.solver.algebra import as_complex

_FIELD_NOISE_PU = 2e-5
"""The noise that real sensors add to one sample, whatever their data sheets say."""
_SLACK_OF_DROP, _SLACK_OF_VOLTAGE = 0.03, 0.003
"""The shares of a drop's and a voltage's changes that a linear model with constant gains may leave over."""
_LOAD_SPREAD_FACTOR = 3
"""A factor on the variance, for loads that are spread more widely than the model assumes."""
_MAX_MISFIT_RATIO = 4
_MAX_EXPLAINED_SHARE = 0.5
"""The share of a residual's variance that the currents may explain."""
_MIN_ROWS = 10


def findings(fit: Fit) -> Iterator[Reason]:
    has_current = np.any((fit.proposal.metering.kind == CURRENT) & fit.anchor.tableau.is_used)
    if not (fit.anchor.has_loads and has_current and (drops := _Drops(fit)).meters):
        return
    # The medium band has little of the noise that comes from meters sampling at different instants.
    scale = (
        Scale.MEDIUM
        if Scale.MEDIUM in fit.anchor.bands and fit.anchor.bands[Scale.MEDIUM].freedom >= _MIN_ROWS
        else Scale.FAST
    )
    is_wrong = drops.variance(drops.residuals(scale), scale) > _MAX_MISFIT_RATIO * drops.most_expected(scale)
    is_wrong |= drops.follow_the_currents()
    if is_wrong.any():
        names = fit.config.bus_names
        pairs = [
            f"{names[upper]} and {names[lower]}" for upper, lower in np.array(drops.meters)[is_wrong][:3]
        ]
        # A circuit that is drawn from smart meters is known to lack the lines that they hardly show.
        yield (Code.TOPOLOGY_UNCERTAIN if fit.config.records.is_drawn else Code.MODEL_MISMATCH).because(
            f"Unmetered load cannot account for the drop between meters {'; '.join(pairs)}. Check "
            "where they stand, their phases and their ratios, and the switches between them."
        )


class _Drops:
    """The voltage drops along the sections, per unit.

    Each variance is that of one sample, summed over a section's phases.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._anchor, metering = fit, fit.anchor, fit.proposal.metering
        is_whole = ~np.array([meter.lacks_zero_sequence for meter in metering.meters])[metering.meter]
        used = np.flatnonzero((metering.kind == VOLTAGE) & self._anchor.tableau.is_used & is_whole)
        channel = {(int(metering.bus[k]), THREE_PHASES[metering.phase[k]]): int(k) for k in used[::-1]}
        pairs = [
            [
                (channel[path.ends[0], p], channel[path.ends[1], p])
                for p in path.phases
                if {(bus, p) for bus in path.ends} <= channel.keys()
            ]
            for path in paths_between_meters(fit.proposal)
        ]
        pairs = [section for section in pairs if section]
        self.meters = [metering.pmu[list(section[0])] for section in pairs]
        """For each section, the meters at its two ends."""
        self._section = np.repeat(np.arange(len(pairs)), [len(section) for section in pairs])
        self._ends = np.array([ends for section in pairs for ends in section], dtype=np.int64).reshape(-1, 2)
        self._mean = self._anchor.predictor.mean

    def residuals(self, scale: Scale) -> Complexes:
        return self._of_outputs(as_complex(to_host(self._anchor.bands[scale].residuals)))

    def variance(self, drops: Complexes, scale: Scale) -> Floats:
        return self._by_section(np.sum(np.abs(drops) ** 2, axis=0) / self._anchor.bands[scale].freedom)

    def most_expected(self, scale: Scale) -> Floats:
        """Return the largest variance that unmetered loads, sensors and a linear model leave in the band."""
        anchor, channels = self._anchor, to_host(self._anchor.bands[scale].drivers)[:, : len(self._mean)]
        loads = anchor.load_variances(scale).sum(axis=1)
        loads = np.r_[loads, loads.max()][anchor.tableau.load_numbers]
        of_loads = loads @ np.abs(self._of_outputs(anchor.predictor.response.of_loads)) ** 2
        of_sensors = (
            self._fit.sensors.expected.sum(axis=1)
            @ np.abs(self._of_outputs(anchor.predictor.to_residuals[: len(self._mean)])) ** 2
        )
        voltages = channels[:, self._ends[:, 0]] / self._mean[self._ends[:, 0]]
        slack = _SLACK_OF_DROP**2 * self.variance(
            self._of_channels(channels), scale
        ) + _SLACK_OF_VOLTAGE**2 * self.variance(voltages, scale)
        return np.asarray(
            self._by_section(_LOAD_SPREAD_FACTOR * of_loads + of_sensors + _FIELD_NOISE_PU**2 * anchor.frames)
            + slack
        )

    def follow_the_currents(self) -> Flags:
        """Return [sections] whether a free regression on the inputs explains much of the residual."""
        fit, residuals = self._fit, self.residuals(Scale.FAST)
        basis = np.linalg.qr(to_host(fit.excitation[0].regressors(fit.rows[0][Scale.FAST].inputs)))[0]
        total, explained = (self.variance(values, Scale.FAST) for values in (residuals, basis.T @ residuals))
        chance = min(2 * basis.shape[1] / len(basis), 1)
        return np.asarray(
            explained - chance * total
            > np.maximum(_MAX_EXPLAINED_SHARE * (1 - chance) * total, self.most_expected(Scale.FAST))
        )

    def _by_section(self, variances: Floats) -> Floats:
        return np.asarray(np.bincount(self._section, variances) / self._anchor.frames)

    def _of_channels(self, values: Complexes) -> Complexes:
        upper, lower = self._ends.T
        return np.asarray(values[:, upper] / self._mean[upper] - values[:, lower] / self._mean[lower])

    def _of_outputs(self, residuals: Complexes) -> Complexes:
        return self._of_channels(self._anchor.predictor.in_channels(residuals))
