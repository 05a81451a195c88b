"""The estimate's list of lines: the branches of Y, or with few meters the sections between the meters."""

from collections import Counter
from collections.abc import Collection

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from streamid.circuit.modes import POSITIVE, ZERO, ZERO_MODE
from streamid.estimate import Impedance, Line
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.report.seen import Seen


def lines_of_equivalent(seen: Seen, evidence: Evidence, unmetered: Collection[str]) -> tuple[Line, ...]:
    """Return the branches of Y as lines that run away from the source, in depth-first order."""
    proposal = evidence.proposal
    model = evidence.model
    positive = seen.equivalents[POSITIVE]
    zero = seen.equivalents.get(ZERO)
    names, network = [proposal.buses[bus].name for bus in seen.buses], positive.network
    listed = network.without(np.setdiff1d(np.arange(len(network)), list(seen.certainty)))
    walk = depth_first_order(coo_array(listed.joined), list(seen.buses).index(proposal.sources[0]))[0]
    rank = np.argsort(np.concatenate([walk, np.setdiff1d(np.arange(network.buses), walk)]))
    common_neighbours, lines = listed.joined.astype(float) @ listed.joined, {}
    for branch, certainty in seen.certainty.items():
        a, b = network.ends[branch].tolist()
        near, far = sorted((a, b), key=lambda bus: rank[bus])
        part = model.between.get((seen.buses[a], seen.buses[b]))
        of_zero = zero.network.branch_between.get((a, b)) if zero else None
        lines[rank[far], rank[near]] = _line(
            (names[near], names[far]),
            proposal.buses[seen.buses[far]].phases if part is None else model.circuit.elements[part].phases,
            positive.impedance(branch, far, model.swing),
            zero.impedance(of_zero, far, model.swing) if zero and of_zero is not None else None,
            certainty=certainty,
            may_be_equivalent=bool(common_neighbours[a, b]) or {names[a], names[b]} <= set(unmetered),
        )
    return tuple(lines[place] for place in sorted(lines))


def lines_of_sections(evidence: Evidence) -> tuple[Line, ...]:
    names = evidence.proposal.site_names(evidence.config)
    uses = Counter(k for section in evidence.sections for k in section.path.parts)
    return tuple(
        _line(
            (names[section.path.ends[0]], names[section.path.ends[1]]),
            section.path.phases,
            section.impedance(),
            section.impedance(ZERO_MODE)
            if len(section.path.phases) == 3 and section.is_determined(ZERO_MODE)
            else None,
            certainty=1.0,
            may_be_equivalent=any(uses[k] > 1 for k in section.path.parts),
        )
        for section in evidence.sections
    )


def _line(
    ends: tuple[str, str],
    phases: str,
    impedance: Impedance,
    zero: Impedance | None,
    *,
    certainty: float,
    may_be_equivalent: bool,
) -> Line:
    return Line(
        from_bus=ends[0],
        to_bus=ends[1],
        phases=phases,
        r_ohm=impedance.r_ohm,
        x_ohm=impedance.x_ohm,
        r_sigma=impedance.r_sigma,
        x_sigma=impedance.x_sigma,
        certainty=certainty,
        may_be_equivalent=may_be_equivalent,
        zero=zero,
    )
