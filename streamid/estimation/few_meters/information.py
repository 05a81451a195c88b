"""What the changes of one drop say of the values: the normal equations of its regression.

Let X be a root of the changes' products and F whiten the residual. A term then adds Re(v α β) to each entry
of the whitened residual, where α = F a and β = X b, so its information needs only the products of the α and
those of the β, and no Jacobian. Errors in where the load sits add L Ξ z, with z some measured currents and Ξ
standard normal. In the principal axes of F L and of X z each entry of Ξ acts on one entry of the residual
alone, and to integrate it out is to weigh that entry down.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.estimation.few_meters.drops import Drop
from streamid.estimation.solver.algebra import as_real, pairs, real_form

_NEGLIGIBLE = 1e-6


class Normal(NamedTuple):
    places: Integers
    """Among the real parameters."""
    information: Floats
    slope: Floats
    misplaced: Floats
    """[nuisances, 2 rows] The mean of the coefficients on those regressors."""


def normal(drop: Drop, root: Complexes, residual: Complexes, whitening: Floats, nuisances: Floats) -> Normal:
    """`root` is [some, used channels], and `residual` [some, rows] and `nuisances` [some, any] go with it.

    `whitening` is [2 rows, directions], on the real and then the imaginary parts.
    """
    terms, rows = drop.terms, len(drop.rows)
    pattern = real_form(drop.misplaced_rows.T) / 2**0.5
    axes, by_row, _ = np.linalg.svd(whitening.T @ pattern.T, full_matrices=False)
    whitening = whitening @ axes
    directions, by_column, back = np.linalg.svd(nuisances, full_matrices=False)
    size = np.outer(by_column, by_row) ** 2
    taken = size / (1 + size)

    alpha = (whitening[:rows] - 1j * whitening[rows:]).T @ terms.effects
    beta, white = root @ terms.regressors[:, drop.used].T, as_real(residual) @ whitening
    hermitian, symmetric = (
        terms.slopes.T @ ((left(alpha).T @ alpha) * (left(beta).T @ beta)) @ terms.slopes
        for left in (np.conj, np.asarray)
    )
    both, apart = (hermitian + symmetric) / 2, (hermitian - symmetric) / 2
    blocks = np.array([[both.real, -both.imag], [-both.imag.T, apart.real]])
    information = blocks.transpose(2, 0, 3, 1).reshape(2 * len(both), -1)

    along = directions.T @ white
    white = white - directions @ (taken * along)
    slope = pairs((np.sum((white.T @ beta) * alpha, axis=0) @ terms.slopes).conj()).ravel()
    j, i = np.nonzero(taken > _NEGLIGIBLE)
    lost = pairs(((directions.T @ beta)[j] * alpha[i] * np.sqrt(taken[j, i, None]) @ terms.slopes).conj())
    lost = lost.reshape(len(j), len(slope))

    coefficients = back.T @ (taken * along / np.where(by_column > 0, by_column, 1)[:, None])
    places = (2 * terms.places[:, None] + np.arange(2)).ravel()
    return Normal(places, information - lost.T @ lost, slope, coefficients @ np.linalg.pinv(whitening))
