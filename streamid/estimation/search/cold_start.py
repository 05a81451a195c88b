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
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Posterior
from streamid.estimation.solver.algebra import pairs


def starting_trees(posterior: Posterior, sources: Integers) -> list[Network]:
    """Distinct spanning trees, since each distance errs in its own places."""
    observations = posterior.observations
    voltage = to_host(observations.potential[:, :-1])
    rows = _impedance_rows(posterior, sources)
    raw = pairs(voltage.T).reshape(observations.buses, -1)
    distances = [pdist(rows, "cityblock"), pdist(rows), pdist(raw)]
    # The records' own tree, completed from the data.
    penalties = squareform(posterior.prior.line_penalty, checks=False)
    trees = [
        spanning_tree(d)
        for d in (*distances, distances[0] + distances[0].max() * (penalties - penalties.min()))
    ]
    distinct = {tree.tobytes(): tree for tree in trees}
    return [_with_admittances(posterior, tree, sources) for tree in distinct.values()]


def _impedance_rows(posterior: Posterior, sources: Integers) -> Floats:
    """[buses, 2 loaded buses] By ridge regression, with coefficients of the size that the prior expects."""
    observations = posterior.observations
    device, xp = observations.device, observations.device.xp
    loaded = observations.levels.loaded_buses(sources[:1])
    if not len(loaded):
        return np.zeros((observations.buses, 1))
    # Leaving out the first row centres the samples.
    current = xp.take(observations.current[1:, :], device.put(loaded), axis=1)
    ridge = observations.levels.noise_variance[VOLTAGE].mean() * abs(posterior.prior.typical_line) ** 2
    adjoint = xp.conj(current).T
    normal = adjoint @ current + device.put(ridge * np.eye(len(loaded), dtype=np.complex128))
    rows = to_host(xp.linalg.solve(normal, adjoint @ observations.potential[1:, :-1])).T
    return pairs(rows).reshape(observations.buses, -1)


def spanning_tree(distance: Floats) -> Integers:
    # SciPy reads a distance under 1e-8 as no edge. Scaling and adding a constant change no tree.
    tree = minimum_spanning_tree(squareform(1 + distance / (distance.max() or 1.0)))
    return np.unique(np.sort(np.column_stack(tree.nonzero()), axis=1), axis=0).astype(np.int64)


def _with_admittances(posterior: Posterior, ends: Integers, sources: Integers) -> Network:
    """Start each line at its drop over the current that the tree sends through it."""
    observations, typical = posterior.observations, posterior.prior.typical_line
    device, xp = observations.device, observations.device.xp
    tree = Network(observations.buses, ends, np.full(len(ends), typical))
    # Kirchhoff's current law, at every bus but the source, gives the flows.
    others = np.delete(np.arange(tree.buses), sources[0])
    to_flows = np.zeros((tree.buses, len(ends)), dtype=np.complex128)
    to_flows[others] = np.linalg.inv(tree.incidence[others]).T
    flow = observations.current @ device.put(to_flows)
    drop = observations.potential @ device.put(tree.incidence.astype(np.complex128))

    # Shrunk towards the typical line, which decides where the flow is too small to.
    doubt = observations.levels.noise_variance[VOLTAGE].mean() * abs(typical) ** 2
    energy = to_host(xp.sum(xp.abs(flow) ** 2, axis=0)) + doubt
    return Network(
        tree.buses, ends, energy / (to_host(xp.sum(xp.conj(flow) * drop, axis=0)) + doubt / typical)
    )
