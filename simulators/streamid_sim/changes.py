"""Variations on any feeder: closed ties, more sources, and three phases."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from streamid.errors import InputError
from streamid_sim.feeder import Feeder

_TIE_SPAN = 4  # lines between the ends of a tie, at least
_UNTRANSPOSED = np.array([[0, 1.08, 0.88], [1.08, 0, 1.04], [0.88, 1.04, 0]])
"""Mutual reactances over their mean, for three wires in a row."""


def _hops(feeder: Feeder) -> np.ndarray:
    return np.asarray(shortest_path(feeder.admittance != 0, unweighted=True))


def with_ties(feeder: Feeder, count: int, seed: int) -> Feeder:
    """Each tie closes a loop between random buses, and is like one of the feeder's lines, but longer."""
    rng = np.random.default_rng([seed, 3])
    impedances = list(feeder.lines.values())
    for _ in range(count):
        if not len(far := np.argwhere(_hops(feeder) >= _TIE_SPAN)):
            raise InputError(f"{feeder.name}: the feeder is too small for {count} more loops")
        ends = np.zeros(len(feeder.buses))
        ends[rng.choice(far)] = 1, -1
        tie = np.outer(ends, ends) / (rng.choice(impedances) * rng.uniform(1, 4))
        feeder = replace(feeder, admittance=feeder.admittance + tie)
    return feeder


def with_sources(feeder: Feeder, count: int) -> Feeder:
    """Also fed at the buses that are farthest from a source, until it has that many."""
    if count - len(feeder.sources) >= np.count_nonzero(feeder.demand):
        raise InputError(f"{feeder.name}: the feeder is too small for {count} sources")
    while len(feeder.sources) < count:
        bus = _hops(feeder)[feeder.sources].min(axis=0).argmax()
        feeder = replace(
            feeder,
            demand=np.where(np.arange(len(feeder.buses)) == bus, 0, feeder.demand),
            sources=np.append(feeder.sources, bus),
            source_voltage=np.append(feeder.source_voltage, feeder.source_voltage[0]),
        )
    return feeder


def with_three_phases(feeder: Feeder, seed: int, *, transposed: bool = True) -> Feeder:
    """Each line gets a zero-sequence R and X of two to four times its own, as a return by earth gives."""
    rng, size = np.random.default_rng([seed, 4]), len(feeder.buses)
    shunts = np.diag(feeder.admittance.sum(axis=1))
    zero, phases = shunts.copy(), np.kron(shunts, np.eye(3))
    for (a, b), positive in feeder.lines.items():
        ends = np.zeros(size)
        ends[[a, b]] = 1, -1
        ohms = rng.uniform(2, 4) * positive.real + 1j * rng.uniform(2, 4) * positive.imag
        mutual = (ohms - positive) / 3
        spacing = 1 - np.eye(3) if transposed else _UNTRANSPOSED
        matrix = (positive + mutual) * np.eye(3) + mutual.real * (1 - np.eye(3)) + 1j * mutual.imag * spacing
        zero += np.outer(ends, ends) / ohms
        phases += np.kron(np.outer(ends, ends), np.linalg.inv(matrix))
    return replace(feeder, zero_admittance=zero, phase_admittance=phases)
