"""What the samples that have joined an epoch, or have left it, do to the slope of a finished fit.

The slope is the gradient of the fit's objective, and was zero when the fit ended. It is a sum over rows of
residuals, which are grouped into bands by time scale (see `prepare/bands.py`). A run of samples at either end
of an epoch adds the rows of its own differences, one slow row for the step from the epoch's mean to its own
mean, and a small move of the epoch's mean. So the new slope needs no other sample.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, to_host
from streamid.averaging.samples import Samples
from streamid.estimation.fit.bands import Band
from streamid.estimation.fit.epoch import EpochFit
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.normal import WeightedRows
from streamid.estimation.prepare.bands import TIME_SCALES, Scale, lead_of, split
from streamid.estimation.prepare.tables import SummaryTable


class Increment(NamedTuple):
    """What a run of samples adds to a fit."""

    slope: Floats
    """[parameters] As in `DataTerms`, before the division by the misfit."""
    misfit: float
    """The variance of the run's fast residuals, over the variance that the fit's noise explains."""
    taps: Floats
    """[samples, taps] How far each tap has moved from its regulator's ratio."""


def has_plain_slow_rows(epoch: EpochFit) -> bool:
    """Return whether a run's slower rows can be used too, or only its fast rows.

    They cannot if the fit has taken temperature or the loads' common changes out of the epoch's rows, since
    that takes all samples.
    """
    return not epoch.swing and Scale.COMMON not in epoch.bands


def increment(fit: Fit, number: int, samples: Samples, run: slice) -> Increment:
    """Return what the `run` of these samples adds to that epoch. The others only help to fill its gaps."""
    epoch, xp = fit.epochs[number], fit.anchor.device.xp
    solved, frames = epoch.solved(samples), samples.frames[run]
    parts, mean = (
        split(solved.drivers[run, :], frames, lead_of(samples.span[run])),
        epoch.bands[Scale.MEAN].drivers,
    )
    share = float(np.sqrt(frames.sum() / (epoch.frames * np.count_nonzero(epoch.is_kept))))
    step = parts.pop(Scale.MEAN).rows - share * mean
    rows = {scale: part.rows for scale, part in parts.items()}
    rows[Scale.SLOW] = xp.concat([rows[Scale.SLOW], step]) if Scale.SLOW in rows else step
    is_plain = has_plain_slow_rows(epoch)

    weighted, misfit = [], 0.0
    for scale in (scale for scale in TIME_SCALES if scale in rows and (is_plain or scale == Scale.FAST)):
        weight = epoch.weights[Scale.FAST if isinstance(epoch.table, SummaryTable) else scale]
        band = Band(rows[scale], epoch.predictor.residuals(rows[scale]), rows[scale].shape[0])
        squares = band.whitened_squares(weight.root)
        if scale == Scale.FAST:
            misfit = float(squares.mean()) / weight.equations
        if epoch.has_loads:
            usual = epoch.median_squares.get(scale, weight.equations)
            band = band.reweighted(squares * weight.equations / usual, weight.equations)
        weighted.append(
            WeightedRows.of(epoch.predictor, band.drivers, band.residuals, weight, fit.excitation[number])
        )
    if is_plain and Scale.MEAN in epoch.weights:
        moved = share * epoch.predictor.residuals(step)
        weighted.append(WeightedRows.of(epoch.predictor, mean, moved, epoch.weights[Scale.MEAN], None))
    slope = sum(map(fit.derivatives[number].slope, weighted), np.zeros(len(fit.point)))
    return Increment(slope, misfit, to_host(solved.taps)[run])
