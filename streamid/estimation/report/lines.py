"""The estimate's list of lines: the branches of Y, or with few meters the sections between them."""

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
    """Each runs away from the source, and they are listed as a walk from the source meets them."""
    proposal = evidence.proposal
    model = evidence.model
    positive = seen.equivalents[POSITIVE]
    zero = seen.equivalents.get(ZERO)
    names, network = [proposal.buses[bus].name for bus in seen.buses], positive.network
    listed = network.without(np.setdiff1d(np.arange(len(network)), list(seen.certainty)))
    walk = depth_first_order(coo_array(listed.joined), list(seen.buses).index(proposal.sources[0]))[0]
    rank = np.argsort(np.concatenate([walk, np.setdiff1d(np.arange(network.buses), walk)]))
    beside_both, lines = listed.joined.astype(float) @ listed.joined, {}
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
            may_be_equivalent=bool(beside_both[a, b]) or {names[a], names[b]} <= set(unmetered),
        )
    return tuple(lines[place] for place in sorted(lines))


def lines_of_sections(evidence: Evidence) -> tuple[Line, ...]:
    names = evidence.proposal.site_names(evidence.config)
    uses = Counter(k for own in evidence.sections for k in own.way.parts)
    return tuple(
        _line(
            (names[own.way.ends[0]], names[own.way.ends[1]]),
            own.way.phases,
            own.impedance(),
            own.impedance(ZERO_MODE) if len(own.way.phases) == 3 and own.is_determined(ZERO_MODE) else None,
            certainty=1.0,
            may_be_equivalent=any(uses[k] > 1 for k in own.way.parts),
        )
        for own in evidence.sections
    )


def _line(
    ends: tuple[str, str],
    phases: str,
    own: Impedance,
    zero: Impedance | None,
    *,
    certainty: float,
    may_be_equivalent: bool,
) -> Line:
    return Line(
        from_bus=ends[0],
        to_bus=ends[1],
        phases=phases,
        r_ohm=own.r_ohm,
        x_ohm=own.x_ohm,
        r_sigma=own.r_sigma,
        x_sigma=own.x_sigma,
        certainty=certainty,
        may_be_equivalent=may_be_equivalent,
        zero=zero,
    )
