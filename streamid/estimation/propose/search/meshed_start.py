"""A first guess at a network with loops, which a greedy search from a tree would not reach.

J is the weighted sum of the squared residuals, and C is their covariance, as in `nodal/likelihood.py`. With C
held fixed and the voltages taken as measured, J is quadratic in the admittances. With g ≥ 0 and b ≤ 0 as
well, fitting all pairs at once is a non-negative least-squares problem, whose solution is sparse. It is
solved over a growing set of the most promising pairs, and again with the C that results. The noise in the
voltages would bias it, so the data are first projected on the currents, which serve as instruments, and the
slope is corrected for the noise that is left.

Around a bus without load, a star and its equivalent mesh fit alike, and no solution stands out. So the
problem is solved for the loaded buses alone, and `junctions` puts the other buses back.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Floats, Integers, to_host
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.cold_start import starting_trees
from streamid.estimation.propose.search.junctions import with_junctions
from streamid.estimation.propose.search.nodal.directions import Branches
from streamid.estimation.propose.search.nodal.likelihood import LeastSquares
from streamid.estimation.propose.search.nodal.network import Network, kron_reduced, shunt_ends
from streamid.estimation.propose.search.nodal.posterior import Posterior
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.estimation.solver.algebra import complexes, diagonal_blocks, form, invert, invert_blocks, solve
from streamid.estimation.solver.budget import is_overdrawn
from streamid.estimation.solver.non_negative import non_negative

_REWEIGHTINGS = 4
_MAX_GROWTH_ROUNDS = 12
_SIGNS = np.array([1.0, -1.0])


def starting_mesh(observations: Observations, sources: Integers) -> Network:
    """Return a first guess at a network with loops. It has a shunt at every bus."""
    loaded = _loaded_buses(observations, sources)
    reduced = _convex_fit(observations.among(loaded), np.searchsorted(loaded, sources))
    return _expanded(observations, loaded, reduced)


def untangled(observations: Observations, network: Network, sources: Integers) -> Network | None:
    """Return the network with the lines around its unloaded buses built afresh, or None if unchanged.

    A search can leave a mesh in place of a star.
    """
    loaded = _loaded_buses(observations, sources)
    if np.isin(network.ends[network.on_loop], loaded).all():
        return None
    reduced = Network.of_matrix(kron_reduced(network.without(network.shunts).matrix(), loaded))
    rounding = np.abs(reduced.admittance) < 1e-9 * abs(_typical_admittance(network))
    stars = _expanded(observations, loaded, reduced.without(np.flatnonzero(rounding)))
    return None if np.array_equal(stars.joined, network.joined) else stars


def _loaded_buses(observations: Observations, sources: Integers) -> Integers:
    """Return the sources and the buses whose currents vary, or all buses if those are fewer than three."""
    loaded = np.union1d(np.flatnonzero(observations.levels.varies), sources)
    return loaded if len(loaded) >= 3 else np.arange(observations.buses)


def _expanded(observations: Observations, loaded: Integers, reduced: Network) -> Network:
    """Return the network of all buses, given the `reduced` network of the loaded buses."""
    projected = observations.projected_on_currents()
    lines = with_junctions(projected, loaded, reduced)
    return linear_fit(
        projected, Network(observations.buses, lines, np.full(len(lines), _typical_admittance(reduced)))
    )


def linear_fit(projected: Observations, network: Network) -> Network:
    """Return the network's lines refitted, with a shunt at every bus.

    The result depends little on the start.
    """
    for _ in range(_REWEIGHTINGS):
        network = _Quadratic(projected, network).free(network.ends[network.lines])
    return network


def _convex_fit(observations: Observations, sources: Integers) -> Network:
    tree = starting_trees(Posterior(observations, Prior.vague(observations.levels)), sources)[0]
    # The tree says little more than how large the lines are, and wild values would distort C.
    network = replace(tree, admittance=np.full(len(tree), _typical_admittance(tree)))
    projected = observations.projected_on_currents()
    for _ in range(_REWEIGHTINGS):
        model = _Quadratic(projected, network)
        network = _reconnected(_grown(model), network)
        if is_overdrawn():
            break
    return model.pruned(network)


def _typical_admittance(network: Network) -> complex:
    return complex(np.median(np.abs(network.admittance[network.lines])) * np.exp(-0.25j * np.pi))


class _Quadratic:
    """The cost with C held at one network's value. The shunts may have any sign, and are profiled out."""

    def __init__(self, observations: Observations, start: Network) -> None:
        self.start, self._penalty = start, Prior.vague(observations.levels).penalty
        self._device = observations.device
        self._likelihood = LeastSquares(observations, start)
        self._shunts = shunt_ends(np.arange(start.buses), start.buses)
        shunt_information = (
            self._information(self._shunts, self._shunts)
            + np.eye(2 * start.buses) / observations.levels.total_shunt**2
        )
        self._shunt_covariance = invert(shunt_information)
        self._zero_network = replace(start, admittance=0 * start.admittance)
        self._shunt_slope = self._slope(self._shunts, self._zero_network)

    def _information(self, left: Integers, right: Integers) -> Floats:
        return to_host(
            self._likelihood.information(Branches(left, self._device), Branches(right, self._device))
        )

    def _slope(self, ends: Integers, at: Network) -> Floats:
        return to_host(self._likelihood.slope_at(Branches(ends, self._device), at))

    def _profiled(self, lines: Integers) -> tuple[Floats, Floats]:
        cross = self._information(lines, self._shunts)
        response = cross @ self._shunt_covariance
        information = self._information(lines, lines) - response @ cross.T
        return information, self._slope(lines, self._zero_network) - response @ self._shunt_slope

    def _network(self, lines: Integers, values: Floats) -> Network:
        left = self._shunt_slope - values @ self._information(lines, self._shunts)
        bare = Network(self.start.buses, lines, complexes(values))
        return bare.plus(self._shunts, complexes(self._shunt_covariance @ left))

    def promise(self, lines: Integers, at: Network) -> Floats:
        """Return [lines] by how much each new line would lower the cost, with the other branches held."""
        pull = np.maximum(self._slope(lines, at).reshape(-1, 2) * _SIGNS, 0)
        curvature = to_host(self._likelihood.diagonal_information(Branches(lines, self._device)))[:, 0, 0]
        return np.asarray(np.sum(pull**2, axis=1) / np.maximum(curvature, 1e-300))

    def best(self, lines: Integers, likely: int) -> Network:
        """Return the best network of these lines under g ≥ 0 and b ≤ 0.

        Lines that come out as zero are left out. The first `likely` lines are expected to stay, and the
        solver starts from them.
        """
        information, slope = self._profiled(lines)
        signs = np.tile(_SIGNS, len(lines))
        network = self._network(
            lines, signs * non_negative(information * np.outer(signs, signs), slope * signs, 2 * likely)
        )
        return network.without(np.flatnonzero(network.is_line & (network.admittance == 0)))

    def free(self, lines: Integers) -> Network:
        """Return the best network of all these lines, with admittances of any sign."""
        return self._network(lines, solve(*self._profiled(lines)))

    def pruned(self, network: Network) -> Network:
        """Return the network without its insignificant lines.

        They are removed by backward elimination, which never cuts the network in two.
        """
        network = network.without(network.shunts)
        information, slope = self._profiled(network.ends)
        covariance = invert(information)
        values = covariance @ slope
        while True:
            precision = invert_blocks(diagonal_blocks(covariance))
            wald = form(values.reshape(-1, 2), precision, values.reshape(-1, 2))
            weakest = int(np.where(network.on_loop, wald, np.inf).argmin())
            if not (network.on_loop[weakest] and wald[weakest] < self._penalty):
                return self._network(network.ends, values)
            indices = np.arange(2 * weakest, 2 * weakest + 2)
            coupling = np.delete(covariance[:, indices], indices, axis=0)
            values = np.delete(values, indices) - coupling @ precision[weakest] @ values[indices]
            covariance = np.delete(np.delete(covariance, indices, 0), indices, 1)
            covariance -= coupling @ precision[weakest] @ coupling.T
            network = network.without(np.array([weakest]))


def _grown(model: _Quadratic) -> Network:
    """Return the best network over a set of lines to which each round adds the most promising pairs."""
    network = model.best(model.start.ends[model.start.lines], len(model.start.lines))
    for _ in range(_MAX_GROWTH_ROUNDS):
        absent = np.argwhere(np.triu(~network.joined, 1))
        promise = model.promise(absent, network)
        chosen = np.argsort(-promise)[: min(network.buses, np.count_nonzero(promise))]
        lines, before = np.concatenate([network.ends[network.lines], absent[chosen]]), network
        network = model.best(lines, len(network.lines))
        if np.array_equal(network.joined, before.joined) or is_overdrawn():
            break
    return network


def _reconnected(network: Network, before: Network) -> Network:
    """Return the network with as many lines of the network `before` as are needed to connect its parts."""
    for line in before.lines:
        if network.is_connected:
            break
        a, b = before.ends[line]
        if b not in network.tree(a)[0]:
            network = network.plus(before.ends[[line]], before.admittance[[line]])
    return network
