"""A change of topology that the search may try."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Pair
from streamid.estimation.propose.search.nodal.network import Network

OUT_OF_REACH = 400.0
"""A move that would raise the cost by this much is no rival, and need not be listed."""


@dataclass(frozen=True)
class Move:
    change: float
    """The change in cost, as the quadratic model predicts it."""
    removed: tuple[int, ...] = ()
    """The indices of the branches to remove from the present network."""
    added: tuple[tuple[Pair, complex], ...] = ()
    """The ends and starting admittances of the new branches. A pair that is also removed gets a new value."""

    nudge: Complexes | float = 0.0
    """[branches] The changes of admittance with which the other branches make up for the move."""

    def buses(self, network: Network) -> set[int]:
        return {
            *network.ends[list(self.removed)].ravel().tolist(),
            *(b for ends, _ in self.added for b in ends),
        }

    def lost(self, network: Network) -> list[int]:
        """Return the branches that are removed and not put back."""
        back = {frozenset(ends) for ends, _ in self.added}
        return [branch for branch in self.removed if frozenset(network.ends[branch].tolist()) not in back]


def after(network: Network, moves: Iterable[Move]) -> Network:
    """Return the network after all of the moves."""
    moves = list(moves)
    removed = np.array([branch for move in moves for branch in move.removed], dtype=np.int64)
    added = [branch for move in moves for branch in move.added]
    ends = np.array([ends for ends, _ in added], dtype=np.int64).reshape(-1, 2)
    network = replace(network, admittance=network.admittance + sum(move.nudge for move in moves))
    return network.without(removed).plus(ends, np.array([y for _, y in added], dtype=np.complex128))


class Standing(NamedTuple):
    """How each line of a network stands against the moves that would remove it."""

    lead: Floats
    """[lines] By how much the cost would rise in the best rival network that lacks the line."""
    certainty: Floats
    """[lines] The probability of the line, among this network and its rivals."""

    @classmethod
    def untested(cls, network: Network) -> "Standing":
        return cls(*np.zeros((2, len(network.lines))))


def standing(network: Network, rivals: Iterable[Move]) -> Standing:
    lead, odds = np.full(len(network), np.inf), np.zeros(len(network))
    for move in rivals:
        # A gain that was predicted and did not come true is taken as a tie.
        change = max(move.change, 0.0)
        for branch in move.lost(network):
            lead[branch] = min(lead[branch], change)
            odds[branch] += math.exp(-change / 2)
    return Standing(lead[network.lines], 1 / (1 + odds[network.lines]))
