"""The temperature of the lines.

Resistance moves by 0.4 % a kelvin, which in a day is hundreds of times a PMU's noise. Most of that is common
to all lines: R(t) = (1 + θ(t)) R. The residuals then move by θ times the drop in the resistances alone. The
standard deviation of θ is called the swing. Within a block of 32 samples, which is usually half an hour, θ is
taken as a straight line, whose level and slope are fitted to the block's fast changes. The levels are then
smoothed as a Gaussian process, so that a layout with few meters can pool several hours.

The same fit to the drop in the reactances serves as a control. A change that moves both the resistances and
the reactances is not taken for temperature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_array

from streamid.arrays import Array, Floats, namespace, to_host
from streamid.circuit.circuit import Circuit
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.prepare.bands import BLOCK_SAMPLES

_MIN_SWING = 5e-4
"""A smaller standard deviation of θ is ignored."""
_MIN_SIGMAS = 5
"""The variance of θ must be this many standard deviations above zero to count."""
_CORRELATION_SECONDS = 3 * 3600
"""The time over which the temperature changes by about its swing."""
_FULL_SWING_SECONDS, _MAX_SWING_GROWTH = 19 * 3600, 3
"""The time that shows a day's whole swing, and the limit on scaling up a shorter window's swing."""
_ROUGHNESS = 0.02
"""The share of the variance of θ that differs from one block to the next."""
_MAX_CONTROL_RATIO = 0.3
"""The variance that the reactances seem to have must be below this share of that of the resistances."""


def line_drops(tableau: Tableau, circuit: Circuit) -> tuple[csr_array, csr_array]:
    """Return the resistances and the reactances of the lines, as forcings [states, rows] for each state."""
    blocks = [
        element.matrix * (element.warms and bool(weight))
        for element, weight in zip(circuit.elements, tableau.service, strict=True)
    ]
    ohms = block_diag([csr_array((tableau.nodes, tableau.nodes)), *blocks], "csr")
    ohms.resize(tableau.states, tableau.rows)
    return csr_array(ohms.real), csr_array(1j * ohms.imag)


def swing_of_a_day(swing: float, seconds: float) -> float:
    """Return the swing that a whole day is likely to have, if a window of `seconds` has shown `swing`."""
    return swing * float(np.clip(_FULL_SWING_SECONDS / seconds, 1, _MAX_SWING_GROWTH))


def time_in_block(samples: int, lead: int = 0) -> Floats:
    """Return [samples] how far each sample lies from the middle of its block, in blocks."""
    return np.asarray(((lead + np.arange(samples)) % BLOCK_SAMPLES - (BLOCK_SAMPLES - 1) / 2) / BLOCK_SAMPLES)


@dataclass(frozen=True)
class TemperatureFit:
    """What the fast changes of each block say of θ."""

    slope: Floats
    """[blocks, 3] The cost's slope in the level of θ, in its rise through the block, and in the control."""
    information: Floats
    """[blocks, 3, 3] The information on the same three unknowns."""
    seconds: Floats
    """[samples] The time of each sample."""
    lead: int
    """How many samples of the first block precede the first sample."""

    @classmethod
    def of(
        cls, whitened: Array, directions: list[Array], place: Floats, seconds: Floats, lead: int = 0
    ) -> "TemperatureFit":
        """Return the sums of each block, from the `whitened` residuals of the fast rows.

        `directions` are what a unit of each of the three unknowns does to the same rows. `place` [rows] is
        each row's position, counted in samples.
        """
        xp, blocks = namespace(whitened), ((lead + place) // BLOCK_SAMPLES).astype(np.int64)

        def by_block(left: Array, right: Array) -> Floats:
            return np.asarray(
                np.bincount(
                    blocks, to_host(xp.vecdot(left, right)), -(-(lead + len(seconds)) // BLOCK_SAMPLES)
                )
            )

        slope = np.array([by_block(direction, whitened) for direction in directions]).T
        information = np.array([[by_block(a, b) for a in directions] for b in directions]).T
        return cls(slope, information, seconds, lead)

    def swing(self) -> float:
        """Return the standard deviation of θ, or 0 if the data show no temperature."""
        covariance: Floats = np.asarray(np.linalg.inv(self.information + np.eye(3)))
        levels = (covariance @ self.slope[..., None])[..., 0]
        variance, sigmas = _lasting_variance(levels[:, 0], covariance[:, 0, 0], self._kernel)
        control = _lasting_variance(levels[:, 2], covariance[:, 2, 2], self._kernel)[0]
        steps = np.mean(np.diff(levels[:, 0]) ** 2 - 4 * covariance[1:, 0, 0]) if len(levels) > 2 else np.inf
        is_smooth = steps < variance and control < _MAX_CONTROL_RATIO * variance
        return (
            float(variance**0.5) if is_smooth and sigmas > _MIN_SIGMAS and variance > _MIN_SWING**2 else 0.0
        )

    def resistance_changes(self, swing: float) -> Floats:
        """Return [samples] the likeliest θ, if its standard deviation is `swing`."""
        (levels, cross), rises = self.information[:, 0, :2].T, self.information[:, 1, 1] + (swing / 4) ** -2
        information, slope = levels - cross**2 / rises, self.slope[:, 0] - cross * self.slope[:, 1] / rises
        prior = swing**2 * (self._kernel + _ROUGHNESS * np.eye(len(slope)) + 1)
        level = np.linalg.solve(np.eye(len(slope)) + prior * information, prior @ slope)
        rise, block = (
            (self.slope[:, 1] - cross * level) / rises,
            (self.lead + np.arange(len(self.seconds))) // BLOCK_SAMPLES,
        )
        return np.asarray(level[block] + rise[block] * time_in_block(len(block), self.lead))

    @property
    def _kernel(self) -> Floats:
        """[blocks, blocks] The correlation of θ between each two blocks."""
        times = self.seconds[np.arange(-self.lead, len(self.seconds), BLOCK_SAMPLES).clip(0)]
        return np.asarray(np.exp(-0.5 * ((times - times[:, None]) / _CORRELATION_SECONDS) ** 2))


def _lasting_variance(levels: Floats, noise: Floats, kernel: Floats) -> tuple[float, float]:
    """Return the variance that neighbouring blocks share, and its distance from zero in sigmas."""
    weight = 1 / (noise + np.median(noise) + np.var(levels) / 100)
    levels = levels - np.average(levels, weights=weight)
    pairs = np.outer(weight, weight) * (kernel - np.eye(len(levels)))
    shared = levels @ pairs @ levels
    chance = np.sqrt(2 * noise @ pairs**2 @ noise) + 1e-300
    return float(shared / (np.sum(pairs * kernel) + 1e-300)), float(shared / chance)
