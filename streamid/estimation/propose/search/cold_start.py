"""First guesses at a radial feeder, from the data alone.

In a tree, the voltage of a bus responds to the current of another through the impedance that their
paths to the source share. So the rows of the impedance matrix differ least between neighbours, and
the minimum spanning tree under the distance between rows is the feeder, or close to it. Regression
gives the rows. It also undoes the correlation between loads, which misleads a tree built on the
voltages themselves; that tree is still offered, as it is the best there is from very few samples.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from streamid.arrays import Floats, Integers, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.propose.search.core import flows
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Posterior
from streamid.estimation.solver.algebra import as_real, pairs, products


def starting_trees(posterior: Posterior, sources: Integers) -> list[Network]:
    """Return the distinct spanning trees under several distances, since each distance has its faults."""
    observations = posterior.observations
    voltage = to_host(observations.potential[:, :-1])
    rows = _impedance_rows(posterior, sources)
    raw = pairs(voltage.T).reshape(observations.buses, -1)
    distances = [pdist(rows, "cityblock"), _distances(rows), _distances(raw)]
    # This distance gives the tree on record, completed from the data.
    penalties = squareform(posterior.prior.line_penalty, checks=False)
    if np.ptp(penalties):
        distances.append(distances[0] + distances[0].max() * (penalties - penalties.min()))
    trees = list(map(spanning_tree, distances))
    distinct = {tree.tobytes(): tree for tree in trees}
    return [_with_admittances(posterior, tree, sources) for tree in distinct.values()]


def _impedance_rows(posterior: Posterior, sources: Integers) -> Floats:
    """Return [buses, 2 loaded buses] the rows of the impedance matrix, by ridge regression.

    The ridge suits coefficients of the size that the prior expects.
    """
    observations = posterior.observations
    device, xp = observations.device, observations.device.xp
    loaded = observations.levels.loaded_buses(sources[:1])
    if not len(loaded):
        return np.zeros((observations.buses, 1))
    # Leaving out the first row centres the samples.
    current = xp.take(observations.current[1:, :], device.put(loaded), axis=1)
    ridge = observations.levels.noise_variance[VOLTAGE].mean() * abs(posterior.prior.typical_line) ** 2
    adjoint = xp.conj(current).T
    normal = products(as_real(current))[0] + device.put(ridge * np.eye(len(loaded), dtype=np.complex128))
    rows = to_host(xp.linalg.solve(normal, adjoint @ observations.potential[1:, :-1])).T
    return pairs(rows).reshape(observations.buses, -1)


def _distances(points: Floats) -> Floats:
    """Return the Euclidean distances between the points as `pdist` does, but from one matrix product."""
    centred = points - points.mean(axis=0)
    sums = centred @ centred.T
    squares = sums.diagonal()[:, None] + sums.diagonal() - 2 * sums
    return np.asarray(np.sqrt(np.abs(squareform(squares, checks=False))))


def spanning_tree(distance: Floats) -> Integers:
    """Return [lines, 2] the ends of the minimum spanning tree's lines. `distance` is as from `pdist`."""
    # SciPy reads a distance under 1e-8 as no edge. Scaling and adding a constant change no tree.
    tree = minimum_spanning_tree(squareform(1 + distance / (distance.max() or 1.0)))
    return np.unique(np.sort(np.column_stack(tree.nonzero()), axis=1), axis=0).astype(np.int64)


def _with_admittances(posterior: Posterior, ends: Integers, sources: Integers) -> Network:
    """Return the tree as a network. Each line's impedance is its drop over its current in the tree."""
    observations, typical = posterior.observations, posterior.prior.typical_line
    tree = Network(observations.buses, ends, np.full(len(ends), typical))
    potential = to_host(observations.potential)
    is_child = tree.tree(int(sources[0]))[1][ends] == ends[:, ::-1]
    child, parent = ends[is_child], ends[~is_child]
    flow = flows(tree, int(sources[0]), to_host(observations.current))[child]
    # Each estimate is shrunk towards the typical line, which decides where the flow is too small to tell.
    ridge = observations.levels.noise_variance[VOLTAGE].mean() * abs(typical) ** 2
    energy, drawn = np.vecdot(flow, flow).real, np.vecdot(flow, potential.T[child] - potential.T[parent])
    return Network(tree.buses, ends, (energy + ridge) / (drawn + ridge / typical))
