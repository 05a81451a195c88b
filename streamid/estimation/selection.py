"""Fits the proposed circuits in turn, and takes the first that explains the data."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamid.arrays import Device, Floats
from streamid.compute.heap import trim
from streamid.config.schema import Config
from streamid.estimate import Reason
from streamid.estimation.check.checks import Misfits
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import MAX_ROUNDS, Fit
from streamid.estimation.fit.start import FitStart
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.propose.amendments import amendments, with_reversed_powers
from streamid.estimation.propose.proposal import Proposal, Proposer
from streamid.estimation.solver.budget import is_spent
from streamid.estimation.solver.gauss_newton import Stop

_MUCH_BETTER_RATIO, _AS_GOOD_RATIO = 0.7, 1.1
"""A fit is much better than another, or about as good, if the ratio of their misfits is below these.

A small lead does not count, since a circuit with more parameters always fits a real feeder a little better.
"""
_MAX_AMENDMENTS = 8
"""How many amendments, such as another winding, may be made to a proposal one after another."""


class ChosenFit(NamedTuple):
    """A fit, with the objections that its residuals raise and the proposer of its circuit."""

    fit: Fit
    misfits: Misfits
    proposer: Proposer
    tried: tuple[str, ...] = ()
    """The names of all proposers that were asked. The chosen proposer comes last."""

    @property
    def misleading_samples(self) -> Floats:
        """The start times of the wild samples, if these may have led a search to a doubtful circuit."""
        provenance = self.fit.proposal.provenance
        is_in_doubt = self.misfits.reasons or any(
            isinstance(finding, Reason) for finding in provenance.findings
        )
        return self.fit.anchor.wild_times if is_in_doubt and not provenance.has_sections else np.zeros(0)


def best_fit(
    proposers: Iterable[Proposer], config: Config, device: Device, start: FitStart | None
) -> ChosenFit:
    """Fit the proposals in turn until the best fit so far explains the data, and return that fit.

    A later fit replaces the best fit so far only if it clearly beats that fit. If the proposals or the budget
    run out, the best fit is returned although it does not explain the data.
    """

    def fitted(proposal: Proposal, start: FitStart | None) -> tuple[Fit, Misfits]:
        """Fit the proposal. If a warm start goes astray, fit the proposal again from a cold start."""
        trim(len(proposal.metering))
        fit = Fit(proposal.unearthed(), config, device, start)
        misfits = Misfits.of(fit.run(0 if fit.is_sketch else MAX_ROUNDS))
        has_gone_astray = misfits.contradict or not (fit.is_sketch or fit.stop is Stop.CONVERGED)
        return (
            fitted(proposal, None) if fit.is_warm and has_gone_astray and not is_spent() else (fit, misfits)
        )

    def amended(proposal: Proposal) -> tuple[Fit, Misfits]:
        """Fit the proposal, and amend it while the residuals object and an amendment helps."""
        fit, misfits = fitted(proposal, start)
        if turned := with_reversed_powers(fit):
            fit, misfits = fitted(turned, None)
        for _ in range(_MAX_AMENDMENTS):
            if not misfits.reasons or is_spent():
                break
            trials = (
                fitted(amendment, None) for amendment in amendments(fit, is_contradicted=misfits.contradict)
            )
            if not (
                better := next((trial for trial in trials if _is_improvement(*trial, fit, misfits)), None)
            ):
                break
            fit, misfits = better
        return fit, misfits

    best, names = None, list[str]()
    for proposer in proposers:
        for proposal in proposer.proposals():
            names.append(proposal.provenance.proposer)
            trial = ChosenFit(*amended(proposal), proposer)
            best = trial if best is None or _beats(trial, best) else best
            del trial
            trim(len(proposal.metering))
            if _explains_data(best) or is_spent():
                break
        if best and (_explains_data(best) or is_spent()):
            break
    assert best
    chosen = best.fit.proposal.provenance.proposer
    return best._replace(tried=(*dict.fromkeys(name for name in names if name != chosen), chosen))


def _explains_data(chosen: ChosenFit) -> bool:
    return not chosen.misfits.reasons


def _is_improvement(fit: Fit, misfits: Misfits, before: Fit, misfits_before: Misfits) -> bool:
    """Return whether the fit of an amended proposal is better than the fit `before` the amendment.

    A real correction lowers the cost in proportion to the N samples, and chance only by about √N. If only one
    of the two fits allows for drift, the objections to them are compared instead of their misfits.
    """
    if fit.proposal.is_white != before.proposal.is_white:
        return (
            len(misfits.reasons) < len(misfits_before.reasons)
            or misfits_before.contradict > misfits.contradict
        )
    return fit.misfit < before.misfit - 1 / before.anchor.weights[Scale.FAST].equations


def _beats(later: ChosenFit, earlier: ChosenFit) -> bool:
    """Return whether a later fit should replace an earlier fit.

    The later fit must be much better. It need only be about as good if it is sounder, which means that the
    data do not contradict it, while they contradict the earlier fit or show load which that fit lacks. A
    later fit that explains the data also wins if it is sounder, or if its error bars need much less widening.
    """
    has_lost_current = any(reason.code == Code.UNMETERED_LOAD for reason in earlier.misfits.reasons)
    is_sounder = (earlier.misfits.contradict or has_lost_current) and not later.misfits.contradict
    if _explains_data(later) and (
        is_sounder or later.misfits.widening < _MUCH_BETTER_RATIO * earlier.misfits.widening
    ):
        return True
    return later.fit.misfit < (_AS_GOOD_RATIO if is_sounder else _MUCH_BETTER_RATIO) * earlier.fit.misfit
