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
    sections,
    settings,
    signs,
    unmetered_load,
)
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import CONTRADICTIONS, CUT_SHORT
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.history import History

Check = Callable[[Evidence], Iterable[Reason | Note]]

DATA_CHECKS: tuple[Check, ...] = (
    levels.findings,
    samples.findings,
    noise.findings,
    settings.findings,
    sections.findings,
)
"""These checks run however few the samples are."""
SENSOR_CHECKS: tuple[Check, ...] = (
    regulators.findings,
    drift.findings,
    gains.findings,
    current_ratios.findings,
)
CIRCUIT_CHECKS: tuple[Check, ...] = (
    signs.findings,
    convergence.findings,
    determined.findings,
    halves.findings,
    hubs.findings,
)


@dataclass(frozen=True, eq=False)
class Misfits:
    """The objections that the residuals raise to a fit. Only these checks are run on every proposal."""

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
    found = [*found_by(DATA_CHECKS), *history.findings, *history.notes, *[CUT_SHORT] * was_cut_short]
    doubts = [*misfits.reasons, *of_proposer]
    if not fit.is_sketch:
        found += found_by(SENSOR_CHECKS)
        doubts += found_by(CIRCUIT_CHECKS)
    is_in_doubt = fit.is_sketch or any(isinstance(finding, Reason) for finding in doubts)
    found += [
        *doubts,
        *unmetered_load.findings(evidence, is_in_doubt=is_in_doubt),
        *epochs.findings(evidence),
    ]
    found += facts.findings(evidence, is_in_doubt=is_in_doubt)
    reasons = [finding for finding in found if isinstance(finding, Reason)]
    notes = [finding for finding in found if isinstance(finding, Note)]
    return Checked(evidence, reasons, notes)
