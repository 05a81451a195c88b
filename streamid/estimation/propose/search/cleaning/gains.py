"""The instrument transformers' errors of ratio and phase, as parameters beside the lines.

Each measured phasor is multiplied by a factor, whose logarithm has a Gaussian prior from the transformer's
class. A step δ multiplies the factor by 1 + δ. For a voltage that acts like a change of Y by δ Y e eᵀ, and
for a current by −δ e eᵀ Y, so both enter the information in the same product form as a branch.

Some changes leave the data as they are: all voltages or all currents scaled alike, and Y → D Y D for any
diagonal D, which trades gains for shunts. Only the priors limit those changes, and the error bars include
them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import vstack

from streamid.arrays import Complexes, Device, Floats, Integers
from streamid.averaging.samples import CURRENT
from streamid.estimation.propose.search.cleaning.response import Gains
from streamid.estimation.propose.search.nodal.directions import Dyads, Vectors, incidence_rows
from streamid.estimation.propose.search.nodal.network import Network, shunt_ends
from streamid.estimation.solver.algebra import complexes, pairs
from streamid.metering.transformers import IDEAL_CLASS, SIGMA_OF_CLASS


def shows_gain_errors(guess: Gains | None) -> bool:
    """Return whether the guessed gains clearly show that the current transformers have errors."""
    if guess is None:
        return False
    margin = 6 * guess.doubt[CURRENT] + guess.by_shunts + IDEAL_CLASS * SIGMA_OF_CLASS[1, 0]
    return bool(np.any(np.abs(1 / guess.value[CURRENT] - 1) > margin))


@dataclass(frozen=True)
class SensorGains:
    """The prior of the calibration factors, which undo the instrument transformers' errors."""

    classes: Floats
    """[2, buses] The accuracy class of each channel, or 0 for an ideal transformer."""
    guess: Gains | None = None

    @cached_property
    def channels(self) -> Integers:
        """The indices of the channels that have a factor to fit, among the voltages and then the currents."""
        return np.flatnonzero(self.classes)

    @cached_property
    def sigma(self) -> Floats:
        """[channels, 2] The prior's standard deviations of each factor's ratio and phase."""
        return np.asarray((self.classes[..., None] * SIGMA_OF_CLASS[:, None]).reshape(-1, 2)[self.channels])

    @cached_property
    def start(self) -> Complexes:
        """[2, buses] The starting factors. They follow the guess as far as it is surer than the prior."""
        if self.guess is None:
            return np.ones(self.classes.shape, dtype=np.complex128)
        prior = (self.classes * SIGMA_OF_CLASS[:, :1]) ** 2
        trust = np.divide(prior, prior + self.guess.doubt**2, out=np.zeros_like(prior), where=prior > 0)
        log = np.log(self.guess.value)
        # An ideal transformer, if there is one, sets the scale of its kind.
        weight = 1 / (prior + self.guess.doubt**2 + 1e-20)
        common = np.sum(weight * log, axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        return np.asarray(np.exp(-trust * (log - common)))

    @property
    def start_doubt(self) -> Floats:
        """[2, buses] The standard deviation of each factor in `start`."""
        prior = self.classes * SIGMA_OF_CLASS[:, 1:]
        return np.asarray(prior if self.guess is None else np.minimum(prior, self.guess.doubt))

    def fitted_to(self, network: Network) -> Network:
        """Return the network with a factor for each of the `channels`, and with 1 for the other channels."""
        if not len(self.channels):
            return network if network.calibration is None else replace(network, calibration=None)
        factors = self.start if network.calibration is None else network.calibration
        return replace(network, calibration=np.where(self.classes > 0, factors, 1))

    def cost(self, network: Network) -> float:
        return float(np.sum((self.logarithms(network) / self.sigma) ** 2))

    def logarithms(self, network: Network) -> Floats:
        """Return [channels, 2] the real and the imaginary part of the logarithm of each factor."""
        if network.calibration is None:
            return np.zeros((len(self.channels), 2))
        return pairs(np.log(network.calibration.ravel()[self.channels]))

    def moved(self, network: Network, step: Floats) -> Network:
        """Return the network with each factor multiplied by 1 + δ. `step` holds each δ as (re, im)."""
        assert network.calibration is not None
        factors = network.calibration.copy()
        factors.reshape(-1)[self.channels] *= 1 + complexes(step)
        return replace(network, calibration=factors)

    def directions(self, network: Network, device: Device) -> Dyads:
        """Return the changes of Y that act like a step in each factor."""
        rows, n = network.sparse_matrix()[:-1], network.buses
        to_ground = incidence_rows(shunt_ends(np.arange(n), n), n + 1)
        sides = vstack([rows, -to_ground], "csr"), vstack([to_ground, rows], "csr")
        return Dyads(*(Vectors(side[self.channels], device) for side in sides))
