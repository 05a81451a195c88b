"""The other half of the error-in-variables estimate: the voltages and currents without their noise."""

import numpy as np

from streamid.arrays import Complexes
from streamid.averaging.polar import polar_noise
from streamid.averaging.samples import CURRENT, Samples
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.exact import ExactLikelihood
from streamid.estimation.propose.search.nodal.network import Network
from streamid.window.summary import summarise

_ROWS_AT_ONCE = 20_000


def denoised(
    admittance: Complexes, voltage: Complexes, current: Complexes, config: Config
) -> tuple[Complexes, Complexes]:
    """Return the voltages and currents with their noise removed, given the admittance matrix.

    Each row is treated separately, so neither its rotation nor the number of its frames matters. With three
    phases, each phase of a bus is a node of `admittance`.
    """
    nodes, network = len(admittance), Network.of_matrix(admittance)
    channels = Channels.of(config.among(np.repeat(config.bus_names, nodes // len(config.buses)).tolist()))
    measured = channels.sign * np.stack([voltage, current], axis=1).reshape(len(voltage), 2, nodes)
    result = np.full(measured.shape, complex(np.nan, np.nan))
    complete_rows = np.flatnonzero(np.isfinite(measured).all(axis=(1, 2)))
    for first in range(0, len(complete_rows), _ROWS_AT_ONCE):
        rows = complete_rows[first : first + _ROWS_AT_ONCE]
        samples = Samples.zeros(len(rows), nodes, 1)
        samples.frames[:], samples.phasor[:] = 1, measured[rows]
        samples.covariance[:] = polar_noise(channels.angle_sigma).covariance(measured[rows])
        observations = Observations.of(summarise(samples), channels).sample_by_sample(samples, channels)
        potential = ExactLikelihood(observations, network).denoised
        result[rows, 0] = potential[:, :-1] - potential[:, -1:]
        result[rows, 1] = channels.sign[CURRENT] * (potential @ network.grounded_matrix()[:, :-1])
    return result[:, 0].reshape(voltage.shape), result[:, 1].reshape(voltage.shape)
