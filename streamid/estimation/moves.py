"""A change of topology that the search may try."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamid.estimation.network import Network

Pair = tuple[int, int]


@dataclass(frozen=True)
class Move:
    change: float
    """In the cost, as the quadratic model predicts it."""
    removed: tuple[int, ...] = ()
    """Branches of the present network."""
    added: tuple[tuple[Pair, complex], ...] = ()
    """Branches, with the admittances to start them at. A pair that is also removed gets a new value."""

    def buses(self, network: Network) -> set[int]:
        return {
            *network.ends[list(self.removed)].ravel().tolist(),
            *(b for ends, _ in self.added for b in ends),
        }

    def lost(self, network: Network) -> list[int]:
        """The branches that are removed and not put back."""
        back = {frozenset(ends) for ends, _ in self.added}
        return [branch for branch in self.removed if frozenset(network.ends[branch].tolist()) not in back]


def after(network: Network, moves: Iterable[Move]) -> Network:
    moves = list(moves)
    removed = np.array([branch for move in moves for branch in move.removed], dtype=np.int64)
    added = [branch for move in moves for branch in move.added]
    ends = np.array([ends for ends, _ in added], dtype=np.int64).reshape(-1, 2)
    return network.without(removed).plus(ends, np.array([y for _, y in added], dtype=np.complex128))
