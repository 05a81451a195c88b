"""One drop's changes from sample to sample, weighed as its own residuals say.

Changes are used, and not levels, since loads share their daily shape. The residual's covariance is learned,
and its tails are Student's: one large unmetered load, a tap step or a bad sample counts for little.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from streamid.arrays import Complexes, Flags, Floats
from streamid.estimation.few_meters.drops import Drop, principal
from streamid.estimation.few_meters.information import Normal, normal
from streamid.estimation.solver.algebra import as_complex, as_real, real_form

_TAILS = 4.0
"""Student's degrees of freedom."""
_WILD = 10
"""Times the usual square. Beyond it a residual is a bad sample, whose pull must fade, not level off."""
EXCITED = 100
"""The least variance of a regressor, over that of its noise. Less would draw its coefficient toward zero."""
_MISPLACED = 4.0
"""The sigma of A, over the spread of the loads along their section. It is large since each entry of A is
given it apart, where one misplaced load would show in all."""
_IN_STEP = 0.3, 3.0
"""The sigma of A for load that moves in step with the through current, over the loads' spread: where little
of it does, and where all does. That may as well be an error of ratio."""
_FINEST = 1e-8
"""Per unit. No residual is taken to be smaller."""
_BATCHES = 16
_SPARE_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class Regression:
    drop: Drop
    steps: Complexes
    """[steps, used channels]"""
    currents: Complexes
    """[steps, currents] Those of all meters, each over its mean."""
    times: Floats
    """[steps] When the later sample of each begins."""
    level: Complexes
    """[used channels] Their means."""
    noise: Floats
    """[used channels] The most that the sensors add to a step."""
    is_own: Flags
    """[meters] Whose angles are no evidence."""

    @cached_property
    def real(self) -> Floats:
        return np.asarray(as_real(self.steps))

    @cached_property
    def is_given(self) -> Flags:
        """[used channels]"""
        return ~np.isin(self.drop.used, self.drop.rows)

    @cached_property
    def evident(self) -> Floats:
        """[2 rows, directions] From a residual to the part of it that is evidence, per unit."""
        drop, voltage = self.drop, self.level[~self.is_given]
        turns = [
            1j * voltage * drop.rows_of(site) / drop.volts for site in drop.sites if self.is_own[site.meter]
        ]
        kept = null_space(as_real(np.array(turns))) if turns else np.eye(2 * len(voltage))
        return np.asarray(kept / np.tile(drop.volts, 2)[:, None])

    @cached_property
    def tapped(self) -> Complexes:
        """[some, used channels] t, as the volts that its misplacement would make."""
        return self.drop.tapped[:, self.drop.used]

    @cached_property
    def through(self) -> Complexes:
        """[some, used channels] f: what is left of its flows, where the loads on record would leave no t."""
        drop = self.drop
        causes = (drop.response.of_channels * drop.loads.sigma)[drop.used]
        flows = drop.flows[:, drop.used] * drop.response.is_current[drop.used]
        by_tapped = np.linalg.lstsq((self.tapped @ causes).T, (flows @ causes).T, rcond=1e-9)[0].T
        rest = principal(flows - by_tapped @ self.tapped)
        return np.asarray(rest[np.linalg.norm(rest, axis=1) > 0.03])

    @cached_property
    def nuisances(self) -> Floats:
        """[2 used channels, some] t, and the voltages above, which the loads follow wherever they sit."""
        above = np.flatnonzero(np.isin(self.drop.used, self.drop.given))
        admittance = np.linalg.norm(self.tapped @ self.level) / np.linalg.norm(self.level[above])
        return real_form(np.vstack([_MISPLACED * self.tapped, admittance * np.eye(len(self.level))[above]]).T)

    @cached_property
    def needed(self) -> int:
        """The fewest steps from which its noise can be told."""
        return 2 * (len(self.through) + len(self.tapped) + len(self.drop.given)) + _SPARE_SAMPLES

    def first_guess(self, change: Complexes) -> "Weighed":
        """Steps that are large on either side count for little until the model has been fitted."""
        residual = self.real @ real_form(self.with_change(change).T)
        sizes = [
            np.sum((residual @ self.evident) ** 2, axis=1),
            np.sum(np.abs(self.steps @ self.through.T) ** 2, axis=1),
        ]
        excess = np.sum([size / (np.quantile(size, 0.75) + 1e-300) for size in sizes], axis=0)
        return Weighed(self, residual, 1 / (1 + excess / 10) ** 2)

    def with_change(self, change: Complexes) -> Complexes:
        """[rows, used channels] The residual, when the values differ by this much from the drop's own."""
        terms, used = self.drop.terms, self.drop.used
        by_terms = terms.effects * (terms.slopes @ change[terms.places]) @ terms.regressors[:, used]
        return np.asarray(self.drop.residual[:, used] - by_terms)


