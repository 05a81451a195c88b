"""The meters as the fit of a circuit knows them: what each channel reads, and through which errors.

A channel reads scale · (1 + its transformer's error + its clock's) of the truth. The errors are complex
parameters. A clock's is the same in all channels of its meter, and is what the predicted angle lacks.

A tap that moves would make the circuit another from one sample to the next. So its element keeps one ratio,
and what the tap has added to its voltage and to its current are two more channels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.estimation.metering.gains import SIGMA_OF_CLASS

_CLOCK_SIGMA = 2e-5, 0.03
"""Of magnitude and of angle. Frames that jitter have a shorter mean, and a turn is taken as straight."""
_TAP_SIGMA = (0.05, 0.005), (0.05, 0.05)
"""A tap's channels are worked out from a fit, and must not hold the next one to the scale of that."""


class Tap(NamedTuple):
    element: int
    conductor: int
    sigma: float
    """Of the parameter that it has beside its channels' errors: the slope of the impedance in the ratio."""
    ohms: complex = 0
    """A guess at that slope."""
    turn: float = 0.0
    """A guess at the phase error of its voltage channel. In an open delta, two sensors' gains mix in that."""


@dataclass(frozen=True)
class Metering:
    """Of injection meters, at the first buses of a circuit.

    Channels are the voltages and then the currents. Each half has the nodes, phase by phase, and the taps.
    """

    scale: Complexes
    """[2, phases, meters]"""
    classes: Floats
    """[2, meters] Of the transformers; 0 for an ideal one."""
    unsure_class: Flags
    """[2, meters] Where it is still to be learned, and stands as 1."""
    own_clocks: Flags
    """[meters]"""
    sources: Integers
    guess: Complexes
    """[2, phases, meters] Of 1 + the errors."""
    present: Flags
    """[phases, meters] The nodes."""
    taps: tuple[Tap, ...] = ()
    idle: Flags | None = None
    """[phases, meters] Where a current is only noise. It counts as exactly zero, and has no gain."""

    @property
    def carrying(self) -> Flags:
        """[phases, meters]"""
        return self.present if self.idle is None else self.present & ~self.idle

    @cached_property
    def channels(self) -> Integers:
        """[2, nodes + taps]"""
        return np.arange(2 * (np.count_nonzero(self.present) + len(self.taps))).reshape(2, -1)

    @cached_property
    def places(self) -> Integers:
        """[2, phases, meters] Each node's channel, or −1."""
        places = np.full(self.scale.shape, -1)
        places[:, self.present] = self.channels[:, : np.count_nonzero(self.present)]
        return places

    def channels_at(self, chosen: Flags | None) -> Integers:
        """Those of these voltage and current sensors [2, meters], in all their phases."""
        return self.places[self.present & (False if chosen is None else chosen[:, None]) & (self.places >= 0)]

    @property
    def of_taps(self) -> Integers:
        """[2, taps] Their channels."""
        return self.channels[:, np.count_nonzero(self.present) :]

    @property
    def meters(self) -> int:
        return int(self.scale.shape[2])

    @cached_property
    def erring(self) -> Integers:
        """Where in `places` the transformers have an error. Theirs are the first parameters."""
        return np.flatnonzero((self.classes[:, None] > 0) & np.stack([self.present, self.carrying]))

    @cached_property
    def sharing(self) -> csr_array:
        """[channels, errors] 1 where a channel has that error."""
        channels, clocks = self.channels.reshape(-1, 1), self.places[..., self.own_clocks]
        of_clocks = np.any(channels[..., None, None] == clocks, axis=(1, 2))
        of_gains, of_taps = (channels == own.ravel() for own in (self.places.flat[self.erring], self.of_taps))
        return csr_array(
            np.hstack([of_gains, of_clocks, of_taps, np.zeros((len(channels), len(self.taps)))]),
            dtype=np.float64,
        )

    @property
    def sigma(self) -> Floats:
        """[errors, 2] Before the data."""
        by_channel = self.classes[:, None, :, None] * SIGMA_OF_CLASS[:, None, None]
        of_transformers = np.broadcast_to(by_channel, (*self.scale.shape, 2)).reshape(-1, 2)[self.erring]
        of_taps = (
            np.repeat(_TAP_SIGMA, len(self.taps), axis=0),
            np.outer([tap.sigma for tap in self.taps], [1, 1]),
        )
        of_clocks = np.outer(np.ones(self.own_clocks.sum()), _CLOCK_SIGMA)
        return np.vstack([of_transformers, of_clocks, *of_taps])

    @property
    def start(self) -> Complexes:
        """[errors]"""
        clocks = 1j * np.angle(self.guess.sum(axis=(0, 1))) * self.own_clocks
        gains = (self.guess - 1 - clocks).ravel()[self.erring]
        of_taps = np.array([(1j * tap.turn, 0, tap.ohms) for tap in self.taps])
        return np.concatenate([gains, clocks[self.own_clocks], of_taps.T.ravel()])

    def unsure_errors(self, kind: int) -> Integers:
        """Those of the voltage or current transformers whose class is to be learned."""
        unsure = self.unsure_class & (np.arange(2) == kind)[:, None]
        return np.flatnonzero(np.broadcast_to(unsure[:, None], self.scale.shape).ravel()[self.erring])
