"""Takes the lines' temperature out of the samples.

Resistance moves by 0.4 % a kelvin, which in a day is hundreds of times the noise. Most of that is common to
all lines: R(t) = (1 + θ(t)) R. The voltages then move by θ w, where w is the drop in the resistances alone,
and each sample gives its own θ by one regression. What lines do not share is left to `noise`, as a drift.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Floats, to_host
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.estimation.prepare.history import HeldSamples
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.likelihood import Likelihood
from streamid.estimation.propose.search.nodal.network import Network

_LEAST_SWING = 5e-4
_SMOOTH = 0.25
"""The variance of its steps, over that of θ. For noise it is 2."""


def by_warming(network: Network) -> Complexes:
    """−dY/dθ = Σ y² R b bᵀ over the lines."""
    lines = network.without(network.shunts)
    return replace(lines, admittance=lines.admittance**2 * (1 / (lines.admittance + 1e-100)).real).matrix()


@dataclass(frozen=True)
class Warming:
    share: Floats
    """[samples] θ."""
    drop: Complexes
    """[samples, buses] w, as the voltage sensors would read it."""

    @classmethod
    def of(cls, rows: Observations, frames: Floats, network: Network) -> "Warming":
        """From one row for each sample."""
        device, xp = rows.device, rows.device.xp
        likelihood = Likelihood(rows.calibrated(network.calibration), network)
        lines = network.without(network.shunts)
        current = likelihood.denoised[:, :-1] @ device.put(by_warming(network))
        pattern = likelihood.whiten(current)
        share = -xp.sum(likelihood.whitened * pattern, axis=1) / (xp.sum(pattern**2, axis=1) + 1.0)
        drop = to_host(current) @ np.linalg.pinv(lines.matrix(), rcond=1e-10) / np.sqrt(frames)[:, None]
        return cls(
            to_host(share), drop if network.calibration is None else drop / network.calibration[VOLTAGE]
        )

    @property
    def swing(self) -> float:
        """The standard deviation of θ, or 0 if that is no temperature."""
        swing = float(np.std(self.share))
        return swing if swing > _LEAST_SWING and np.var(np.diff(self.share)) < _SMOOTH * swing**2 else 0.0

    def taken_out_of(self, samples: Samples, datum: float) -> HeldSamples:
        """Return the samples as they would have been at the θ of `datum`, with the same drop
        in each phase."""
        phasor = samples.phasor.copy()
        volts = phasor[:, VOLTAGE::2]
        turns = volts.sum(axis=2, keepdims=True) / volts[:, :1].sum(axis=2, keepdims=True)
        volts -= turns / np.abs(turns) * ((self.share - datum)[:, None] * self.drop)[:, None]
        return HeldSamples(replace(samples, phasor=phasor))
