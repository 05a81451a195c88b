"""Instrument transformers and PMUs in working order: their errors of ratio and phase, and their noise."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid_sim.wander import autoregressive

_PHASE_LIMIT = np.array([0.012, 0.018])
"""Radians for class 1, of voltage and of current."""
_FIELD_NOISE = np.array([2.5e-5, 9e-5, 5e-4, 2e-3])
"""As public recordings show it. A current's 2e-3 is of nominal, a quarter of the rating."""
_KNEE = 0.05
"""Of the rating. Below it, a current transformer's core takes a growing share of the current."""


@dataclass(frozen=True)
class Instruments:
    transformer_class: float = 0.0
    """Each channel's ratio and phase error is uniform within its limits."""
    load_dependent: bool = False
    """A current transformer's errors then double towards no load, as its class allows."""
    spread: tuple[float, float] = (1.0, 1.0)
    """Each bus's noise is multiplied by a factor from this range."""
    correlation: float = 0.0
    """Of the noise, from one frame to the next."""
    field_noise: bool = False
    """In place of the simulation's one figure."""
    clock_offset: float = 0.0
    clock_jitter: float = 0.0
    """Sigmas in radians: of each PMU's own constant error, and of a new one in each row."""
    poor_clocks: float = 1.0
    """The share of the PMUs whose clocks have those errors. They are chosen at random."""

    def has_poor_clock(self, seed: int, buses: int) -> Flags:
        """[buses] Whether each PMU's clock errs."""
        count = round(self.poor_clocks * buses) * bool(self.clock_offset or self.clock_jitter)
        return np.asarray(np.random.default_rng([seed, 13]).permutation(buses) < count)

    def clock_errors(self, seed: int, first_second: int, rows: int, buses: int) -> Floats:
        """[rows, buses] Radians."""
        offset = np.random.default_rng([seed, 11]).normal(0, self.clock_offset, buses)
        jitter = np.random.default_rng([seed, 12, first_second]).normal(0, self.clock_jitter, (rows, buses))
        return (offset + jitter) * self.has_poor_clock(seed, buses)

    def gains(self, seed: int, buses: int, phases: int) -> Complexes:
        """[2, buses, phases] What is measured over what is true, of voltages and of currents."""
        ratio, phase = np.random.default_rng([seed, 6]).uniform(-1, 1, (2, 2, buses, phases))
        limit = self.transformer_class
        return np.asarray(
            (1 + limit / 100 * ratio) * np.exp(1j * limit * _PHASE_LIMIT[:, None, None] * phase)
        )

    def current_gain(self, gain: Complexes, share_of_rating: Floats) -> Complexes:
        return 1 + (gain - 1) * (1 + _KNEE / (_KNEE + share_of_rating)) if self.load_dependent else gain

    def sigma(self, seed: int, buses: int, noise: float) -> Floats:
        """[buses, 4] Of one frame: magnitudes as shares of the rating, and angles in radians."""
        factor = np.random.default_rng([seed, 7]).uniform(*self.spread, (buses, 1))
        return np.asarray(factor * (_FIELD_NOISE if self.field_noise else np.full(4, noise)))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], frames: int) -> Floats:
        """Noise of unit variance a frame, for rows that are each the mean of that many."""
        white, keep = rng.standard_normal(shape), self.correlation
        if frames > 1:
            lags = np.arange(1, frames)
            return np.asarray(white * np.sqrt((1 + 2 * np.sum((1 - lags / frames) * keep**lags)) / frames))
        if not keep:
            return white
        return autoregressive(white, keep, rng.standard_normal(shape[1:]))
