"""The Fisher information that meters will gain, if the loads are as on record and change as households do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.config.schema import Config
from streamid.estimation.few_meters.drops import Drop, drops, principal
from streamid.estimation.few_meters.fit import Posterior, stated_noise
from streamid.estimation.few_meters.information import Normal, normal
from streamid.estimation.few_meters.loads import Loads, restlessness, sizes
from streamid.estimation.few_meters.prior import Prior, classes_of
from streamid.estimation.few_meters.regression import Regression
from streamid.estimation.few_meters.response import Response
from streamid.estimation.few_meters.sections import Section, between_meters
from streamid.estimation.few_meters.siting import Siting, on_record
from streamid.estimation.solver.algebra import as_real, real_form

_SOURCE_STEP = 3e-4
"""Per unit: how much the grid's voltage changes in a minute."""
_INFLATION = 2.0
"""Of the variances, as fits to simulated households show it: their steps are not independent."""


@dataclass(frozen=True, eq=False)
class Forecast:
    config: Config
    hours: float

    @cached_property
    def siting(self) -> Siting:
        """An injection meter at the head is taken to feed the rest, unless it has a load on record."""
        siting = on_record(self.config)
        return siting if any(load.bus == siting.head for load in siting.loads) else siting.with_feed()

    @cached_property
    def response(self) -> Response:
        return Response(self.siting.skeleton(), [site for site in self.siting.sites if site.phases])

    @cached_property
    def posterior(self) -> Posterior:
        prior = Prior(self.response.skeleton, classes_of(self.config), self.config.records.tolerance)
        normals = [self._normal(drop) for drop in drops(Loads.on_record(self.response), prior)]
        root = prior.root(np.ones(len(prior.skeleton.chains)), np.zeros(len(self.config.buses)))
        return Posterior.of(prior, root, normals, prior.mean)

    @cached_property
    def sections(self) -> list[Section]:
        return list(between_meters(self.posterior, self.response.skeleton.circuit, self.response.sites))

    @cached_property
    def _changes(self) -> tuple[Complexes, Complexes, Floats]:
        """The channels' levels, a root [causes, channels] of their changes, and their noise."""
        response, power = self.response, np.array([lump.power for lump in self.response.skeleton.lumps])
        power = power if power.any() else sizes(response) + 0j
        volts = np.where(response.lump_volts == 0, np.inf, response.lump_volts)
        is_nominal = np.arange(len(response.source_volts)) < len(response.source_nodes)
        level = response.of_channels @ np.r_[np.conj(power / volts), response.source_volts * is_nominal]
        sigma = np.r_[restlessness(response, np.abs(power)), _SOURCE_STEP * np.abs(response.source_volts)]
        amperes = np.zeros(len(self.config.buses))
        np.maximum.at(
            amperes, [own.site.meter for own in response.channels], np.abs(level) * response.is_current
        )
        frames = self.config.window.average_seconds * self.config.frame_rate
        return level, (response.of_channels * sigma).T, stated_noise(response, amperes, frames, self.config)

    def _normal(self, drop: Drop) -> Normal:
        (level, changes, noise), used = self._changes, drop.used
        level, changes, noise = level[used], changes[:, used], noise[used]
        is_own = np.array([pmu.angles == "own" for pmu in self.config.buses])
        regression = Regression(
            drop, changes[:0], changes[:0], np.zeros(0), level, noise, is_own | is_own[drop.upper.meter]
        )
        residual = (
            real_form(np.vstack([changes, np.diag(noise)]) @ drop.residual[:, drop.used].T)
            @ regression.evident
        )
        covariance = _INFLATION * residual.T @ residual / 2
        whitening = regression.evident @ np.linalg.inv(np.linalg.cholesky(covariance)).T
        steps = 3600 * self.hours / self.config.window.average_seconds
        root = principal(changes / noise) * noise * np.sqrt(steps / 2)
        root = np.vstack([root, 1j * root])
        nothing = np.zeros((len(root), len(drop.rows)), dtype=np.complex128)
        return normal(drop, root, nothing, whitening, as_real(root) @ regression.nuisances)
