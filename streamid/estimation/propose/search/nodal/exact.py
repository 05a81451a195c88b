"""The likelihood with each sample's own covariance, as the paper has it: J = Σ rᵀ C(t)⁻¹ r.

Whitened by the pooled C, each C(t) differs from the identity in a few directions only. So conjugate gradients
solve for all samples together in some tens of steps, and no C(t) is factorised. The value, the slope and the
denoised voltages are exact. The information takes the mean of C(t)⁻¹ over some of the samples, which changes
the path to the minimum and not the minimum.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from streamid.arrays import Array, namespace
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.nodal.likelihood import Likelihood, with_ground
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import as_complex, real_form

_TOLERANCE = 1e-16
"""The iteration ends when each squared residual is at most this share of its value at the start."""
_SAMPLES_INVERTED = 300


class ExactLikelihood(Likelihood):
    def __init__(self, observations: Observations, network: Network) -> None:
        super().__init__(observations, network)
        roots = observations.noise.by_row
        assert roots is not None
        through = observations.device.put(real_form(network.matrix())) @ self._whitener
        self._sources = ((roots[:, 0, ...], through), (roots[:, 1, ...], self._whitener))
        """For voltages and then currents: each row's root of the noise, and its map to whitened residuals."""
        self._solved = _conjugate_gradients(
            lambda rows: sum(_covariance_times(root, rows @ way.T) @ way for root, way in self._sources),
            self.whitened,
        )
        self.value = float(observations.device.xp.sum(self.whitened * self._solved))

    @cached_property
    def weighted(self) -> Array:
        return self._solved @ self._whitener.T

    @cached_property
    def _weight_root(self) -> Array:
        xp, count = self.observations.device.xp, self.whitened.shape[0]
        chosen = np.unique(np.linspace(0, count - 1, _SAMPLES_INVERTED).astype(int)).tolist()
        roots = (
            xp.concat([_root_times(root[row, ...], way) for root, way in self._sources]) for row in chosen
        )
        mean: Array = sum(xp.linalg.inv(root.T @ root) for root in roots) / len(chosen)
        return self._whitener @ xp.linalg.cholesky((mean + mean.T) / 2)

    @cached_property
    def denoised(self) -> Array:
        root, way = self._sources[0]
        return self.observations.potential + with_ground(
            as_complex(_covariance_times(root, self._solved @ way.T))
        )


def _root_times(root: Array, matrix: Array) -> Array:
    """Return U M, where U is the root of one row's covariance."""
    a, b, c = (root[k, :, None] for k in range(3))
    upper, lower = matrix[: root.shape[1], :], matrix[root.shape[1] :, :]
    return namespace(matrix).concat([a * upper + b * lower, c * lower])


def _covariance_times(roots: Array, rows: Array) -> Array:
    """Return Uᵀ U x for each row x, where U is the root of that row's covariance."""
    a, b, c = (roots[:, k, :] for k in range(3))
    real, imaginary = rows[:, : roots.shape[2]], rows[:, roots.shape[2] :]
    first = a * real + b * imaginary
    return namespace(rows).concat([a * first, b * first + c * c * imaginary], axis=1)


def _conjugate_gradients(times: Callable[[Array], Array], target: Array) -> Array:
    """Solve a separate linear system in each row of `target`. `times` multiplies each row by its matrix."""
    xp = namespace(target)
    solution, residual, direction = xp.zeros_like(target), target, target
    first = squares = xp.vecdot(target, target)[:, None]
    for _ in range(10 * target.shape[1]):
        if xp.all(squares <= _TOLERANCE * first):
            break
        product = times(direction)
        length = squares / (xp.vecdot(direction, product)[:, None] + 1e-300)
        solution, residual = solution + length * direction, residual - length * product
        before, squares = squares, xp.vecdot(residual, residual)[:, None]
        direction = residual + squares / (before + 1e-300) * direction
    return solution
