"""Runs every check on a fit, and widens its error bars for what the model leaves out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from streamid.estimate import Note, Reason
from streamid.estimation.check import (
    convergence,
    current_ratios,
    determined,
    drift,
    drops,
    epochs,
    facts,
    gains,
    halves,
    hubs,
    levels,
    lost_current,
    noise,
    pattern,
    regulators,
    samples,
    settings,
    signs,
    unmetered_load,
)
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import CONTRADICTIONS, CUT_SHORT
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.history import History

Check = Callable[[Evidence], Iterable[Reason | Note]]

OF_THE_DATA: tuple[Check, ...] = levels.findings, samples.findings, noise.findings, settings.findings
"""These hold however few the samples are."""
OF_THE_SENSORS: tuple[Check, ...] = (
    regulators.findings,
    drift.findings,
    gains.findings,
    current_ratios.findings,
)
OF_THE_CIRCUIT: tuple[Check, ...] = (
    signs.findings,
    convergence.findings,
    determined.findings,
    halves.findings,
    hubs.findings,
)


@dataclass(frozen=True, eq=False)
class Misfits:
    """What the residuals say against a fit. This is all that is asked of each proposal."""

    reasons: tuple[Reason, ...]
    widening: float

    @classmethod
    def of(cls, fit: Fit) -> "Misfits":
        if fit.is_sketch:
            return cls((), 1.0)
        found = pattern.ResidualPattern(fit)
        return cls((*found.findings(), *drops.findings(fit), *lost_current.findings(fit)), found.widening)

    @property
    def contradict(self) -> bool:
        return any(reason.code in CONTRADICTIONS for reason in self.reasons)


class Checked(NamedTuple):
    evidence: Evidence
    reasons: list[Reason]
    notes: list[Note]


def check(fit: Fit, misfits: Misfits, history: History, *, was_cut_short: bool) -> Checked:
    widening = 1.0 if fit.is_sketch else max(misfits.widening, halves.disagreement(fit))
    evidence = Evidence(fit, *fit.circuits(widening), widening, history)

    def found_by(checks: Iterable[Check]) -> list[Reason | Note]:
        return [finding for run in checks for finding in run(evidence)]

    of_proposer = fit.proposal.provenance.findings
    found = [*found_by(OF_THE_DATA), *history.findings, *history.notes, *[CUT_SHORT] * was_cut_short]
    doubts = [*misfits.reasons, *of_proposer]
    if not fit.is_sketch:
        found += found_by(OF_THE_SENSORS)
        doubts += found_by(OF_THE_CIRCUIT)
    is_in_doubt = fit.is_sketch or any(isinstance(own, Reason) for own in doubts)
    found += [
        *doubts,
        *unmetered_load.findings(evidence, is_in_doubt=is_in_doubt),
        *epochs.findings(evidence),
    ]
    found += facts.findings(evidence, is_in_doubt=is_in_doubt)
    reasons = [own for own in found if isinstance(own, Reason)]
    notes = [own for own in found if isinstance(own, Note)]
    return Checked(evidence, reasons, notes)
