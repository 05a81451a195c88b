"""Says of each element whether the data have measured it, by itself or only as part of a sum."""

from collections.abc import Sequence

import numpy as np

from streamid.circuit.modes import POSITIVE_MODE, ZERO_MODE
from streamid.circuit.sections import MAIN_SHARE
from streamid.estimate import Standing
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.sections import FittedSection

_MEASURED_SHARE, _UNMEASURED_SHARE = 0.06, 0.4
"""Limits on a standard deviation, as shares of the impedance. Below the first limit, an error of 25 % is four
standard deviations."""
_MAX_SHARE_OF_PRIOR = 0.5
"""The data have informed a value if its standard deviation is below this share of the prior's."""


def standing_of_part(evidence: Evidence, part: int, sums: Sequence[Sequence[int]]) -> Standing:
    """Return whether the data have measured a part of the fitted circuit.

    `sums` lists the parts of each measured section between meters that contains `part`.
    """
    element, sigma = evidence.unaided.identified_branch(part), evidence.unaided.sigma(part).max(axis=1)
    is_seen = sigma < _MAX_SHARE_OF_PRIOR * evidence.unaided.sigma_before(part).max(axis=1)
    otherwise: Standing = "partly_measured" if any(len(parts) > 1 for parts in sums) else "unmeasured"
    if element.kind == "switch":
        return "measured" if is_seen[POSITIVE_MODE] or [part] in map(list, sums) else otherwise
    if element.kind == "regulator":
        # Its impedance may be next to nothing, and it is the ratio that counts.
        has_ratio = is_seen[len(element.modes) :].any()
        return "measured" if is_seen[POSITIVE_MODE] else "partly_measured" if has_ratio else otherwise
    if not is_seen[POSITIVE_MODE] or sigma[POSITIVE_MODE] > _UNMEASURED_SHARE * abs(element.ohms):
        return otherwise
    is_precise = sigma[: len(element.modes)] < _MEASURED_SHARE * np.maximum(
        np.abs(element.modes), abs(element.ohms)
    )
    is_whole = (
        len(element.phases) == 1
        or is_precise[ZERO_MODE]
        or evidence.unaided.shrinkage_of_zero_sequence(part) < _MAX_SHARE_OF_PRIOR
    )
    return "measured" if is_whole and is_precise[POSITIVE_MODE] else "partly_measured"


def standing_of_member(of_section: Standing, share: float) -> Standing:
    """Return the standing of an element on record that has this `share` of its section's variance."""
    if of_section == "unmeasured" or share < (1 - MAIN_SHARE) ** 4:
        return "unmeasured"
    return of_section if share > MAIN_SHARE else "partly_measured"


def standing_of_section(section: FittedSection) -> Standing:
    if not section.is_determined():
        return "unmeasured"
    sigmas = [section.sigma(mode) for mode in range(min(len(section.modes), 2))]
    return "measured" if max(sigmas) < _MEASURED_SHARE * np.abs(section.modes).max() else "partly_measured"
