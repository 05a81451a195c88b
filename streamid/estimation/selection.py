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
from streamid.estimation.propose.amendments import amendments
from streamid.estimation.propose.proposal import Proposal, Proposer
from streamid.estimation.solver.budget import is_spent
from streamid.estimation.solver.gauss_newton import Stop

_MUCH_BETTER, _AS_GOOD = 0.7, 1.1
"""Shares of another fit's misfit. A circuit with more freedom always fits a real feeder a little better."""
_MAX_AMENDMENTS = 8


class Chosen(NamedTuple):
    fit: Fit
    misfits: Misfits
    proposer: Proposer
    tried: tuple[str, ...] = ()
    """The names of all proposers that were asked, with the one that was chosen last."""

    @property
    def misleading_samples(self) -> Floats:
        """The starts of the wild samples, if they may have led a search to a circuit that is in doubt."""
        provenance = self.fit.proposal.provenance
        is_in_doubt = self.misfits.reasons or any(isinstance(own, Reason) for own in provenance.findings)
        return self.fit.anchor.wild_times if is_in_doubt and not provenance.has_sections else np.zeros(0)


def best_fit(proposers: Iterable[Proposer], config: Config, device: Device, start: FitStart | None) -> Chosen:
    """If none explains the data, return the first that no later one clearly beats."""

    def fitted(proposal: Proposal, start: FitStart | None) -> tuple[Fit, Misfits]:
        trim(len(proposal.metering))
        fit = Fit(proposal.unearthed(), config, device, start)
        misfits = Misfits.of(fit.run(0 if fit.is_sketch else MAX_ROUNDS))
        has_gone_astray = misfits.contradict or not (fit.is_sketch or fit.stop is Stop.CONVERGED)
        return (
            fitted(proposal, None) if fit.is_warm and has_gone_astray and not is_spent() else (fit, misfits)
        )

    def amended(proposal: Proposal) -> tuple[Fit, Misfits]:
        fit, misfits = fitted(proposal, start)
        for _ in range(_MAX_AMENDMENTS):
            if not misfits.reasons or is_spent():
                break
            trials = (fitted(own, None) for own in amendments(fit, is_contradicted=misfits.contradict))
            if not (better := next((own for own in trials if _is_an_amendment(*own, fit, misfits)), None)):
                break
            fit, misfits = better
        return fit, misfits

    best, names = None, list[str]()
    for proposer in proposers:
        for proposal in proposer.proposals():
            names.append(proposal.provenance.proposer)
            trial = Chosen(*amended(proposal), proposer)
            best = trial if best is None or _beats(trial, best) else best
            del trial
            trim(len(proposal.metering))
            if _explains(best) or is_spent():
                break
        if best and (_explains(best) or is_spent()):
            break
    assert best
    chosen = best.fit.proposal.provenance.proposer
    return best._replace(tried=(*dict.fromkeys(name for name in names if name != chosen), chosen))


def _explains(chosen: Chosen) -> bool:
    return not chosen.misfits.reasons


def _is_an_amendment(fit: Fit, misfits: Misfits, before: Fit, its_misfits: Misfits) -> bool:
    """A real correction lowers the cost in proportion to the N samples, and chance only by about √N."""
    if fit.proposal.is_white != before.proposal.is_white:
        return len(misfits.reasons) < len(its_misfits.reasons) or its_misfits.contradict > misfits.contradict
    return fit.misfit < before.misfit - 1 / before.anchor.weights[Scale.FAST].equations


def _beats(later: Chosen, earlier: Chosen) -> bool:
    has_lost_current = any(reason.code == Code.UNMETERED_LOAD for reason in earlier.misfits.reasons)
    is_sounder = (earlier.misfits.contradict or has_lost_current) and not later.misfits.contradict
    if _explains(later) and (is_sounder or later.misfits.widening < _MUCH_BETTER * earlier.misfits.widening):
        return True
    return later.fit.misfit < (_AS_GOOD if is_sounder else _MUCH_BETTER) * earlier.fit.misfit
