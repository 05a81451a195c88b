"""What few meters say of each element on record, in one word for people."""

from collections import Counter
from enum import StrEnum

from streamid.estimate import Element, Estimate


class Mark(StrEnum):
    CONFIRMED = "confirmed"
    IN_SUM = "confirmed in sum"
    WRONG = "wrong"
    SUSPECT = "in a wrong sum"
    IN_DOUBT = "in doubt"
    UNSEEN = "unseen"


def mark(element: Element, estimate: Estimate) -> Mark:
    """Only a good estimate confirms anything, or finds it wrong."""
    if element.standing == "unmeasured" and not element.differs:
        return Mark.UNSEEN
    if estimate.verdict != "good":
        return Mark.IN_DOUBT
    if element.standing == "partly_measured":
        return Mark.SUSPECT if element.differs else Mark.IN_SUM
    return Mark.WRONG if element.differs else Mark.CONFIRMED


def finding(estimate: Estimate) -> str:
    """Return what the comparison with the records has found, in one sentence."""
    differences = estimate.differences or ()
    if not differences:
        seen = sum(element.standing != "unmeasured" for element in estimate.elements)
        share = f"{seen} of {len(estimate.elements)}"
        return f"No line differs from the records, among the {share} elements that the meters see."
    confirmed = [difference for difference in differences if difference.confirmed]
    counted = confirmed or differences
    count, worst = len(counted), max(difference.off_by or 0 for difference in counted)
    size = f", by up to {100 * worst:.0f} %" * bool(worst)
    others = f", and may be in {len(differences) - count} more" * (len(differences) > count)
    verb = "are" if confirmed else "may be"
    return f"The records {verb} wrong in {count} place{'s' * (count > 1)}{size}{others}."


def tally(estimate: Estimate) -> str:
    counts = Counter(mark(element, estimate) for element in estimate.elements)
    parts = ", ".join(f"{counts[own]} {own}" for own in Mark if counts[own])
    return f"Of the {len(estimate.elements)} elements on record: {parts}."
