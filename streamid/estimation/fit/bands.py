"""The rows of one time scale, and the two ways in which unmetered load changes their weights.

Loads are calm by night and restless by day, so rows with large residuals count for less. And loads partly
change together, so the rows of such common changes are set apart and get a weight of their own.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Array, Device, Floats, to_host
from streamid.estimation.fit.loads import LoadModel
from streamid.estimation.prepare.bands import TIME_SCALES, Scale
from streamid.estimation.solver.algebra import as_complex, as_real

_STUDENT_FREEDOM = 4.0
"""The degrees of freedom of Student's distribution, which the steps of unmetered loads follow."""
_COMMON_SHARE_SIGMA = 0.7
"""The relative standard deviation of a load's share in a common change, about the share by its size."""


class Band(NamedTuple):
    """The rows of one band of the samples, such as their fast changes or their mean."""

    drivers: Array
    """[rows, drivers] The calibrated channels, and two products for each tap (see `predictor.py`)."""
    residuals: Array
    """[rows, 2 outputs] The real and imaginary residuals of the channels that the circuit predicts."""
    freedom: float
    """The degrees of freedom: how many rows of independent noise the band stands for."""
    place: Floats | None = None
    """[rows] The position of each row in time, counted in samples, or None if the rows have no positions."""
    row_weights: Floats | None = None
    """[rows] The factor by which each row has been multiplied, if the rows have been reweighted."""

    def mixed(self, mixing: Array) -> tuple[Array, Array]:
        """Return the drivers and the residuals of real linear combinations [any, rows] of the band's rows."""
        return as_complex(mixing @ as_real(self.drivers)), mixing @ self.residuals

    def whitened_squares(self, root: Array) -> Floats:
        """Return [rows] the squared norm of each row of residuals, whitened by the `root` of its weight."""
        whitened = self.residuals @ root
        return to_host(Device.of(whitened).xp.vecdot(whitened, whitened))

    def reweighted(self, squares: Floats, equations: float) -> "Band":
        """Return the band with less weight for rows with large residuals, as Student's distribution gives.

        `squares` [rows] are the whitened squares, scaled so that a usual row has as many as `equations`.
        """
        put = Device.of(self.residuals).put
        factors = np.sqrt(
            (_STUDENT_FREEDOM + equations) / (_STUDENT_FREEDOM + np.maximum(squares, equations / 4))
        )
        drivers, residuals = self.drivers * put(factors[:, None] + 0j), self.residuals * put(factors[:, None])
        return Band(drivers, residuals, self.freedom, self.place, factors)


class SeparatedBands(NamedTuple):
    """The changes that the loads share, and the bands of time scales without those changes."""

    remaining: dict[Scale, Band]
    drivers: Array | None
    """[rows, drivers] The common changes, or None if there are none. These rows share one weight, so the
    larger rows are scaled down to suit that weight."""
    amperes: Floats
    """[loads] The standard deviation of each load's part in one of those rows."""
    independent_share: float
    """The median share of a meter's fast changes of load that is independent of the other meters."""

    @classmethod
    def among(cls, bands: dict[Scale, Band], loads: LoadModel, power: Floats) -> "SeparatedBands":
        """Find the common changes in these bands. `power` is what `loads.power_of_places` gives for them."""
        remaining, common, amperes, independent_share = {}, [], [], 1.0
        for scale in (scale for scale in TIME_SCALES if scale in bands):
            band = bands[scale]
            changes, put = loads.common_changes(band.drivers, power), Device.of(band.drivers).put
            if scale == Scale.FAST:
                independent_share = changes.independent_share
            if len(changes.reliability):
                rows, residuals = band.mixed(put(changes.basis.T))
                drivers, residuals = Band(rows, residuals, 0).mixed(put(changes.basis))
                remaining[scale] = band._replace(
                    drivers=band.drivers - drivers,
                    residuals=band.residuals - residuals,
                    freedom=band.freedom - rows.shape[0],
                )
                common.append(rows)
                amperes += [
                    _COMMON_SHARE_SIGMA * share * loads.amplitudes(rows[k : k + 1, :], 1, power)
                    for k, share in enumerate(changes.reliability)
                ]
        if not common:
            return cls(remaining, None, np.zeros(0), independent_share)
        device, sizes = Device.of(common[0]), np.linalg.norm(amperes * loads.volts_of_proposal, axis=1)
        factors = np.minimum(sizes[0] / sizes, 1)[:, None]
        rows = device.xp.concat(common) * device.put(factors + 0j)
        return cls(remaining, rows, np.max(amperes * factors, axis=0), independent_share)
