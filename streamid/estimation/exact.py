"""The likelihood with each sample's own covariance, as the paper has it: J = Σ rᵀ C(t)⁻¹ r.

It takes a factorisation for each sample. The value, the slope and the denoised voltages are exact. The
information takes the mean of the C(t)⁻¹, which changes the path to the minimum and not the minimum.
"""

from functools import cached_property

from streamid.arrays import Array, namespace
from streamid.estimation.algebra import as_complex, real_form
from streamid.estimation.likelihood import Likelihood, with_ground
from streamid.estimation.network import Network
from streamid.estimation.observations import Observations

_ENTRIES_AT_ONCE = 500_000


class ExactLikelihood(Likelihood):
    def __init__(self, observations: Observations, network: Network) -> None:
        super().__init__(observations, network)
        xp, roots = observations.device.xp, observations.noise.by_row
        assert roots is not None
        self._voltage_roots = roots[:, 0, ...]
        self._admittance = observations.device.put(real_form(network.matrix()))
        # Whitened by the pooled C, each sample's own is near the identity, and safe to form.
        through, count = self._admittance @ self._whitener, roots.shape[0]
        size, solved = _ENTRIES_AT_ONCE // through.shape[0] ** 2 + 1, []
        self._mean_inverse = xp.zeros_like(through)
        for first in range(0, count, size):
            rows = slice(first, min(first + size, count))
            parts = [_times(roots[rows, 0, ...], through), _times(roots[rows, 1, ...], self._whitener)]
            root = xp.concat(parts, axis=1)
            inverse = xp.linalg.inv(xp.matrix_transpose(root) @ root)
            solved.append((inverse @ self.whitened[rows, :, None])[..., 0])
            self._mean_inverse += xp.sum(inverse, axis=0) / count
        self._solved = xp.concat(solved, axis=0)
        self.value = float(xp.sum(self.whitened * self._solved))

    @cached_property
    def weighted(self) -> Array:
        return self._solved @ self._whitener.T

    @cached_property
    def _precision(self) -> Array:
        return self._whitener @ self._mean_inverse @ self._whitener.T

    @cached_property
    def denoised(self) -> Array:
        xp, pulled = self.observations.device.xp, as_complex(self.weighted @ self._admittance.T)
        a, b, c = (self._voltage_roots[:, k, :] for k in range(3))
        first, second = a * xp.real(pulled) + b * xp.imag(pulled), c * xp.imag(pulled)
        correction = xp.concat([a * first, b * first + c * second], axis=1)
        return self.observations.potential + with_ground(as_complex(correction))


def _times(roots: Array, matrix: Array) -> Array:
    """[rows, 2 buses, 2 buses] U M, for each row's root U."""
    a, b, c = (roots[:, k, :, None] for k in range(3))
    upper, lower = matrix[: roots.shape[2], :], matrix[roots.shape[2] :, :]
    return namespace(matrix).concat([a * upper + b * lower, c * lower], axis=1)
