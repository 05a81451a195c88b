"""Estimates the lines' temperature from the search's residuals, and takes its effect out of the samples.

The model is that of the fit, in `fit/unknowns/temperature.py`. What the lines' temperatures do not share is
left as a drift.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, to_host
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.estimation.fit.unknowns.temperature import TemperatureFit, time_in_block
from streamid.estimation.prepare.history import HeldSamples
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.likelihood import Likelihood
from streamid.estimation.propose.search.nodal.network import Network


def temperature_derivative(network: Network) -> Complexes:
    """Return −dY/dθ = Σ y² R b bᵀ over the lines, where every resistance is multiplied by 1 + θ."""
    lines = network.without(network.shunts)
    return replace(lines, admittance=lines.admittance**2 * (1 / (lines.admittance + 1e-100)).real).matrix()


class WarmedSamples(NamedTuple):
    """Samples, with what they say of the lines' temperature."""

    samples: Samples
    warming: TemperatureFit
    drop: Complexes
    """[samples, buses] The drop in the resistances alone, as the voltage sensors would read it."""

    @classmethod
    def of(cls, samples: Samples, rows: Observations, network: Network) -> "WarmedSamples":
        """Estimate the lines' temperature from how the measured voltages depart from the network's.

        `rows` has the samples' positive sequence, with one row for each sample.
        """
        put, likelihood = rows.device.put, Likelihood(rows.calibrated(network.calibration), network)
        lines, voltage = network.without(network.shunts).matrix(), likelihood.denoised[:, :-1]
        resistive = voltage @ put(temperature_derivative(network))
        level, control = (-likelihood.whiten(part) for part in (resistive, voltage @ put(lines) - resistive))
        directions = [level, level * put(time_in_block(len(samples))[:, None]), control]
        places = np.arange(len(samples), dtype=np.float64)
        warming = TemperatureFit.of(likelihood.whitened, directions, places, samples.span[:, 0])
        drop = to_host(resistive) @ np.linalg.pinv(lines, rcond=1e-10) / np.sqrt(samples.frames)[:, None]
        return cls(
            samples, warming, drop if network.calibration is None else drop / network.calibration[VOLTAGE]
        )

    def without(self, shares: Floats) -> HeldSamples:
        """Return the samples with these θ [samples] taken out, by the same drop in each phase."""
        phasor = self.samples.phasor.copy()
        volts = phasor[:, VOLTAGE::2]
        turns = volts.sum(axis=2, keepdims=True) / volts[:, :1].sum(axis=2, keepdims=True)
        volts -= turns / np.abs(turns) * (shares[:, None] * self.drop)[:, None]
        return HeldSamples(replace(self.samples, phasor=phasor))
