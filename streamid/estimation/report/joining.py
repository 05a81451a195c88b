"""Joins the estimates of a feeder's zones into one."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from msgspec.structs import replace

from streamid.estimate import Admittance, Difference, Element, Estimate, Note, Reason
from streamid.estimation.check.verdict import Judgement

_RANKS = {"measured": 0, "partly_measured": 1, "unmeasured": 2}
_MAX_NOTES_OF_A_KIND = 10


class Joined:
    """Collects the zones' estimates, and keeps the best measurement of each element."""

    def __init__(self) -> None:
        self._zones, self._elements = list[Estimate](), dict[tuple[str, str, str | None, str], Element]()

    def add(self, zone: Estimate) -> None:
        for element in zone.elements:
            key = element.from_bus.lower(), element.to_bus.lower(), element.name, element.phases
            self._elements[key] = min(self._elements.get(key, element), element, key=_doubt)
        self._zones.append(replace(zone, elements=()))

    def estimate(self, differences: Sequence[Difference], findings: Sequence[Reason | Note]) -> Estimate:
        """Return the whole feeder's estimate with these findings. Its verdict is that of the worst zone."""
        zones = self._zones
        doubts = [finding for finding in findings if isinstance(finding, Reason)]
        notes = (finding for finding in findings if isinstance(finding, Note))
        verdict, reasons = Judgement.of(chain(doubts, *(zone.reasons for zone in zones)))
        listed = _distinct(difference for zone in zones for difference in zone.differences or ())
        if doubts:  # a customer in the wrong place may be what makes an impedance differ
            listed = [
                replace(each, confirmed=False) if each.kind == "impedance_differs" else each
                for each in listed
            ]
        buses = [len(zone.buses) for zone in zones]
        return replace(
            zones[0],
            verdict=verdict,
            reasons=reasons,
            misfit=max(zone.misfit for zone in zones),
            buses=tuple(chain.from_iterable(zone.buses for zone in zones)),
            admittance=_diagonal([zone.admittance for zone in zones], buses),
            admittance_zero=None,
            admittance_negative=None,
            admittance_phase=None,
            lines=tuple(chain.from_iterable(zone.lines for zone in zones)),
            elements=tuple(self._elements.values()),
            shunts=tuple({shunt.bus: shunt for zone in zones for shunt in zone.shunts}.values()),
            sensors=tuple(chain.from_iterable(zone.sensors for zone in zones)),
            meters=tuple(chain.from_iterable(zone.meters for zone in zones)),
            notes=(*notes, *_first_few(note for zone in zones for note in zone.notes)),
            unmetered_load=(),
            solve=replace(
                max(
                    (zone.solve for zone in zones), key=lambda solve: (solve.stop != "converged", solve.steps)
                ),
                objective=sum(zone.solve.objective for zone in zones),
                zones=len(zones),
            ),
            outlook=None,
            differences=None if zones[0].differences is None else (*differences, *listed),
        )


def _doubt(element: Element) -> tuple[bool, int, float]:
    return not element.differs, _RANKS[element.standing], element.r_sigma**2 + element.x_sigma**2


def _distinct(differences: Iterable[Difference]) -> list[Difference]:
    """Return one difference of each kind at each place. Impedances come last, the worst of them first."""
    found = {(each.kind, each.from_bus, each.to_bus): each for each in differences}
    return sorted(found.values(), key=lambda each: (each.kind == "impedance_differs", -(each.off_by or 0)))


def _first_few(notes: Iterable[Note]) -> Iterator[Note]:
    """Yield each note once, and after the first few of a kind only a count of the rest."""
    counts = Counter[str]()
    for note in dict.fromkeys(notes):
        counts[note.code] += 1
        if counts[note.code] <= _MAX_NOTES_OF_A_KIND:
            yield note
    for code, count in counts.items():
        if (more := count - _MAX_NOTES_OF_A_KIND) > 0:
            yield Note(
                code=code, subject="others", message=f"There are {more} more notes of the kind {code}."
            )


def _diagonal(blocks: Sequence[Admittance], sizes: Sequence[int]) -> Admittance:
    starts = [sum(sizes[:k]) for k in range(len(sizes))]
    return Admittance(
        row=tuple(start + row for start, block in zip(starts, blocks, strict=True) for row in block.row),
        col=tuple(start + col for start, block in zip(starts, blocks, strict=True) for col in block.col),
        g=tuple(chain.from_iterable(block.g for block in blocks)),
        b=tuple(chain.from_iterable(block.b for block in blocks)),
    )
