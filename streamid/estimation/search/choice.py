"""Fits the proposed circuits in turn, and takes the first that explains the data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.diagnosis.misfits import Misfits
from streamid.estimation.fitting.drift import allowing_for_drift
from streamid.estimation.fitting.fit import CircuitFit, Period, Start, fit_circuit
from streamid.estimation.fitting.proposal import Proposal
from streamid.estimation.metering.gains import LOOSE_CLASS
from streamid.estimation.metering.meters import Metering
from streamid.estimation.metering.readings import Dataset
from streamid.estimation.metering.sequences import alignment
from streamid.estimation.search.amendments import amended
from streamid.estimation.search.anchoring import Topology
from streamid.estimation.search.topology import samples_needed
from streamid.estimation.solver.budget import is_spent

_SKETCHING_STEPS = 2
_MUCH_BETTER = 0.7
"""Of the cost. A circuit with more freedom always fits a real feeder a little better."""


class Choice(NamedTuple):
    fitted: CircuitFit
    misfits: Misfits


def best_circuit(
    proposals: Iterable[Proposal], topology: Topology, data: Dataset, last: Start | None
) -> Choice:
    """Failing that, the first that no later one clearly beats."""
    measurements, union, metering = topology.measurements, topology.union, _metering(topology)
    periods = [Period(data.anchor, union.service(union.switches))]
    periods += [Period(data.of(epoch), union.service(epoch.switches)) for epoch in topology.epochs]
    if measurements.rounded or measurements.levels.samples < samples_needed(measurements):
        *_, plain = proposals
        return Choice(fit_circuit(plain, metering, periods, most_steps=_SKETCHING_STEPS), Misfits((), 1.0))

    def fit(proposal: Proposal) -> CircuitFit:
        return fit_circuit(proposal.unearthed(), metering, periods, last)

    best = None
    for proposal in proposals:
        if best and is_spent():
            break
        fitted = allowing_for_drift(amended(proposal, fit), data).with_spreads_learned()
        tried = Choice(fitted, Misfits.of(fitted, data, topology.point.posterior.prior.penalty))
        best = tried if best is None or _beats(tried, best) else best
        if not best.misfits.reasons:
            break
    assert best
    return best._replace(fitted=best.fitted.finished())


def _beats(later: Choice, earlier: Choice) -> bool:
    share = later.fitted.point.cost / earlier.fitted.point.cost
    return share < (1 if earlier.misfits.contradict and not later.misfits.contradict else _MUCH_BETTER)


def _metering(topology: Topology) -> Metering:
    """With the transformers' class as the search has learned it, unless their errors stood in for more."""
    measurements, point = topology.measurements, topology.point
    adjustments, labels = measurements.adjustments, list(measurements.labels or [0])
    stated, turns = measurements.stated.transformer_class, alignment(len(labels))[:, None]
    if adjustments.inexact.any():
        unsure, classes = np.isnan(stated) & ~adjustments.loose, np.nan_to_num(stated, nan=1.0)
    else:
        unsure, classes = (
            np.zeros(stated.shape, np.bool_),
            point.posterior.prior.gains.classes * np.sqrt(len(labels)),
        )
    scale = np.empty((2, len(labels), stated.shape[1]), dtype=np.complex128)
    scale[VOLTAGE], scale[CURRENT] = turns / adjustments.referral, turns * adjustments.referral.conj()
    guess = np.ones_like(scale)
    guess /= 1 if point.network.calibration is None else point.network.calibration[:, None]
    guess /= measurements.phase_gains.factors[labels].swapaxes(0, 1) if measurements.phase_gains else 1
    classes = np.where(adjustments.loose, LOOSE_CLASS, classes)
    present = np.ones(scale.shape[1:], dtype=np.bool_)
    return Metering(scale, classes, unsure, adjustments.own_clocks, measurements.sources, guess, present)
