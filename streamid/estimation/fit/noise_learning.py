"""Learns the noise of each band from the first epoch, one round of the fit after another."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Array
from streamid.compute.linalg import triangular_factor
from streamid.estimation.fit.epoch import EpochFit
from streamid.estimation.fit.excitation import Excitation
from streamid.estimation.fit.noise import BandNoise, Noise, SensorNoise
from streamid.estimation.fit.unknowns.gaps import MANY_GAPS
from streamid.estimation.prepare.bands import TIME_SCALES, Scale
from streamid.estimation.solver.budget import spend

_MIN_FREEDOM = 10
"""A band needs this many rows beyond its regressors for its residuals to say anything of its noise."""


def first_noise(epoch: EpochFit, sensors: SensorNoise) -> Noise:
    """Return the noise that a fit starts from. The loads' variances follow from the metered currents."""
    fast = BandNoise(
        sensors.start, epoch.load_variances(Scale.FAST), np.zeros((0, len(sensors.start)), np.complex128)
    )
    return {
        scale: replace(fast, loads=epoch.load_variances(scale)) if epoch.has_loads else fast
        for scale in TIME_SCALES
    }


def learned_noise(
    epoch: EpochFit,
    last: Noise,
    sensors: SensorNoise,
    excitation: Excitation,
    *,
    is_first: bool,
    is_near: bool,
) -> Noise:
    """Return the noise that the epoch's bands show now.

    The slower bands have too few rows to tell noise from errors of the parameters. So their noise is learned
    only once the fit `is_near` its end.
    """
    fast = last[Scale.FAST]
    unexplained, freedom = _unexplained_residuals(epoch, excitation)
    if freedom >= _MIN_FREEDOM:
        expected = BandNoise(sensors.expected, epoch.load_variances(Scale.FAST), fast.drift[:0])
        fast = epoch.patterns.learned(
            fast, expected, sensors.minimum, sensors.is_stated, unexplained, freedom, is_first
        )
        # A gap is filled in with no noise, so a channel with many gaps would seem better than it is.
        shares = epoch.measured_shares[:, None]
        fast = replace(
            fast, sensors=fast.sensors / np.where((shares > 0) & (shares < 1 - MANY_GAPS), shares, 1)
        )
    noise, faster = {Scale.FAST: fast}, replace(fast, spans_tap_moves=True) if epoch.has_taps else fast
    for scale in TIME_SCALES[1:]:
        expected = faster
        if epoch.has_loads:
            expected = replace(
                faster, loads=epoch.load_variances(scale) * fast.loads / epoch.load_variances(Scale.FAST)
            )
        noise[scale] = faster = _noise_of_slower_band(epoch, scale, expected) if is_near else expected
    return noise


def _noise_of_slower_band(epoch: EpochFit, scale: Scale, expected: BandNoise) -> BandNoise:
    """Return the noise of a band slower than the fast band.

    The noise stays as `expected` if the band is too short, or if all load is metered and the residuals show
    no excess.
    """
    if not (band := epoch.bands.get(scale)) or band.freedom < _MIN_FREEDOM / 2:
        return expected
    residuals = band.residuals
    if not (epoch.has_loads or len(epoch.patterns.excess(expected, residuals, band.freedom))):
        return expected
    is_kept = np.ones(expected.sensors.shape, dtype=np.bool_)
    return epoch.patterns.learned(
        expected, expected, expected.sensors, is_kept, residuals, band.freedom, False
    )


def _unexplained_residuals(epoch: EpochFit, excitation: Excitation) -> tuple[Array, float]:
    """Return the part of the fast residuals that the inputs do not explain, and its degrees of freedom.

    That part is returned as a triangular factor, which has the same sums of products. A short window has too
    few fast rows for the regression. If all load is metered, the rows of all time scales then serve. If the
    rows are still too few, the residuals are returned as they are, and count only where some load is
    unmetered.
    """
    xp, count = epoch.device.xp, excitation.count
    bands = [epoch.bands[scale] for scale in TIME_SCALES if scale in epoch.bands]
    if not bands:
        return None, 0
    if epoch.has_loads or bands[0].freedom > 2 * (count + _MIN_FREEDOM):
        bands = bands[:1]
    drivers, rows = xp.concat([band.drivers for band in bands]), sum(band.freedom for band in bands)
    residuals = xp.concat([band.residuals for band in bands])
    if rows < count + _MIN_FREEDOM * (1 + epoch.has_loads):
        return residuals, rows * epoch.has_loads
    regressors = excitation.regressors(xp.take(drivers, epoch.device.put(epoch.predictor.inputs), axis=1))
    spend(2 * drivers.shape[0] * (count + residuals.shape[1]) ** 2)
    return triangular_factor(xp.concat([regressors, residuals], axis=1))[count:, count:], rows - count
