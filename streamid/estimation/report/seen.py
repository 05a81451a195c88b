"""The network as seen from the metered buses, which is the result that every method gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from streamid.arrays import Complexes, Floats
from streamid.circuit.elements import THREE_PHASES
from streamid.circuit.modes import POSITIVE, ZERO
from streamid.estimate import Note, Outlook, Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.equivalent import Equivalent, admittance_between_meters, reduced_to_meters
from streamid.estimation.propose.recorded import NEGLIGIBLE_ADMITTANCE_SHARE
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.gauss_newton import Stop


class Informed(Protocol):
    """A network, with what the data and the priors say of its branches."""

    @property
    def network(self) -> Network: ...

    @property
    def information(self) -> Floats | None:
        """[2 branches, 2 branches] The information matrix, or None for a method without a likelihood."""


@dataclass(frozen=True)
class Seen:
    """The fitted network between the metered buses, and how its fit ended."""

    buses: Sequence[int]
    """The buses of the proposal that are kept."""
    positive: Informed
    equivalents: Mapping[int, Equivalent]
    matrices: Mapping[int, Complexes]
    """The admittance matrices, at each bus's own voltage. These and `equivalents` are keyed by sequence."""
    by_phase: Complexes | None
    certainty: Mapping[int, float]
    """The probability of each branch of the positive sequence that is to be listed as a line."""
    misfit: float
    stop: Stop
    steps: int
    objective: float
    kernel: str = "tableau"

    @classmethod
    def of(cls, evidence: Evidence) -> "Seen":
        fit, model, proposal = evidence.fit, evidence.model, evidence.proposal
        others = proposal.provenance.other_sequences if evidence.config.feeder.phases == 3 else ()
        equivalents = {POSITIVE: evidence.positive.equivalent}
        # A winding may block that sequence, and leave no series impedance to speak of.
        if ZERO in others and not (model.circuit.has_ratios or proposal.provenance.has_sections):
            equivalents[ZERO] = reduced_to_meters(model, ZERO).equivalent
        return cls(
            buses=proposal.metered_buses,
            positive=evidence.positive,
            equivalents=equivalents,
            matrices={
                sequence: admittance_between_meters(model, sequence) for sequence in (POSITIVE, *others)
            },
            by_phase=_by_phase(evidence) if ZERO in others else None,
            certainty={} if proposal.provenance.has_sections else _certainty(evidence),
            misfit=fit.misfit,
            stop=fit.stop,
            steps=fit.rounds,
            objective=fit.cost,
        )


class Draft(NamedTuple):
    """The results of the default method that one of the paper's methods may replace."""

    seen: Seen
    findings: Sequence[Reason]
    notes: Sequence[Note]
    outlook: Outlook | None


def _by_phase(evidence: Evidence) -> Complexes:
    """Return Y by phase. Row 3k + p is phase p of the metered bus k, by the meters' own labels."""
    proposal, buses = evidence.proposal, evidence.proposal.metered_buses
    labels = proposal.metering.labels
    nodes = [
        3 * k + labels[THREE_PHASES.index(p)]
        for k, bus in enumerate(buses)
        for p in proposal.buses[bus].phases
    ]
    matrix = np.zeros((3 * len(buses),) * 2, dtype=np.complex128)
    matrix[np.ix_(nodes, nodes)] = admittance_between_meters(evidence.model)
    return matrix


def _certainty(evidence: Evidence) -> dict[int, float]:
    """Return the probability of each line that is to be listed, as the proposer found it if it did.

    A line that stands for junctions on record only has to differ from zero.
    """
    equivalent = evidence.positive.equivalent
    provenance = evidence.proposal.provenance
    between = evidence.model.between
    network, lead = equivalent.network, equivalent.wald - provenance.line_penalty
    sizes, certainty = np.abs(network.admittance), {}
    least = NEGLIGIBLE_ADMITTANCE_SHARE * np.median(sizes[network.lines]) if len(network.lines) else 0
    for line, (a, b) in zip(network.lines.tolist(), network.ends[network.lines].tolist(), strict=True):
        if (a, b) in between and (a, b) in provenance.certainty:
            certainty[line] = provenance.certainty[a, b]
        elif (a, b) in between or sizes[line] > least:
            certainty[line] = float(expit(lead[line] / 2))
    return certainty
