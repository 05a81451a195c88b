"""What is believed of the impedances and the gains before any data.

The values are those of the skeleton's chains, and then the error of each channel's gain. They are complex,
and a covariance is over the real and the imaginary part of each in turn. An element on record is most likely
wrong in its length, then in its conductor, and least in how its conductors hang. Neighbours tend to be wrong
alike. A chain's error is the sum of its members', so what the data say of it can be shared out again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array

from streamid.arrays import Complexes, Floats
from streamid.circuit.elements import THREE_PHASES, Line, Transformer
from streamid.circuit.skeleton import Skeleton
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.few_meters.response import Channel
from streamid.estimation.metering.gains import SIGMA_OF_CLASS, USUAL_CLASS

LENGTH_SIGMA = 0.22
_ON_RECORD, _UNKNOWN = (LENGTH_SIGMA, 0.09, 0.12, 0.06), (1.0, 0.5, 0.4, 0.1)
"""Sigmas, as shares: of an element's length, of its resistance or reactance alone, of its zero sequence, and
of each way in which its conductors may differ."""
_ALIKE = 0.6
"""Of an element's own error: that which it shares with its chain."""
_RATIO = np.array([0.02, 0.003])
"""Of a ratio's size and angle, around those that the voltages' levels show."""
_BEST_CLASS = 0.002


def classes_of(config: Config) -> Floats:
    """[2, meters] As stated, or else the usual one, since few meters cannot learn it."""
    return np.asarray(np.nan_to_num(Channels.of(config).transformer_class, nan=USUAL_CLASS))


@dataclass(frozen=True, eq=False)
class Prior:
    skeleton: Skeleton
    classes: Floats
    """[2, meters]"""
    tolerance: float | None
    """That of the records, if there are any."""

    @cached_property
    def first_gain(self) -> int:
        return int(self.skeleton.circuit.offsets[-1])

    @cached_property
    def mean(self) -> Complexes:
        return np.pad(self.skeleton.circuit.values, (0, 3 * self.classes.size))

    def gain_of(self, channel: Channel) -> int:
        return self.first_gain + 6 * channel.site.meter + 3 * channel.kind + THREE_PHASES.index(channel.phase)

    def parts_of(self, chain: int) -> slice:
        """Among the real parameters: those of its impedance."""
        first = 2 * int(self.skeleton.circuit.offsets[chain])
        return slice(first, first + 2 * len(self.skeleton.circuit.elements[chain].modes))

    def root(self, widening: Floats, clocks: Floats) -> csr_array:
        """Of the covariance, with each chain widened by its factor, and with these sigmas of the clocks."""
        blocks = []
        for line, root, factor in zip(self.skeleton.circuit.elements, self.roots, widening, strict=True):
            blocks.append(factor * root)
            if isinstance(line, Transformer):
                blocks.append(np.diag(np.outer(np.abs(line.turns), _RATIO).ravel()))
        for classes, clock in zip(self.classes.T, clocks, strict=True):
            sigma = np.repeat(np.maximum(classes, _BEST_CLASS)[:, None] * SIGMA_OF_CLASS, 3, axis=0).ravel()
            turn = np.tile([0, clock], 6)
            blocks.append(np.linalg.cholesky(np.diag(sigma**2) + np.outer(turn, turn)))
        return csr_array(block_diag(blocks))

    @cached_property
    def roots(self) -> list[Floats]:
        """[parts, parts] Of the covariance of each chain's impedance."""
        covariances = (self.with_chain(k).sum(axis=0) for k in range(len(self.skeleton.chains)))
        return [np.linalg.cholesky(own + 1e-12 * np.trace(own) * np.eye(len(own))) for own in covariances]

    def with_chain(self, chain: int) -> Floats:
        """[members, parts, parts] The covariance of each member's impedance with the chain's."""
        own = _errors(
            [self.skeleton.whole.branches[k] for k in self.skeleton.chains[chain].members], self.tolerance
        )
        return np.asarray(own @ (own + _ALIKE**2 * own.sum(axis=0)).mT)


def covariances(alike: Sequence[Line], tolerance: float | None) -> Floats:
    """[elements, parts, parts] Of each one's impedance, for elements with as many phases."""
    own = _errors(alike, tolerance)
    return np.asarray((1 + _ALIKE**2) * own @ own.mT)


def _errors(alike: Sequence[Line], tolerance: float | None) -> Floats:
    """[elements, parts, causes] What one sigma of each cause does to each element."""
    length, conductor, zero, asymmetry = _UNKNOWN if tolerance is None else _ON_RECORD
    length = max(length, tolerance or 0)
    modes = np.array([element.modes for element in alike], dtype=np.complex128)
    scaled = np.stack([length * modes, conductor * modes.real, 1j * conductor * modes.imag], axis=1)
    size = (np.abs(modes[:, :1]) + 1e-9) * np.full(modes.shape, asymmetry)
    size[:, 1:2] += zero * np.abs(modes[:, 1:2])
    each = np.repeat(size, 2, axis=1)[:, None] * np.eye(2 * modes.shape[1])
    return np.concatenate([scaled.view(np.float64).mT, each], axis=2)
