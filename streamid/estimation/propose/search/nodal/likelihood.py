"""The error-in-variables likelihood, its slope and its information.

Brouillon et al. (2021) minimise over Y and over the noise in every voltage and current. With complex vectors
written as [re; im], and A the real form of Y, the best noise has a closed form and leaves

    J(Y) = Σ rᵀ C⁻¹ r,    r = ĩ − A ṽ,    C = Σi + A Σv Aᵀ,

summed over the samples. With p = C⁻¹ r, the denoised voltage is v̂ = ṽ + Σv Aᵀ p. For a change
of Y by δ b bᵀ, with d = bᵀ v̂, the slope is s = Σ conj(d) bᴴ p, and ∇J = −2s exactly.

Any real quadratic form can be written rᵀ C⁻¹ r = Re(rᴴ W₁ r + rᵀ W₂ r). So the Fisher information
between two such changes needs no Jacobian:

    h₁ = (bᴴ W₁ b′)(Σ conj(d) d′),    h₂ = (bᵀ W₂ b′)(Σ d d′),    ∇²J ≈ 2H,
    H = [Re(h₁ + h₂)  −Im(h₁ + h₂);  Im(h₁ − h₂)  Re(h₁ − h₂)].

Such changes are called directions here. A branch's b is its incidence vector. For a change by δ b cᵀ, the
same holds with d = cᵀ v̂.
"""

from functools import cached_property

import numpy as np

from streamid.arrays import Array, Complexes, Device, namespace, to_host
from streamid.compute.linalg import invert_triangular, triangular_factor
from streamid.estimation.propose.search.cleaning.observations import Observations, as_potential
from streamid.estimation.propose.search.nodal.directions import Directions
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import as_complex, as_real, products, real_form
from streamid.estimation.solver.budget import spend


class Likelihood:
    """J at one network, and its derivatives along any directions."""

    def __init__(self, observations: Observations, network: Network) -> None:
        self.observations, self.network = observations, network

    @cached_property
    def value(self) -> float:
        """J, the weighted sum of the squared residuals."""
        return float(self.observations.device.xp.sum(self.whitened**2))

    @cached_property
    def whitened(self) -> Array:
        """[rows, 2 buses] The residuals, scaled so that noise alone gives unit variance."""
        return residual(self.observations, self.network) @ self._whitener

    @cached_property
    def _spread(self) -> Array:
        """A root of what the voltages' noise adds to C."""
        noise, device = self.observations.noise, self.observations.device
        spread = noise.voltage @ device.put(real_form(self.network.matrix()))
        return spread if (coupled := noise.coupled) is None else spread - coupled

    @cached_property
    def _whitener(self) -> Array:
        # C is factorised from its own roots: forming it would lose Σi beside a very short line.
        roots = self.observations.device.xp.concat([self.observations.noise.current, self._spread], axis=0)
        spend(6 * (roots.shape[0] + self.observations.current.shape[0]) * roots.shape[1] ** 2)
        return invert_triangular(triangular_factor(roots))

    @cached_property
    def weighted(self) -> Array:
        """[rows, 2 buses] The weighted residuals p = C⁻¹ r."""
        return self.whitened @ self._whitener.T

    @cached_property
    def _weight_root(self) -> Array:
        """R, with R Rᵀ = C⁻¹."""
        return self._whitener

    @cached_property
    def denoised(self) -> Array:
        """[rows, buses + 1] The denoised voltages v̂, in the form of `Observations.potential`."""
        # The products are taken in this order, or a clock's noise would be squared and swamp the rest.
        correction = self.whitened @ ((self._spread @ self._whitener).T @ self.observations.noise.voltage)
        return self.observations.potential + with_ground(as_complex(correction))

    def lighten(self) -> None:
        """Free the memory of every cached value except J."""
        for name in list(vars(self)):
            if name != "value" and isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def whiten(self, current: Array) -> Array:
        """Return [rows, 2 buses] the residual currents [rows, buses], scaled as `whitened` is."""
        return as_real(current) @ self._whitener

    def noise_of_residual(self) -> Complexes:
        """Return [any, buses] independent patterns whose sum is the noise of a residual, on the host."""
        return np.asarray(
            as_complex(np.vstack([to_host(self.observations.noise.current), to_host(self._spread)]))
        )

    @cached_property
    def _pull(self) -> Array:
        return pull(self.denoised, self.weighted)

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        """W₁ and W₂, over the buses and ground.

        The sum of the currents is known a thousand times better than any one current, so W is nearly the same
        in every entry, and a line's weight would be lost in its rounding. Each b sums to zero, so the common
        part is moved to ground first, as it is in the potentials.
        """
        xp, n = self.observations.device.xp, self.observations.buses + 1
        halves = self._weight_root[: n - 1, :], self._weight_root[n - 1 :, :]
        root = xp.concat([as_potential(half.T).T for half in halves])
        return complex_weights(root @ root.T)

    @property
    def _real_denoised(self) -> Array:
        return as_real(self.denoised)

    @cached_property
    def _forms(self) -> tuple[Array, Array, Array, Array]:
        """W₁ and Σ conj(v̂) v̂ᵀ, which make h₁; W₂ and Σ v̂ v̂ᵀ, which make h₂."""
        (w1, w2), (g1, g2) = self.weights, products(self._real_denoised)
        return w1, g1, w2, g2

    def slope(self, directions: Directions) -> Array:
        """Return [2k] the slope along the real and the imaginary part of each direction in turn."""
        return _slope(self._pull, directions)

    def information(self, left: Directions, right: Directions) -> Array:
        """Return [2 left, 2 right] the information H between two sets of directions."""
        xp = self.observations.device.xp
        sides = zip((right.outputs, right.inputs) * 2, self._forms, strict=True)
        w1, g1, w2, g2 = (side.dot(form.T).T for side, form in sides)
        h1 = left.outputs.conjugate().dot(w1) * left.inputs.conjugate().dot(g1)
        h2 = left.outputs.dot(w2) * left.inputs.dot(g2)
        return xp.reshape(_real_blocks(h1, h2), (2 * h1.shape[0], 2 * h1.shape[1]))

    def diagonal_information(self, directions: Directions) -> Array:
        """Return [k, 2, 2] the diagonal blocks of `information`, without computing the rest."""
        sides = zip((directions.outputs, directions.inputs) * 2, self._forms, strict=True)
        w1, g1, w2, g2 = (side.form(form, hermitian=k < 2) for k, (side, form) in enumerate(sides))
        return _real_blocks(w1 * g1, w2 * g2)


