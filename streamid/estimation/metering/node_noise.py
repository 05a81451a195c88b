"""The noise of each node's channels, along its mean phasor and across it."""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.config.sensors import Channels
from streamid.estimation.metering.meters import Metering
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.solver.algebra import as_real, real_form
from streamid.estimation.solver.components import log_variances
from streamid.estimation.solver.likelihood import Likelihood
from streamid.linalg import triangular_factor

_RATING_OVER_RMS = 8
_FINEST = 3e-8
"""Of a rating, in one sample. Below it, what is left is rounding."""
_ANY_TAP = 400
"""Times the noise of a voltage. With less, a tap as the last round read it would count as evidence."""
_QUIETER = 2.0
"""In the logarithm: how much better than expected the currents' noise may prove, beyond the voltages'."""
_BLIND = 0.3
"""Of the largest voltage or current in a sample, for a channel that is out."""


@dataclass(frozen=True, eq=False)
class NodeNoise:
    """Of one frame. Arrays are [2, nodes, 2]: voltage or current, and along or across."""

    expected: Complexes
    """One sigma, as the phasor by which the channel errs."""
    logarithm: Floats
    """Of the factor on that variance which has been learned."""
    sizes: Floats
    """[2, nodes] The ratings, times the root of a sample's frames."""
    frames: float

    @classmethod
    def of(cls, nodes: Nodes, metering: Metering, channels: Channels) -> "NodeNoise":
        """As stated, or as usual. Where no rating is stated, a bus's sensors are taken to suit its load."""
        power = nodes.power.max(axis=1)
        guessed = (
            _RATING_OVER_RMS * np.maximum(power, np.median(power[nodes.loaded.any(axis=1)])) / nodes.volts
        )
        rating = np.stack(
            [nodes.volts, np.where(np.isnan(channels.rating[CURRENT]), guessed, channels.rating[CURRENT])]
        )
        rms = np.stack([np.abs(nodes.mean_voltage), nodes.power / nodes.volts[:, None]])
        along = np.broadcast_to((channels.magnitude_sigma * rating)[..., None], rms.shape)
        # A small current's angle wanders, so the noise of its magnitude comes to lie every way.
        across = np.hypot(channels.angle_sigma[..., None] * rms, along * np.array([0, 0.3])[:, None, None])
        means = metering.scale * np.stack([nodes.mean_voltage, nodes.current.mean(axis=0)]).mT
        expected = np.stack([along.mT, 1j * across.mT], axis=-1) * np.exp(1j * np.angle(means))[..., None]
        sizes = np.broadcast_to(rating[:, None], means.shape) * np.sqrt(nodes.samples.frames.mean())
        expected = expected[:, metering.present]
        return cls(
            expected, np.zeros(expected.shape), sizes[:, metering.present], float(nodes.samples.frames.mean())
        )

    @property
    def sigma(self) -> Floats:
        return np.asarray(np.abs(self.expected) * np.exp(self.logarithm / 2))

    def patterns(self, metering: Metering, of_taps: Complexes, blind: Flags | None = None) -> Floats:
        """As `Readings.noise`. `of_taps` [2, taps] is the voltage of each, and its current's noise."""
        share = np.median(self.sigma[VOLTAGE, :, 0] / self.sizes[VOLTAGE]) * np.sqrt(self.frames)
        tapped = np.zeros((3, len(metering.taps), metering.channels.size), dtype=np.complex128)
        tapped[0, np.arange(len(metering.taps)), metering.of_taps[VOLTAGE]] = (
            _ANY_TAP * share * of_taps[VOLTAGE]
        )
        tapped[1:, np.arange(len(metering.taps)), metering.of_taps[CURRENT]] = np.outer(
            [1, 1j], of_taps[CURRENT]
        ) * np.sqrt(self.frames)
        own = _rows(self.expected * np.exp(self.logarithm / 2) * _live(metering), metering)
        rows = [own, as_real(tapped.reshape(-1, metering.channels.size))]
        if blind is not None:
            out = np.broadcast_to(blind[:, None], metering.scale.shape)[:, metering.present]
            sizes = _BLIND * self.sizes.max(axis=1)[:, None, None] * np.array([1, 1j])
            rows.append(_rows(sizes * out[..., None], metering)[np.repeat(out.ravel(), 2)])
        return np.vstack(rows)

    def learned(self, metering: Metering, likelihood: Likelihood, causes: Floats) -> "NodeNoise":
        """From what the `causes` do not explain, which is the same whatever the circuit."""
        count, weighting = causes.shape[1], likelihood.weighting
        left = triangular_factor(np.hstack([causes, likelihood.whitened]))[count:, count:]
        freedom, ways = (
            likelihood.readings.samples - count,
            real_form(likelihood.solved.relations) @ weighting.whitener,
        )
        kinds = np.broadcast_to(np.arange(4).reshape(2, 1, 2), self.expected.shape).ravel()
        least = 2 * np.log(_FINEST * self.sizes[..., None] / np.abs(self.expected))
        start = self.logarithm + np.log(np.median(np.sum(left**2, axis=0)) / freedom + 1e-100)
        least[CURRENT] = np.maximum(least[CURRENT], np.median(start[VOLTAGE]) - _QUIETER)
        logarithm = log_variances(
            _rows(self.expected * _live(metering), metering) @ ways,
            kinds,
            likelihood.readings.noise[self.expected.size :] @ ways,
            left.T @ left / freedom,
            freedom,
            np.maximum(start, least).ravel(),
            least.ravel(),
        )
        return replace(self, logarithm=logarithm.reshape(self.expected.shape))


def _live(metering: Metering) -> Flags:
    """[2, nodes, 1] The channels that are used."""
    return np.asarray(np.stack([metering.present, metering.carrying])[:, metering.present, None])


def _rows(errors: Complexes, metering: Metering) -> Floats:
    """[patterns, 2 channels] One for each of these errors [2, nodes, 2], in its own channel."""
    rows = np.zeros((errors.size, metering.channels.size), dtype=np.complex128)
    rows[np.arange(errors.size), np.repeat(metering.places[:, metering.present].ravel(), 2)] = errors.ravel()
    return np.asarray(as_real(rows))
