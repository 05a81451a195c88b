"""The error-in-variables likelihood, its slope and its information.

Brouillon et al. (2021) minimise over Y and over the noise in every voltage and current. With
complex vectors written as [re; im], and A the real form of Y, the noise has a closed form and leaves

    J(Y) = Σ rᵀ C⁻¹ r,    r = ĩ − A ṽ,    C = Σi + A Σv Aᵀ,

summed over the samples. With p = C⁻¹ r, the denoised voltage is v̂ = ṽ + Σv Aᵀ p. For a change
of Y by δ b bᵀ, with d = bᵀ v̂, the slope is s = Σ conj(d) bᴴ p, and ∇J = −2s exactly.

Any real quadratic form can be written rᵀ C⁻¹ r = Re(rᴴ W₁ r + rᵀ W₂ r). So the Fisher information
between two such changes needs no Jacobian:

    h₁ = (bᴴ W₁ b′)(Σ conj(d) d′),    h₂ = (bᵀ W₂ b′)(Σ d d′),    ∇²J ≈ 2H,
    H = [Re(h₁ + h₂)  −Im(h₁ + h₂);  Im(h₁ − h₂)  Re(h₁ − h₂)].

The vectors b are called directions here. A branch's is its incidence vector.
"""

from functools import cached_property

import numpy as np

from streamid.arrays import Array, Device, namespace
from streamid.estimation.directions import Directions
from streamid.estimation.network import Network
from streamid.estimation.observations import Observations
from streamid.linalg import invert_triangular, triangular_factor


class Likelihood:
    """J at one network, and its derivatives along any directions."""

    def __init__(self, observations: Observations, network: Network) -> None:
        self._observations = observations
        device, xp = observations.device, observations.device.xp
        grounded = network.grounded_matrix()[:, :-1]
        y = grounded[:-1]
        voltage_root, current_root = observations.noise_roots
        self._spread = voltage_root @ device.put(np.block([[y.real, y.imag], [-y.imag, y.real]]))
        # C is factorised from its own roots: forming it would lose Σi beside a very short line.
        self._whitener = invert_triangular(triangular_factor(xp.concat([current_root, self._spread], axis=0)))
        residual = observations.current - observations.potential @ device.put(grounded)
        self.whitened: Array = xp.concat([xp.real(residual), xp.imag(residual)], axis=1) @ self._whitener
        """[rows, 2 buses] The residuals, scaled so that noise alone gives unit variance."""
        self.value = float(xp.sum(self.whitened**2))
        """J."""

    @cached_property
    def _weighted(self) -> Array:
        return self.whitened @ self._whitener.T

    @cached_property
    def _precision(self) -> Array:
        return self._whitener @ self._whitener.T

    @cached_property
    def denoised(self) -> Array:
        """[rows, buses + 1] v̂, as a potential."""
        correction = self._weighted @ (self._spread.T @ self._observations.noise_roots[0])
        return self._observations.potential + _with_ground(_complex(correction))

    def residual_by_bus(self) -> Array:
        """[2 buses] Σ p² over its expected value: large where the data pull against the model."""
        xp = self._observations.device.xp
        expected = xp.linalg.diagonal(self._precision) * self._observations.samples
        return xp.sum(self._weighted**2, axis=0) / expected

    @cached_property
    def _pull(self) -> Array:
        return self._observations.device.xp.conj(self.denoised).T @ _with_ground(_complex(self._weighted))

    @cached_property
    def _forms(self) -> tuple[Array, Array, Array, Array]:
        """W₁ and Σ conj(v̂) v̂ᵀ, which make h₁; W₂ and Σ v̂ v̂ᵀ, which make h₂."""
        xp, n = self._observations.device.xp, self._observations.buses
        w = xp.astype(self._precision, xp.complex128)
        p, q, r, s = w[:n, :n], w[:n, n:], w[n:, :n], w[n:, n:]
        w1, w2 = (_with_ground(_with_ground(m / 2).T).T for m in (p + s + 1j * (r - q), p - s - 1j * (r + q)))
        return w1, xp.conj(self.denoised).T @ self.denoised, w2, self.denoised.T @ self.denoised

    def slope(self, directions: Directions) -> Array:
        """[2k]"""
        xp, slope = self._observations.device.xp, directions.conjugate().form(self._pull, hermitian=False)
        return xp.reshape(xp.stack([xp.real(slope), xp.imag(slope)], axis=1), (-1,))

    def information(self, left: Directions, right: Directions) -> Array:
        """[2 left, 2 right]"""
        xp = self._observations.device.xp
        w1, g1, w2, g2 = (right.dot(form.T).T for form in self._forms)
        adjoint = left.conjugate()
        h1, h2 = adjoint.dot(w1) * adjoint.dot(g1), left.dot(w2) * left.dot(g2)
        return xp.reshape(_real_blocks(h1, h2), (2 * h1.shape[0], 2 * h1.shape[1]))

    def own_information(self, directions: Directions) -> Array:
        """[k, 2, 2] The diagonal blocks of `information`, without the rest."""
        w1, g1, w2, g2 = (directions.form(form, hermitian=k < 2) for k, form in enumerate(self._forms))
        return _real_blocks(w1 * g1, w2 * g2)


def _complex(rows: Array) -> Array:
    xp, n = namespace(rows), rows.shape[1] // 2
    return xp.astype(rows[:, :n], xp.complex128) + 1j * xp.astype(rows[:, n:], xp.complex128)


def _with_ground(rows: Array) -> Array:
    xp = namespace(rows)
    return xp.concat([rows, xp.zeros_like(rows[:, :1])], axis=1)


def _real_blocks(h1: Array, h2: Array) -> Array:
    """[k, ...] to [k, 2, ..., 2]."""
    xp, place = namespace(h1), Device.of(h1).place
    blocks = xp.empty((h1.shape[0], 2, *h1.shape[1:], 2), dtype=xp.float64, device=place)
    blocks[:, 0, ..., 0], blocks[:, 0, ..., 1] = xp.real(h1) + xp.real(h2), -xp.imag(h1) - xp.imag(h2)
    blocks[:, 1, ..., 0], blocks[:, 1, ..., 1] = xp.imag(h1) - xp.imag(h2), xp.real(h1) - xp.real(h2)
    return blocks
