"""Checks whether load without a meter may have biased the lines."""

from collections.abc import Iterator

import numpy as np

from streamid.errors import listing
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code

_LEAST_OWN_SHARE = 0.05
"""Of its changes, that a usual load must have to itself. Otherwise what is tapped off cannot
be told from what passes."""
_LOADED = 0.02
"""Of the current through a section. Less than this is lost in it to charging and to the sensors' errors."""


def findings(evidence: Evidence, *, is_in_doubt: bool) -> Iterator[Reason]:
    """`is_in_doubt` says whether the circuit has some other fault, of which such load may be the cause."""
    near, provenance = buses_near_unmetered_load(evidence), evidence.proposal.provenance
    is_denied = any(bus.no_load and bus.name in near for bus in evidence.config.buses)
    are_alike = evidence.fit.anchor.own_share < _LEAST_OWN_SHARE
    if near and (are_alike or (not provenance.has_sections and (is_denied or is_in_doubt))):
        yield Code.UNMETERED_LOAD.because(
            f"Load has no PMU near bus {listing(near, most=len(near))}. The lines are the equivalent "
            "between the metered buses, and may be biased beyond their sigmas by load that moves with theirs."
        )


def buses_near_unmetered_load(evidence: Evidence) -> tuple[str, ...]:
    """Return the metered buses between which load is tapped off."""
    proposal, anchor = evidence.proposal, evidence.fit.anchor
    if proposal.provenance.near_unmetered_load is not None or not anchor.has_loads:
        return proposal.provenance.near_unmetered_load or ()
    tableau, state, found = anchor.tableau, np.abs(anchor.predictor.mean_state), set[int]()
    power = dict[tuple[int, int | None], float]()
    for load, row in zip(tableau.loads, tableau.load_rows, strict=True):
        size = (
            state[row] * tableau.volts[row]
            if anchor.loads and anchor.loads.is_read[row - tableau.load_rows[0]]
            else load.size
        )
        power[load.bus, load.element] = power.get((load.bus, load.element), 0) + size
    for way in (section.way for section in evidence.sections):
        buses = {bus for k in way.parts for bus in proposal.parts[k].element.ends} - {way.ends[0]}
        tapped = sum(
            size
            for (bus, part), size in power.items()
            if (part in way.parts if part is not None else bus in buses - {way.ends[1]})
        )
        conductors = tableau.conductors_of(way.parts[0])
        if tapped > _LOADED * (state[conductors] @ tableau.volts[conductors]):
            found |= {*way.ends}
    return tuple(name for bus, name in proposal.site_names(evidence.config).items() if bus in found)
