"""Peels the radial parts off a tree, and leaves the core in which any loops must lie.

The drop along a line of a lateral is its impedance times the currents beyond it, to within the noise. The
drop along a line on a loop is not. A lateral that fails that test by chance only makes the core larger. A
loop that carries too little to show may lose a bus, which a second try with a wider core puts back.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Complexes, Flags, Integers, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.check.significance import FALSE_ALARM_OF_A_CHOICE
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.network import Network

_MISFIT_RATIO = 1.5
_MIN_CORE_BUSES = 4


class Core(NamedTuple):
    """The buses that are left when the laterals have been peeled off a tree."""

    buses: Integers
    observations: Observations
    """The observations of the core's buses. Each bus's current includes the laterals that hang on the bus."""
    laterals: Network
    """The lines that were peeled off, with the bus indices of the whole feeder."""

    @classmethod
    def of(
        cls, observations: Observations, trees: Iterable[Network], sources: Integers, *, wide: bool = False
    ) -> "Core":
        """Return the smallest core that any of the trees leaves.

        A `wide` core keeps the first bus of each lateral too.
        """
        projected = observations.projected_on_currents()
        tree, is_peeled = max(
            ((candidate, _peeled(projected, candidate, sources)) for candidate in trees),
            key=lambda pair: pair[1].sum(),
        )
        (order, parent), owner = tree.tree(int(sources[0])), np.arange(tree.buses)
        is_peeled = is_peeled & is_peeled[np.maximum(parent, 0)] if wide else is_peeled
        for bus in order[is_peeled[order]]:
            owner[bus] = owner[parent[bus]]
        inner = np.flatnonzero(~is_peeled[tree.ends].any(axis=1))
        return cls(np.flatnonzero(~is_peeled), observations.gathered(owner), tree.without(inner))

    def with_laterals(self, network: Network) -> Network:
        """Return the whole feeder: the laterals, and the lines of a `network` of the core's buses."""
        return self.laterals.plus(self.buses[network.ends[network.lines]], network.admittance[network.lines])


def flows(tree: Network, root: int, current: Complexes) -> Complexes:
    """Return [buses, rows] the current that each bus sends towards the root, for injections [rows, buses]."""
    (order, parent), flow = tree.tree(root), current.T.copy()
    for bus in order[:0:-1]:
        flow[parent[bus]] += flow[bus]
    return flow


def _peeled(rows: Observations, tree: Network, sources: Integers) -> Flags:
    """Return [buses] whether each bus is on a lateral. No bus is if the core would be too small."""
    (order, parent), is_peeled = tree.tree(int(sources[0])), _has_radial_drop(rows, tree, int(sources[0]))
    is_peeled[sources] = False
    for bus in order[:0:-1]:
        is_peeled[parent[bus]] &= is_peeled[bus]
    return np.asarray(is_peeled & (np.count_nonzero(~is_peeled) >= _MIN_CORE_BUSES))


def _has_radial_drop(rows: Observations, tree: Network, root: int) -> Flags:
    """Return [buses] whether each bus's drop to its parent follows the flow that the tree gives it.

    The drop may also follow the parent's voltage, as it does with a sensor's gain or a shunt.
    """
    parent, voltage = np.maximum(tree.tree(root)[1], 0), to_host(rows.voltage).T
    causes = np.stack([flows(tree, root, to_host(rows.current)), voltage[parent]], axis=2)
    # The first row is left out: it holds the means, on which a shunt and a gain act differently.
    upper = np.asarray(np.linalg.qr(np.dstack([causes, voltage - voltage[parent]])[:, 1:], mode="r"))
    volts, amperes = rows.levels.noise_variance[[VOLTAGE, CURRENT]]
    ohms = np.abs(upper[:, 0, 2]) / (np.abs(upper[:, 0, 0]) + 1e-100)
    variance = volts + volts[parent] + ohms**2 * flows(tree, root, amperes[None] + 0j)[:, 0].real
    limit = _MISFIT_RATIO * chdtri(rows.independent_rows, FALSE_ALARM_OF_A_CHOICE)
    return np.asarray(np.abs(upper[:, -1, -1]) ** 2 < limit * variance)