@dataclass(frozen=True, eq=False)
class Weighed:
    regression: Regression
    residual: Floats
    """[steps, 2 rows] Volts."""
    weights: Floats

    @cached_property
    def covariance(self) -> Floats:
        """[directions, directions] Of the evident residual. Few samples cannot show all its correlations."""
        evident = self.residual @ self.regression.evident
        count, size = evident.shape
        found = (evident.T * self.weights) @ evident / self.weights.sum()
        found *= count / max(count - self.regression.needed + _SPARE_SAMPLES, count / 10)
        return np.asarray(
            (count * found + size * np.diag(np.diag(found))) / (count + size) + _FINEST**2 * np.eye(size)
        )

    @cached_property
    def size(self) -> float:
        """Of a usual row's residual, per unit."""
        return float(np.sqrt(np.trace(self.covariance) / len(self.regression.drop.rows)))

    @cached_property
    def whitening(self) -> Floats:
        return np.asarray(self.regression.evident @ np.linalg.inv(np.linalg.cholesky(self.covariance)).T)

    @cached_property
    def white(self) -> Floats:
        return self.residual @ self.whitening

    def again(self, change: Complexes) -> "Weighed":
        """With the residual at these values, and the weights that it earns."""
        regression, found = self.regression, self.normal(change, inflation=1)
        residual = regression.real @ (
            real_form(regression.with_change(change).T) - self._nuisances @ found.misplaced
        )
        weighed = Weighed(regression, residual, self.weights)
        for _ in range(2):
            size, squares = weighed.white.shape[1], np.sum(weighed.white**2, axis=1)
            weights = (_TAILS + size) / (_TAILS + squares) / (1 + (squares / (_WILD * (_TAILS + size))) ** 2)
            weighed = Weighed(regression, residual, weights)
        return weighed

    def normal(self, change: Complexes, inflation: float | None = None) -> Normal:
        regression, root = self.regression, self._excited
        residual = as_complex(root) @ regression.with_change(change).T
        whitening = self.whitening / np.sqrt(inflation or self.inflation)
        return normal(regression.drop, as_complex(root), residual, whitening, root @ self._nuisances)

    @cached_property
    def inflation(self) -> float:
        """The sandwich variance over the plain one: residuals are neither independent nor equally large."""
        regression, weights, size = self.regression, self.weights, self.white.shape[1]
        regressors = (
            regression.through
            if len(regression.through)
            else np.eye(len(regression.level), dtype=np.complex128)[regression.is_given]
        )
        basis = self.basis(regression.real @ real_form(regressors.T))
        batches = np.array_split(np.arange(len(weights)), _BATCHES)
        scores = sum(
            np.sum((basis[own].T @ (self.white[own] * np.sqrt(weights[own, None]))) ** 2) for own in batches
        )
        squares = np.sum(self.white**2, axis=1)
        curvature = np.sum(basis**2, axis=1) @ (1 - 2 * squares / (size * (_TAILS + squares)))
        rank = max(basis.shape[1], 1)
        return float(
            max(scores / (size * rank) * _BATCHES / (_BATCHES - 1) / max(curvature / rank, 0.3) ** 2, 1)
        )

    def basis(self, regressors: Floats) -> Floats:
        """[steps, some] Orthonormal columns that span these, when each step has the root of its weight."""
        weighted = regressors * np.sqrt(self.weights)[:, None]
        weighted = weighted / (np.linalg.norm(weighted, axis=0) + 1e-300)
        values, vectors = np.linalg.eigh(weighted.T @ weighted)
        return np.asarray(weighted @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])))

    @cached_property
    def _root(self) -> Floats:
        """[some, 2 used channels] Of the weighted products of the steps."""
        return np.asarray(np.linalg.qr(self.regression.real * np.sqrt(self.weights)[:, None], mode="r"))

    @cached_property
    def _excited(self) -> Floats:
        """The root, without what goes with the regressors that are mostly their sensors' noise."""
        regression, root = self.regression, self._root
        # A current follows its voltage, and so the residual: that much of it is no cause of the drop.
        is_current = regression.drop.response.is_current[regression.drop.used]
        noise = np.hypot(regression.noise, np.abs(regression.level) * is_current * self.size)
        given = (root / np.tile(noise, 2))[:, np.tile(regression.is_given, 2)]
        directions, sizes, _ = np.linalg.svd(given, full_matrices=False)
        idle = directions[:, sizes**2 < EXCITED * self.weights.sum() / 2]
        return np.asarray(root - idle @ (idle.T @ root))

    @cached_property
    def in_step(self) -> tuple[Floats, float]:
        """The part [2 used channels, some] of t that f predicts beyond chance, and its share of t."""
        tapped, through = (real_form(own.T) for own in (self.regression.tapped, self.regression.through))
        slopes = np.linalg.lstsq(self._excited @ through, self._excited @ tapped, rcond=1e-6)[0]
        whole, part = (np.sum((self._excited @ own) ** 2) + 1e-300 for own in (tapped, through @ slopes))
        beyond_chance = max(1 - 2 * through.shape[1] / len(self.weights) * whole / part, 0)
        return through @ slopes * beyond_chance**0.5, float(beyond_chance * part / whole)

    @cached_property
    def _nuisances(self) -> Floats:
        """[2 used channels, some] The regressors whose coefficients say where the load sits."""
        regression, (in_step, share) = self.regression, self.in_step
        common = np.isin(regression.drop.used, regression.drop.common)
        volts = self.size * np.linalg.norm(regression.drop.volts)
        scale = volts * np.sqrt(len(self.weights)) / (np.linalg.norm(regression.steps[:, common]) + 1e-30)
        by_common = real_form(scale * np.eye(len(common), dtype=np.complex128)[:, common])
        return np.hstack([regression.nuisances, np.interp(share**2, [0, 1], _IN_STEP) * in_step, by_common])
