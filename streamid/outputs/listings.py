"""The tables that both the terminal and the page show, as rows of text."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from streamid.circuit.elements import TAP_STEP
from streamid.errors import listing
from streamid.estimate import Consequence, Element, Estimate
from streamid.outputs.marks import Mark, mark

_TEXT_HEADINGS = "From", "To", "Element", "Name", "Phases", "Conductor", "Standing"
_NUMBER_HEADINGS = "Length (m)", "R on record (Ω)", "R (Ω)", "X on record (Ω)", "X (Ω)", "Ratio", "Taps"
_STUDIES = (
    ("three_phase_fault_a", "Three-phase fault (A)", 0),
    ("earth_fault_a", "Earth fault (A)", 0),
    ("voltage_pu", "Lowest voltage (pu)", 3),
)
"""The field of `Levels`, the heading and the decimal places of each."""


class Listing(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int
    """How many of the first columns are text. The rest are numbers."""

    @classmethod
    def of(cls, texts: Sequence[str], numbers: Sequence[str], rows: Iterable[Sequence[str]]) -> "Listing":
        """Return the table with these headings, less the columns that are empty in every row."""
        rows, headings = list(rows), (*texts, *numbers)
        is_used = [any(row[k] for row in rows) for k in range(len(headings))]
        kept = [tuple(compress(row, is_used)) for row in rows]
        return cls(tuple(compress(headings, is_used)), kept, sum(is_used[: len(texts)]))


def element_listing(estimate: Estimate, *, is_narrow: bool = False) -> Listing:
    """Return the elements in the feeder's order. Of a whole circuit on record, only those that are seen.

    A narrow table, as for a terminal, leaves out what the records say of them.
    """
    rows = []
    for element in in_feeder_order(estimate.elements):
        standing = mark(element, estimate) if estimate.records else element.standing.replace("_", " ")
        if standing != Mark.UNSEEN:
            bare = (
                replace(element, name=None, conductor=None, length_m=None, recorded=None)
                if is_narrow
                else element
            )
            rows.append(_element_cells(bare, standing))
    return Listing.of(_TEXT_HEADINGS, _NUMBER_HEADINGS, rows)


def consequence_listing(estimate: Estimate) -> Listing:
    rows = ((each.bus, *_changes(each)) for each in estimate.consequences)
    return Listing.of(("Bus",), [heading for _, heading, _ in _STUDIES], rows)


def group_listing(estimate: Estimate) -> Listing:
    rows = ((group.transformer, group.phase, listing(group.meters, 40)) for group in estimate.groups)
    return Listing.of(("Fed from", "Phase", "Meters"), (), rows)


def in_feeder_order(elements: Sequence[Element]) -> Iterator[Element]:
    """Yield the elements depth first from the sources, so that each run of lines stays together."""
    leaving, fed = defaultdict[str, list[Element]](list), {e.to_bus for e in elements if e.in_service}
    for element in elements:
        leaving[element.from_bus].append(element)
    for root in sorted(leaving, key=fed.__contains__):
        stack = leaving.pop(root, [])[::-1]
        while stack:
            yield (element := stack.pop())
            stack += leaving.pop(element.to_bus, [])[::-1] if element.in_service else []


def taps_text(element: Element) -> str:
    """Return a regulator's tap position in each phase, in the usual steps."""
    taps = (f"{round((ratio - 1) / TAP_STEP):+d}" for ratio in element.ratio or ())
    return " ".join(taps) if element.kind == "regulator" else ""


def measured(value: float, sigma: float) -> str:
    """Return the value with its standard deviation, rounded to the second digit of that."""
    return f"{rounded(value, sigma)} ± {rounded(sigma, sigma)}" if sigma else f"{value:z.4g}"


def rounded(value: float, sigma: float) -> str:
    return f"{value:.{min(max(1 - math.floor(math.log10(sigma or 1e-9)), 0), 9)}f}"


def _element_cells(element: Element, standing: str) -> tuple[str, ...]:
    recorded, ratio = element.recorded, element.ratio
    return (
        element.from_bus,
        element.to_bus,
        element.kind if element.in_service else f"open {element.kind}",
        element.name or "",
        element.phases,
        element.conductor or "",
        standing,
        f"{element.length_m:.0f}" if element.length_m else "",
        rounded(recorded.r_ohm, element.r_sigma) if recorded else "",
        measured(element.r_ohm, element.r_sigma),
        rounded(recorded.x_ohm, element.x_sigma) if recorded else "",
        measured(element.x_ohm, element.x_sigma),
        f"{fmean(ratio):.4g} ∠ {math.degrees(element.shift or 0):z.0f}°" if ratio else "",
        taps_text(element),
    )


def _changes(consequence: Consequence) -> Iterator[str]:
    """Yield, for each study, its value on record and as measured. No current gets more than three digits."""
    for name, _, places in _STUDIES:
        old, new = getattr(consequence.recorded, name), getattr(consequence.measured, name)
        texts = (
            f"{v if places else float(f'{v:.3g}'):.{places}f}" if v else "no solution" for v in (old, new)
        )
        share = f" ({100 * (new / old - 1):+z.1f} %)" if old and new else ""
        yield " → ".join(texts) + share if old or new else ""
