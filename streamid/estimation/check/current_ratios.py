"""Compares each current with the current upstream, since a wrong CT ratio would pass for a wrong line.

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

_TOLERATED_SHARE, _SIGMAS = 0.04, 4
"""A change of current may gain or lose this share on its way upstream, plus this many standard deviations.
Twice the voltage drop is allowed too, for losses and for the loads that follow their voltage."""
_REMAINING_BIAS_SHARE = 0.5
"""Loads that move together bias a slope. A regression on the other phases removes some of the bias, and this
share of the removed amount may remain."""
_CONFIRMED_ERROR, _UNKNOWN_ERROR = 0.05, 0.5
"""A ratio is confirmed if its possible error is below the first value, and unknown if above the second."""
_GAIN_SIGMAS = 6


def findings(evidence: Evidence) -> Iterator[Reason | Note]:
    anchor, names, faults = evidence.fit.anchor, evidence.config.bus_names, list[str]()
    # The survey compares currents phase by phase, and so needs to know the phases from the angles.
    if not (evidence.proposal.provenance.has_sections and anchor.has_loads) or evidence.config.lacks_angles:
        return
    head = int(evidence.proposal.metering.pmu[anchor.reference_channel])
    survey, unseen = Survey(Readings.of_epoch(evidence.history.anchor), head), _hidden_errors(evidence)
    for upper, lower in _downstream_meters(anchor).items():
        if not (meters := [meter for meter in lower if survey.size[meter]]):
            continue
        found, common = survey.shares(upper, meters)
        drops = [survey.length(Place(upper, upper), Place(meter, meter))[1] for meter in meters]
        tolerance = _TOLERATED_SHARE + 2 * np.abs(drops) + _SIGMAS * found.sigma
        # What moves all loads together can only raise a slope, unless one meter takes it from another.
        above, below = (
            tolerance + _REMAINING_BIAS_SHARE * common,
            tolerance + (len(meters) > 1) * np.minimum(common, 0.5),
        )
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
    elif len(doubtful := np.flatnonzero((unseen > _CONFIRMED_ERROR) & (survey.size > 0))):
        limits = [
            f"{names[k]} ({f'to {100 * unseen[k]:.0f} %' if unseen[k] < _UNKNOWN_ERROR else 'not at all'})"
            for k in doubtful
        ]
        message = (
            f"The data confirm the current's ratio only roughly at meter {listing(limits, most=20)}. "
            "The sigmas take it to be within its class. A wrong ratio would pass for an error of the "
            "sections beside that meter."
        )
        yield Note(code="ratio_unconfirmed", subject="meters", message=message)


def _hidden_errors(evidence: Evidence) -> Floats:
    """Return [PMUs] the largest error in each PMU's current ratio that the fitted gains would not show."""
    fit, metering = evidence.fit, evidence.proposal.metering
    channels, root = fit.parameters.channels_with_gain, evidence.model.root[fit.parameters.of_gains][::2]
    before, unseen = fit.posterior.sigma[fit.parameters.of_gains][::2], np.ones(len(evidence.config.buses))
    for pmu in np.unique(metering.pmu).tolist():
        if (is_own := (metering.pmu[channels] == pmu) & (metering.kind[channels] == CURRENT)).any():
            # All its phases have the same wrong ratio, so it is their sum that counts.
            information = 1 / np.sum(root[is_own].sum(axis=0) ** 2) - 1 / np.sum(before[is_own] ** 2)
            unseen[pmu] = _GAIN_SIGMAS / is_own.sum() / np.sqrt(max(information, 1.0))
    return unseen


def _downstream_meters(epoch: EpochFit) -> dict[int, list[int]]:
    """Map each PMU to the PMUs directly downstream whose whole current it reads.

    A current that flows round a loop or through a delta winding is not read whole.
    """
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
        load_shares = shares[metering.pmu == pmu].max(axis=0)
        if load_shares.any() and np.all((load_shares < 0.05) | (load_shares > 0.85)):
            read[pmu] = frozenset(np.flatnonzero(load_shares > 0.5).tolist())
    fed: dict[int, list[int]] = {}
    for pmu, loads_read in read.items():
        if upstream := [other for other in read if loads_read < read[other]]:
            parts = fed.setdefault(min(upstream, key=lambda other: len(read[other])), [])
            parts += [pmu] * all(read[part] != loads_read for part in parts)
    return fed
