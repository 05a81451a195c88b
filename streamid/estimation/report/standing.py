"""Says of each element whether the data have measured it, by itself or only as part of a sum."""

from collections.abc import Sequence

import numpy as np

from streamid.circuit.modes import POSITIVE_MODE, ZERO_MODE
from streamid.circuit.sections import MAIN_SHARE
from streamid.estimate import Standing
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.sections import FittedSection

_MEASURED, _UNMEASURED = 0.06, 0.4
"""Standard deviations, over the impedance. Under the first, an error of a quarter is four of them away."""
_UNSEEN = 0.5
"""Of the standard deviation before the data."""


def standing_of_part(evidence: Evidence, part: int, sums: Sequence[Sequence[int]]) -> Standing:
    """`sums` are the parts of each section between meters that it is in, and that the data have shown."""
    element, sigma = evidence.unaided.as_seen(part), evidence.unaided.sigma(part).max(axis=1)
    is_seen = sigma < _UNSEEN * evidence.unaided.sigma_before(part).max(axis=1)
    otherwise: Standing = "partly_measured" if any(len(parts) > 1 for parts in sums) else "unmeasured"
    if element.kind == "switch":
        return "measured" if is_seen[POSITIVE_MODE] or [part] in map(list, sums) else otherwise
    if element.kind == "regulator":
        # Its impedance may be next to nothing, and it is the ratio that counts.
        has_ratio = is_seen[len(element.modes) :].any()
        return "measured" if is_seen[POSITIVE_MODE] else "partly_measured" if has_ratio else otherwise
    if not is_seen[POSITIVE_MODE] or sigma[POSITIVE_MODE] > _UNMEASURED * abs(element.ohms):
        return otherwise
    is_sharp = sigma[: len(element.modes)] < _MEASURED * np.maximum(np.abs(element.modes), abs(element.ohms))
    is_whole = (
        len(element.phases) == 1
        or is_sharp[ZERO_MODE]
        or evidence.unaided.shrinkage_of_zero_sequence(part) < _UNSEEN
    )
    return "measured" if is_whole and is_sharp[POSITIVE_MODE] else "partly_measured"


def standing_of_member(of_section: Standing, share: float) -> Standing:
    """Return the standing of an element on record that has this share of the doubt about its part."""
    if of_section == "unmeasured" or share < (1 - MAIN_SHARE) ** 4:
        return "unmeasured"
    return of_section if share > MAIN_SHARE else "partly_measured"


def standing_of_section(section: FittedSection) -> Standing:
    if not section.is_determined():
        return "unmeasured"
    sigmas = [section.sigma(mode) for mode in range(min(len(section.modes), 2))]
    return "measured" if max(sigmas) < _MEASURED * np.abs(section.modes).max() else "partly_measured"
