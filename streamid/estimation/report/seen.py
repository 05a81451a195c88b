"""The network as the meters see it, which is what every method gives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order
from scipy.special import expit

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.modes import POSITIVE, ZERO
from streamid.estimate import Line, Shunt
from streamid.estimation.fitting.equivalent import Equivalent, Model, Reduced
from streamid.estimation.nodal.network import Network
from streamid.estimation.priors.recorded import FAINT
from streamid.estimation.search.anchoring import Topology
from streamid.estimation.search.moves import CERTAIN
from streamid.estimation.solver.gauss_newton import Stop

_FAINT_SHUNT = 0.01
"""Of the largest. One that is smaller, and might be zero, stands in Y and is not listed."""


class Informed(Protocol):
    @property
    def network(self) -> Network: ...

    @property
    def information(self) -> Floats | None:
        """[2 branches, 2 branches] None for a method that has no likelihood."""


@dataclass(frozen=True)
class Seen:
    buses: Integers
    """Those that it keeps, among the configured ones."""
    positive: Informed
    equivalents: Mapping[int, Equivalent]
    matrices: Mapping[int, Complexes]
    """Both by sequence. The matrices are at each bus's own voltage."""
    by_phase: Complexes | None
    certainty: Mapping[int, float]
    """Of each branch of the positive sequence that is to be listed as a line."""
    misfit: float
    stop: Stop
    steps: int
    objective: float
    faint: float = _FAINT_SHUNT

    @classmethod
    def of(
        cls,
        model: Model,
        positive: Reduced,
        other_sequences: Iterable[int],
        labels: Sequence[int],
        certainty: Mapping[int, float],
    ) -> "Seen":
        """`labels` are the meters' phases in the circuit's order."""
        fitted = model.fitted
        sequences, meters = [POSITIVE, *other_sequences], fitted.metering.meters
        equivalents, by_phase = {POSITIVE: positive.equivalent}, None
        if ZERO in sequences:
            nodes = (3 * np.arange(meters)[:, None] + np.array(labels))[fitted.metering.present.T]
            by_phase = np.zeros((3 * meters, 3 * meters), dtype=np.complex128)
            by_phase[np.ix_(nodes, nodes)] = model.admittance()
            # A winding may block that sequence, and leave no series impedance to speak of.
            if not fitted.circuit.has_ratios:
                equivalents[ZERO] = model.reduced(ZERO).equivalent
        return cls(
            buses=np.arange(meters),
            positive=positive,
            equivalents=equivalents,
            matrices={sequence: model.admittance(sequence) for sequence in sequences},
            by_phase=by_phase,
            certainty=certainty,
            misfit=fitted.point.misfit,
            stop=fitted.result.stop,
            steps=fitted.result.steps,
            objective=fitted.point.cost,
        )

    def lines(
        self, source: int, names: Sequence[str], unmetered: Sequence[str], swing: float
    ) -> tuple[Line, ...]:
        """Each runs away from the source, and they are listed as a walk from it meets them."""
        network, zero = self.equivalents[POSITIVE].network, self.equivalents.get(ZERO)
        listed = network.without(np.setdiff1d(np.arange(len(network)), list(self.certainty)))
        walk = depth_first_order(coo_array(listed.joined), int(np.searchsorted(self.buses, source)))[0]
        rank = np.argsort(np.concatenate([walk, np.setdiff1d(np.arange(network.buses), walk)]))
        beside_both, lines = listed.joined.astype(float) @ listed.joined, {}
        for branch, certainty in self.certainty.items():
            a, b = network.ends[branch].tolist()
            near, far = sorted((a, b), key=lambda bus: rank[bus])
            own = self.equivalents[POSITIVE].impedance(branch, far, swing)
            of_zero = zero.network.branch_between.get((a, b)) if zero else None
            lines[rank[far], rank[near]] = Line(
                from_bus=names[near],
                to_bus=names[far],
                r_ohm=own.r_ohm,
                x_ohm=own.x_ohm,
                r_sigma=own.r_sigma,
                x_sigma=own.x_sigma,
                certainty=certainty,
                may_be_equivalent=bool(beside_both[a, b]) or {names[a], names[b]} <= set(unmetered),
                zero=zero.impedance(of_zero, far, swing) if zero and of_zero is not None else None,
            )
        return tuple(lines[place] for place in sorted(lines))

    def shunts(self, names: Sequence[str]) -> tuple[Shunt, ...]:
        equivalent, listed = self.equivalents[POSITIVE], []
        network, sizes = equivalent.network, np.abs(equivalent.network.admittance)
        is_faint = (sizes < self.faint * sizes[network.shunts].max(initial=0)) & (equivalent.wald < CERTAIN)
        shown = network.shunts[~is_faint[network.shunts]]
        for bus, branch in sorted(zip(network.ends[shown, 0], shown, strict=True)):
            siemens = complex(network.admittance[branch] / equivalent.levels[bus] ** 2)
            g, b = (
                np.sqrt(np.abs(equivalent.covariance[branch].diagonal())) / equivalent.levels[bus] ** 2
            ).tolist()
            listed.append(
                Shunt(bus=names[bus], g_siemens=siemens.real, b_siemens=siemens.imag, g_sigma=g, b_sigma=b)
            )
        return tuple(listed)


def certainty_of_lines(model: Model, equivalent: Equivalent, topology: Topology) -> dict[int, float]:
    """As the search found it. A line that stands for junctions on record has only to be no zero."""
    solution, network, proposal = topology.found.solution, equivalent.network, model.fitted.proposal
    searched = solution.point.network
    found = dict(
        zip(
            map(tuple, searched.ends[searched.lines].tolist()),
            solution.standing.certainty.tolist(),
            strict=True,
        )
    )
    sizes, lead = np.abs(network.admittance), equivalent.wald - solution.point.posterior.prior.penalty
    certainty, least = {}, FAINT * np.median(sizes[network.lines])
    for line, (a, b) in zip(network.lines.tolist(), network.ends[network.lines].tolist(), strict=True):
        if (a, b) in model.between and proposal.parts[model.between[a, b]].branch is not None:
            certainty[line] = found.get((a, b), 1.0)
        elif (a, b) in model.between or sizes[line] > least:
            certainty[line] = float(expit(lead[line] / 2))
    return certainty