class LeastSquares(Likelihood):
    """The quadratic that J becomes when C is held at its value for this network, and V is taken as measured.

    The noise in V pulls Y towards zero. The slope is corrected for the pull that the noise has at this
    network.
    """

    def __init__(self, observations: Observations, network: Network) -> None:
        super().__init__(observations, network)
        self._precision = self._whitener @ self._whitener.T
        noise = with_ground(as_complex(observations.noise.voltage))
        self._noise_pull = observations.independent_rows * pull(noise, self._spread @ self._precision)

    @cached_property
    def denoised(self) -> Array:
        return self.observations.potential

    def slope_at(self, directions: Directions, network: Network) -> Array:
        """Return [2k] the slope of the quadratic at another network."""
        weighted = residual(self.observations, network) @ self._precision
        return _slope(pull(self.denoised, weighted) + self._noise_pull, directions)


def complex_weights(weight: Array) -> tuple[Array, Array]:
    """Return W₁ and W₂ of a real quadratic form."""
    xp, n = namespace(weight), weight.shape[0] // 2
    p, q, r, s = weight[:n, :n], weight[:n, n:], weight[n:, :n], weight[n:, n:]
    w1, w2 = (as_complex(xp.concat(parts, axis=1) / 2) for parts in ([p + s, r - q], [p - s, -r - q]))
    return w1, w2


def residual(observations: Observations, network: Network) -> Array:
    """Return [rows, 2 buses] the residuals r: the measured currents less the currents that Y gives."""
    grounded = observations.device.put(network.grounded_matrix()[:, :-1])
    return as_real(observations.current - observations.potential @ grounded)


def pull(potential: Array, weighted: Array) -> Array:
    """Return [buses + 1, buses + 1] Σ conj(v̂) pᵀ, of which each slope is a quadratic form."""
    return namespace(potential).conj(potential).T @ with_ground(as_complex(weighted))


def _slope(pulled: Array, directions: Directions) -> Array:
    xp, slope = namespace(pulled), directions.slopes(pulled)
    return xp.reshape(xp.stack([xp.real(slope), xp.imag(slope)], axis=1), (-1,))


def with_ground(rows: Array) -> Array:
    xp = namespace(rows)
    return xp.concat([rows, xp.zeros_like(rows[:, :1])], axis=1)


def _real_blocks(h1: Array, h2: Array) -> Array:
    """Return [k, 2, ..., 2] the real blocks of H, from h₁ and h₂ [k, ...]."""
    xp, place = namespace(h1), Device.of(h1).place
    blocks = xp.empty((h1.shape[0], 2, *h1.shape[1:], 2), dtype=xp.float64, device=place)
    blocks[:, 0, ..., 0], blocks[:, 0, ..., 1] = xp.real(h1) + xp.real(h2), -xp.imag(h1) - xp.imag(h2)
    blocks[:, 1, ..., 0], blocks[:, 1, ..., 1] = xp.imag(h1) - xp.imag(h2), xp.real(h1) - xp.real(h2)
    return blocks
