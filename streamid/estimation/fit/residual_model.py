"""Computes the residuals of new samples under a fitted circuit.

The grid may be in any state, and any sensors may be out of service.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import CPU, Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.noise import BandNoise, NoisePatterns
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.fit.response import Response
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.fit.unknowns.clocks import aligned
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.tables import SampleTable
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.solver.algebra import real_form


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a fit has found, as far as the residuals of new samples need it. It holds no samples."""

    proposal: Proposal
    values: Complexes
    """The fitted values of the circuit."""
    gains: Complexes
    """[channels] Each channel's reading divided by the true value."""
    multiples: Complexes
    """[taps, place, product] The multiples of the taps (see `unknowns/taps.py`)."""
    mean: Complexes
    """[channels] The usual value of each channel."""
    noise: BandNoise
    """The noise of the fast band."""
    frames: float
    """The number of frames in a usual sample."""

    @classmethod
    def of(cls, fit: Fit) -> "Calibration":
        """Return the calibration at the fit's latest point, with the means and the noise of its anchor."""
        parameters, point, anchor = fit.parameters, fit.point, fit.anchor
        found = parameters.values(point), parameters.gains(point), parameters.multiples(point)
        return cls(
            replace(fit.proposal, epochs=()), *found, anchor.mean, fit.noise[Scale.FAST], anchor.frames
        )

    @property
    def voltage_noise(self) -> float:
        """The usual standard deviation of a sample's voltage, per unit."""
        is_voltage = (self.proposal.metering.kind == VOLTAGE) & (self.mean != 0)
        return float(
            np.median(
                np.sqrt(self.noise.sensors[is_voltage] / self.frames) / np.abs(self.mean[is_voltage, None])
            )
        )


class ResidualModel:
    """Turns samples into whitened residuals, for one state of the grid and one set of working sensors."""

    def __init__(self, calibration: Calibration, service: Floats, blind: Flags) -> None:
        """`service` [parts] is the state of the grid. `blind` [2, PMUs] marks the sensors out of service."""
        self._metering = metering = calibration.proposal.metering
        self._gains = calibration.gains
        self._tableau = Tableau(calibration.proposal, service, ~blind[metering.kind, metering.pmu])
        response = Response(self._tableau, calibration.values)
        self._predictor = Predictor(response, calibration.gains, calibration.multiples, calibration.mean, CPU)
        patterns = NoisePatterns(self._predictor, calibration.frames)
        self._root = patterns.weight(calibration.noise).root
        self._whitener = self._root * float(np.sqrt(calibration.frames))
        self._covariance = patterns.sample_covariance(calibration.noise)
        self._usual = calibration.mean * self._tableau.is_used

    def residuals(self, samples: Samples) -> Floats:
        """Return [samples, any] the whitened residuals, with each sample's taps and clocks taken out.

        Each residual has a variance of 1 if the circuit fits.
        """
        return np.asarray(
            self._predictor.residuals(self._drivers(samples)) @ self._root * np.sqrt(samples.frames)[:, None]
        )

    def corrected(self, samples: Samples) -> Samples:
        """Return these samples without their sensors' gains, and with all meters on one clock."""
        metering, factors = self._metering, np.ones(samples.phasor.shape, dtype=np.complex128)
        values = SampleTable.values_of(samples, metering)
        channels = self._drivers(samples)[:, : len(metering)]
        is_known = self._tableau.is_used & (values != 0)
        factors[:, metering.sample_row, metering.pmu] = np.where(
            is_known, channels / np.where(is_known, values, 1), 1 / self._gains
        )
        return samples.times(factors)

    def turns(self, samples: Samples) -> Complexes:
        """Return [samples, PMUs] the unit phasor that turns each meter before its residuals are formed."""
        products = self.corrected(samples).phasor * samples.phasor.conj()
        return np.asarray(np.exp(1j * np.angle(products[:, VOLTAGE::2].sum(axis=1))))

    def effects(self, pmu: int, kinds: list[int]) -> tuple[Integers, Integers, Floats]:
        """Return the kind and the phase of that meter's sensors, and the effects of their errors.

        Only the sensors of these `kinds` are listed. The effects [2 sensors, any] are on the whitened
        residuals: first of the errors' real parts, and then of their imaginary parts. A current that is taken
        to be idle has an effect too.
        """
        metering, response = self._metering, self._predictor.response
        voltages = np.flatnonzero((metering.pmu == pmu) & (metering.kind == VOLTAGE))
        effects = {
            VOLTAGE: self._predictor.to_residuals[voltages],
            CURRENT: response.residuals[self._tableau.node_of_channel[voltages]],
        }
        whitened = real_form(np.vstack([effects[kind] for kind in kinds])) @ self._root
        return np.repeat(kinds, len(voltages)), np.tile(metering.phase[voltages], len(kinds)), whitened

    def _drivers(self, samples: Samples) -> Complexes:
        values = SampleTable.values_of(samples, self._metering) * self._tableau.is_used
        values = aligned(values, self._metering, self._usual)
        return np.asarray(
            self._predictor.solve(values, None, self._covariance, self._whitener, is_centred=False).drivers
        )
