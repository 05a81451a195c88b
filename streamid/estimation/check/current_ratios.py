"""Holds each current against the one that feeds it. A wrong ratio would otherwise pass for a wrong line.

Where the circuit says that one meter's current is part of another's, a change in it must arrive there whole.
With no unmetered load between the two, the fit finds such an error as a gain, and another check names it.
"""

from collections.abc import Iterator

import numpy as np

from streamid.averaging.samples import CURRENT
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.epoch import EpochFit
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.meter_tree.survey import Survey

_TOLERATED, _SIGMAS = 0.15, 5
"""Of a change: what losses, and loads that follow their voltage, may add to it or take from it."""
_STILL_COMMON = 0.5
"""Of what holding the other phases has taken from a slope: that which may be left in it."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    anchor, names, faults = evidence.fit.anchor, evidence.config.bus_names, list[str]()
    if not (evidence.proposal.provenance.has_sections and anchor.has_loads):
        return
    survey = Survey(
        Readings.of_epoch(evidence.history.anchor),
        int(evidence.proposal.metering.pmu[anchor.reference_channel]),
    )
    for upper, lower in _fed_by(anchor).items():
        if not (meters := [meter for meter in lower if survey.size[meter]]):
            continue
        found, common = survey.shares(upper, meters)
        doubt = _TOLERATED + _SIGMAS * found.sigma
        # What moves all loads together can only raise a slope, unless one meter takes it from another.
        is_wrong = (found.slope > 1 + doubt + _STILL_COMMON * common) | (
            found.slope < 1 - doubt - (len(meters) > 1) * np.minimum(common, 0.5)
        )
        faults += [
            f"{names[meters[k]]} shows {found.slope[k]:.2g} times at {names[upper]}"
            for k in np.flatnonzero(is_wrong)
        ]
    if faults:
        yield Code.SENSOR_FAULT.because(
            f"A change of current at meter {'; one at '.join(faults[:3])}, where it should show once. Check "
            "their current transformers' ratios, where they stand, and the switches between them."
        )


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
