"""Which changes of the inputs can be trusted to say something of the parameters.

Two kinds of change cannot be trusted. A mixture (a linear combination) of inputs that varies no more than its
noise would pass that noise off as a signal, and give a wrong value with a narrow error bar to, say, the zero
sequence behind delta loads. And where no meter reads some loads, those loads move the source's voltage as
well as the residuals. Then only the part of the voltage that follows the metered currents counts, so these
currents serve as instrumental variables.
"""

import numpy as np

from streamid.arrays import Array, Floats, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.solver.algebra import as_complex, as_real, real_form
from streamid.estimation.solver.budget import spend

_MIN_EXCITATION_RATIO = 10
"""A mixture of inputs is excited if its variance is this many times the largest that its noise would give."""


class Excitation:
    """The mixtures of an epoch's inputs, divided into the excited mixtures and the rest."""

    def __init__(
        self, predictor: Predictor, bands: list[Array], count: float, noise: Floats, *, has_unread_loads: bool
    ) -> None:
        """`bands` are the drivers of the bands other than the mean, with `count` degrees of freedom in all.

        `noise` [channels] is the variance of each channel in one row.
        """
        xp, put, channels = predictor.device.xp, predictor.device.put, predictor.input_channels
        inputs = as_real(xp.take(xp.concat(bands), put(predictor.inputs), axis=1))
        self._replacement = _voltages_from_currents(predictor, inputs) if has_unread_loads else None
        inputs = self._instrumented(inputs)
        sums = inputs.T @ inputs
        squares = to_host(xp.linalg.diagonal(sums)).reshape(2, -1).sum(axis=0)
        # The taps' products have no noise of their own.
        variance = np.r_[noise[channels], 1e-8 * squares[len(channels) :] / count + 1e-30]
        self._scale = put(np.tile((variance * count) ** -0.5, 2))
        spend(12 * sums.shape[0] ** 3)
        ratios, self._mixtures = xp.linalg.eigh(sums * self._scale[:, None] * self._scale)
        self._unexcited_count = int(
            np.count_nonzero(
                to_host(ratios) < _MIN_EXCITATION_RATIO * (1 + np.sqrt(len(variance) / count)) ** 2
            )
        )

    @property
    def count(self) -> int:
        """The number of real mixtures that are excited."""
        return int(self._mixtures.shape[1] - self._unexcited_count)

    def trusted_part(self, inputs: Array) -> Array:
        """Return these rows [rows, inputs] with only the changes that can be trusted."""
        real, unexcited = self._instrumented(as_real(inputs)), self._mixtures[:, : self._unexcited_count]
        return as_complex(real - (real * self._scale) @ unexcited @ (unexcited.T / self._scale))

    def regressors(self, inputs: Array) -> Array:
        """Return [rows, excited mixtures] real columns in which any wrong circuit's residuals are linear."""
        return (self._instrumented(as_real(inputs)) * self._scale) @ self._mixtures[
            :, self._unexcited_count :
        ]

    def _instrumented(self, inputs: Array) -> Array:
        return inputs + inputs @ self._replacement[0] @ self._replacement[1] if self._replacement else inputs


def _voltages_from_currents(predictor: Predictor, inputs: Array) -> tuple[Array, Array]:
    """Return U and E, which replace the input voltages by their regression on the source's currents.

    For rows x of inputs, the rows with that replacement are x + x U E.
    """
    put, count = predictor.device.put, len(predictor.inputs)
    is_voltage = np.pad(predictor.metering.kind[predictor.input_channels] == VOLTAGE, (0, count))[:count]
    to_currents = real_form(predictor.to_states[:, predictor.tableau.voltage_rows] * ~is_voltage[:, None])
    picking = np.eye(2 * count)[np.tile(is_voltage, 2)]
    slopes = np.linalg.lstsq(
        to_host(inputs @ put(to_currents)), to_host(inputs @ put(picking.T)), rcond=1e-6
    )[0]
    return put(to_currents @ slopes - picking.T), put(picking)
