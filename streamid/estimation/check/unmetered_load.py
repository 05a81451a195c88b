"""Checks whether load without a meter may have biased the lines."""

from collections.abc import Iterator

import numpy as np

from streamid.errors import listing
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code

_MIN_INDEPENDENT_SHARE = 0.05
"""At least this share of a typical load's changes must be independent of the other loads. Otherwise the
current that is tapped off cannot be told from the current that passes through."""
_MIN_TAPPED_SHARE = 0.02
"""A tapped load below this share of a section's current is hidden by charging and the sensors' errors."""


def findings(evidence: Evidence, *, is_in_doubt: bool) -> Iterator[Reason]:
    """Yield a reason if load without a meter may have biased the lines.

    `is_in_doubt` says whether the circuit has some other fault, which such load may have caused.
    """
    near, provenance = buses_near_unmetered_load(evidence), evidence.proposal.provenance
    is_denied = any(bus.no_load and bus.name in near for bus in evidence.config.buses)
    loads_move_together = evidence.fit.anchor.independent_share < _MIN_INDEPENDENT_SHARE
    if near and (loads_move_together or (not provenance.has_sections and (is_denied or is_in_doubt))):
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
    for path in (section.path for section in evidence.sections):
        buses = {bus for k in path.parts for bus in proposal.parts[k].element.ends} - {path.ends[0]}
        tapped = sum(
            size
            for (bus, part), size in power.items()
            if (part in path.parts if part is not None else bus in buses - {path.ends[1]})
        )
        conductors = tableau.conductors_of(path.parts[0])
        if tapped > _MIN_TAPPED_SHARE * (state[conductors] @ tableau.volts[conductors]):
            found |= {*path.ends}
    return tuple(name for bus, name in proposal.site_names(evidence.config).items() if bus in found)
