"""Holds each current against the one that feeds it. A wrong ratio would otherwise pass for a wrong line.

Where the circuit says that one meter's current is part of another's, a change in it must arrive there whole.
With no unmetered load between the two, the fit finds such an error as a gain, and another check names it. An
error that is too small for either is beyond the data, and a note says how large it may be.
"""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Floats
from streamid.averaging.samples import CURRENT
from streamid.errors import listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.epoch import EpochFit
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.meter_tree.survey import Place, Survey

_TOLERATED, _SIGMAS = 0.04, 4
"""Of a change: what it may gain or lose on its way, beside twice the voltage drop for losses and for the
loads that follow their voltage."""
_STILL_COMMON = 0.5
"""Loads that move together bias a slope. So much of what a regression on the other phases
removes may remain."""
_CONFIRMED, _UNCONFIRMED = 0.05, 0.5
"""The errors of a ratio under which it counts as confirmed, and over which nothing is known of it."""
_GAIN_SIGMAS = 6


def findings(evidence: Evidence) -> Iterator[Reason | Note]:
    anchor, names, faults = evidence.fit.anchor, evidence.config.bus_names, list[str]()
    if not (evidence.proposal.provenance.has_sections and anchor.has_loads):
        return
    head = int(evidence.proposal.metering.pmu[anchor.reference_channel])
    survey, unseen = Survey(Readings.of_epoch(evidence.history.anchor), head), _unseen_by_the_fit(evidence)
    for upper, lower in _fed_by(anchor).items():
        if not (meters := [meter for meter in lower if survey.size[meter]]):
            continue
        found, common = survey.shares(upper, meters)
        drops = [survey.length(Place(upper, upper), Place(meter, meter))[1] for meter in meters]
        doubt = _TOLERATED + 2 * np.abs(drops) + _SIGMAS * found.sigma
        # What moves all loads together can only raise a slope, unless one meter takes it from another.
        above, below = doubt + _STILL_COMMON * common, doubt + (len(meters) > 1) * np.minimum(common, 0.5)
        faults += [
            f"{names[meters[k]]} appears at {names[upper]} with a ratio of {found.slope[k]:.2f}"
            for k in np.flatnonzero((found.slope > 1 + above) | (found.slope < 1 - below))
        ]
        possible = np.maximum(above, below) + np.abs(found.slope - 1)
        unseen[meters], unseen[upper] = (
            np.minimum(unseen[meters], possible),
            min(unseen[upper], possible.min()),
        )
    if faults:
        yield Code.SENSOR_FAULT.because(
            f"A change of current at meter {'; one at '.join(faults[:3])}, where that ratio should be 1. "
            "Check their current transformers' ratios, where they stand, and the switches between them."
        )
    elif len(doubtful := np.flatnonzero((unseen > _CONFIRMED) & (survey.size > 0))):
        limits = [
            f"{names[k]} ({f'to {100 * unseen[k]:.0f} %' if unseen[k] < _UNCONFIRMED else 'not at all'})"
            for k in doubtful
        ]
        message = (
            f"The data confirm the current's ratio only roughly at meter {listing(limits, most=20)}. "
            "The sigmas take it to be within its class. A wrong ratio would pass for an error of the "
            "sections beside that meter."
        )
        yield Note(code="ratio_unconfirmed", subject="meters", message=message)


def _unseen_by_the_fit(evidence: Evidence) -> Floats:
    """Return [PMUs] the largest error of each one's current ratio that the fitted gains would not show."""
    fit, metering = evidence.fit, evidence.proposal.metering
    channels, root = fit.parameters.erring, evidence.model.root[fit.parameters.of_gains][::2]
    before, unseen = fit.posterior.sigma[fit.parameters.of_gains][::2], np.ones(len(evidence.config.buses))
    for pmu in np.unique(metering.pmu).tolist():
        if (is_own := (metering.pmu[channels] == pmu) & (metering.kind[channels] == CURRENT)).any():
            # All its phases have the same wrong ratio, so it is their sum that counts.
            information = 1 / np.sum(root[is_own].sum(axis=0) ** 2) - 1 / np.sum(before[is_own] ** 2)
            unseen[pmu] = _GAIN_SIGMAS / is_own.sum() / np.sqrt(max(information, 1.0))
    return unseen


def _fed_by(epoch: EpochFit) -> dict[int, list[int]]:
    """Return for each PMU those next downstream that it reads whole: not round a loop, nor
    through a delta."""
    tableau, metering = epoch.tableau, epoch.proposal.metering
    loads = np.r_[tableau.load_rows, tableau.row_of_channel[tableau.injections]]
    shares = np.zeros((len(metering), len(loads)))
    shares[tableau.predicted] = np.abs(epoch.predictor.response.imbalance[loads, : len(tableau.predicted)]).T
    shares[tableau.injections, len(tableau.load_rows) + np.arange(len(tableau.injections))] = 1
    shares *= (
        (metering.kind == CURRENT)[:, None]
        * tableau.volts[tableau.row_of_channel, None]
        / tableau.volts[loads]
    )
    read = {}
    for pmu in np.unique(metering.pmu).tolist():
        own = shares[metering.pmu == pmu].max(axis=0)
        if own.any() and np.all((own < 0.05) | (own > 0.85)):
            read[pmu] = frozenset(np.flatnonzero(own > 0.5).tolist())
    fed: dict[int, list[int]] = {}
    for pmu, own in read.items():
        if above := [other for other in read if own < read[other]]:
            parts = fed.setdefault(min(above, key=lambda other: len(read[other])), [])
            parts += [pmu] * all(read[part] != own for part in parts)
    return fed
