"""Checks whether the parts of the window give the same impedances, within their sigmas.

In coordinates in which the posterior is white, let A be the information of the first half, and u its slope at
the best fit to all. Under the model, u has the covariance A − A². What exceeds that is an error which the
model does not know of, whatever the noise is taken to be. So the test costs no second fit. Where the noise is
not white, the first half is also cut into batches, whose slopes show whether the rows are as independent as
they are taken to be.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Floats, to_host
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import FALSE_ALARM_OF_WIDENING
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.normal import WeightedRows
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.tables import SummaryTable

_MIN_SLOPE_VARIANCE = 0.02
"""A direction is tested only if the variance of u exceeds this. That variance is a quarter if the halves are
equally informative, and 0 if one half has no information."""
_BATCHES = 4
_MAX_WIDENING = 3.0


def findings(evidence: Evidence) -> Iterator[Reason]:
    if evidence.widening > _MAX_WIDENING:
        yield Code.HALVES_DISAGREE.because(
            f"The window's parts differ by {evidence.widening:.2g} times their sigmas, which are widened "
            "by as much. Something that the model lacks has changed: look for a tap, a switch or a sensor."
        )


def disagreement(fit: Fit) -> float:
    """Return how many times too narrow the error bars are, or 1 if the parts of the window agree."""
    batches = _batches(fit, _BATCHES if fit.drifts or fit.anchor.has_loads else 1)
    if not (half := [rows for batch in _batches(fit, 1) for rows in batch]):
        return 1.0
    terms, posterior, put = fit.derivatives[0], fit.posterior, fit.anchor.device.put
    first = 2 * fit.proposal.circuit.offsets[list(fit.proposal.circuit.branches)]
    # Temperature makes the resistances differ between the halves, and their sigmas already allow for that.
    rows = first + 1 if fit.anchor.swing else np.r_[first, first + 1]
    modes = posterior.root @ np.linalg.qr((fit.parameters.basis[rows] @ posterior.root).T)[0]
    pull = to_host(terms.information(half) @ put(modes)) / fit.dispersion
    slopes = (
        np.array([sum(map(terms.slope, batch), 0 * fit.point) for batch in batches]) @ modes / fit.dispersion
    )
    slopes -= (posterior.mean - posterior.data.point) @ pull / len(batches)
    whitened = posterior.root.T @ pull
    information, squared = modes.T @ pull, whitened.T @ whitened
    of_half = _excess_ratio(slopes.sum(axis=0, keepdims=True), information - squared)
    return max(of_half, _excess_ratio(slopes, information - squared / len(batches)))


def _excess_ratio(slopes: Floats, covariance: Floats) -> float:
    """Return the root of the slopes' variance over its expected value, or 1 if chance explains the excess."""
    variance, directions = np.linalg.eigh(covariance)
    is_tested = variance > _MIN_SLOPE_VARIANCE
    freedom = len(slopes) * np.count_nonzero(is_tested)
    squares = len(slopes) * float(np.sum((slopes @ directions[:, is_tested]) ** 2 / variance[is_tested]))
    return (
        float(np.sqrt(squares / freedom))
        if freedom and squares > chdtri(freedom, FALSE_ALARM_OF_WIDENING)
        else 1.0
    )


def _batches(fit: Fit, count: int) -> list[list[WeightedRows]]:
    """Return the rows of the first half of the anchor epoch, in `count` batches.

    An epoch of which only a summary is fitted gives one batch.
    """
    anchor, batches = fit.anchor, list[list[WeightedRows]]()
    if isinstance(anchor.table, SummaryTable):
        if not (half := fit.proposal.epochs[0].source.first_half()):
            return [[]]
        table = SummaryTable.of(half.summary(anchor.device), fit.proposal.metering).contrasted_with(
            anchor.table
        )
        drivers = anchor.predictor.calibrated(table * anchor.tableau.is_used)
        residuals, weight = anchor.predictor.residuals(drivers), anchor.weights[Scale.FAST]
        return [[WeightedRows.of(anchor.predictor, drivers, residuals, weight, fit.excitation[0])]]
    bounds = np.linspace(0, np.count_nonzero(anchor.is_kept) / 2, count + 1)
    for start, stop in pairwise(bounds):
        places = (
            (scale, band.place)
            for scale, band in anchor.bands.items()
            if scale != Scale.MEAN and band.place is not None
        )
        chosen = ((scale, np.flatnonzero((start <= place) & (place < stop))) for scale, place in places)
        batches.append(
            [fit.rows[0][scale].among(anchor.device.put(rows)) for scale, rows in chosen if len(rows)]
        )
    return batches
