"""What the PMUs make of a feeder's true phasors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.ingest.frames import Rows
from streamid_sim.instruments import Instruments


class Phasors(NamedTuple):
    """The truth at some instants."""

    time: Floats
    voltage: Complexes
    """[instants, metered buses, phases]"""
    current: Complexes
    turn: Floats
    """The angle that all phasors have gained through the frequency being off nominal."""


@dataclass(frozen=True)
class Pmus:
    instruments: Instruments
    seed: int
    noise: float
    """Of one frame: on magnitudes as a share of the rating, and on angles in radians."""
    phases: int
    volts: Floats | float
    amperes: Floats
    """[buses] The ratings."""

    @cached_property
    def gains(self) -> Complexes:
        """[2, buses, phases]"""
        return self.instruments.gains(self.seed, len(self.amperes), self.phases)

    def tables(self, names: Sequence[str]) -> dict[str, Any]:
        """What their owner would put in the configuration."""
        known = not self.instruments.field_noise and self.instruments.spread == (1, 1)
        sensor = {"magnitude_sigma": self.noise, "angle_sigma": self.noise} if known else {}
        sensor["transformer_class"] = self.instruments.transformer_class
        return {
            "sensors": {"voltage": dict(sensor), "current": dict(sensor)},
            "bus": [
                {"name": name, "rated_current": rating}
                for name, rating in zip(names, self.amperes.tolist(), strict=True)
            ],
        }

    def read(self, truth: Phasors, frames: int, rng: np.random.Generator) -> Rows:
        """Through the transformers, and then with the noise of a mean of that many frames."""
        instruments, rating = self.instruments, self.amperes
        gain = instruments.current_gain(self.gains[1], np.abs(truth.current) / rating[:, None])
        weight = np.full(len(truth.time), frames * 1.0)
        rows = Rows.of_phasors(truth.time, self.gains[0] * truth.voltage, gain * truth.current, weight)
        polar = rows.polar
        idle = polar[..., 2::4] == 0
        polar[..., 3::4][idle] = rng.uniform(-np.pi, np.pi, np.count_nonzero(idle))

        sigma = instruments.sigma(self.seed, len(rating), self.noise)
        sigma[:, 0] *= self.volts
        sigma[:, 2] *= rating
        polar += np.tile(sigma, self.phases) * instruments.draw(rng, polar.shape, frames)

        magnitude, angle = polar[..., 0::2], polar[..., 1::2]
        angle += truth.turn[:, None, None] + np.pi * (magnitude < 0)
        if instruments.clock_offset or instruments.clock_jitter:
            angle += instruments.clock_errors(self.seed, int(truth.time[0]), *angle.shape[:2])[..., None]
        angle -= 2 * np.pi * np.round(angle / (2 * np.pi))
        np.abs(magnitude, out=magnitude)
        return rows
