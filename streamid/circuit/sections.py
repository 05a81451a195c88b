"""Merges the elements that cannot be told apart from the buses around them into one section.

Elements in series or in parallel show only their combined impedance. A correction to that impedance is shared
out as the prior would share it: in proportion to the square of each element's impedance.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.circuit.elements import NEAR, Line, Regulator, Switch, Transformer, Winding
from streamid.circuit.modes import as_modes

MAIN_SHARE = 0.9
"""A member with more than this share of a section's variance is the section's main member."""


class Member(NamedTuple):
    """One of the elements that have been merged into a section."""

    element: Line
    slope: complex = 1
    """The change in the member's impedance for each ohm of change in the section's."""
    share: float = 1.0
    """The member's share of the variance of the section's impedance."""
    sets_ratio: bool = False
    """Whether a correction to the section's ratio is applied to this member."""


@dataclass(frozen=True, eq=False)
class Section:
    element: Line
    """The single element that is equivalent to the members."""
    members: tuple[Member, ...]
    squares: float
    """The sum of the squares of the members' impedances, referred to the second bus."""

    @classmethod
    def of(cls, element: Line) -> "Section":
        member = Member(element, sets_ratio=element.has_ratio)
        return cls(element, (member,), abs(element.ohms) ** 2)

    @classmethod
    def in_series(cls, total: Line, lines: Sequence[Line]) -> "Section":
        """Return the section of `lines` in series at one voltage level, whose sum is `total`."""
        squares = np.array([abs(line.ohms) ** 2 for line in lines]) + 1e-30
        shares = (squares / squares.sum()).tolist()
        members = (
            Member(line, share, share, line.has_ratio) for line, share in zip(lines, shares, strict=True)
        )
        return cls(total, tuple(members), float(squares.sum()))

    @property
    def is_a_row(self) -> bool:
        """Whether the section passes through other buses between its two ends."""
        return any(member.element.ends != self.element.ends for member in self.members)

    def corrected(self, member: Member, fitted: Line) -> Line:
        """Return a member's element, corrected so that the section as a whole matches `fitted`."""
        if len(self.members) == 1:
            return fitted
        element = member.element
        values = element.values.copy()
        values[: len(element.modes)] += member.slope * (fitted.modes - self.element.modes)
        element = replace(element, values=values)
        if member.sets_ratio and isinstance(element, Transformer):
            return element.turned(complex(np.mean(fitted.ratios / self.element.ratios)))
        return element

    def doubt_of_share(self, member: Member, ohms: complex, tolerance: float) -> float:
        """Return the ohms by which a member may differ from its share of the section's measured `ohms`.

        Each member's record is taken to be as wrong as the sum has proved, and by `tolerance` at least.
        """
        relative_error = max(tolerance, abs(ohms - self.element.ohms) / np.sqrt(self.squares))
        return float(relative_error * abs(member.element.ohms) * np.sqrt(max(1 - member.share, 0)))

    def reversed(self) -> "Section":
        level = _impedance_ratio(self.element)
        members = (
            m._replace(element=m.element.reversed(), slope=m.slope * level / _impedance_ratio(m.element))
            for m in reversed(self.members)
        )
        return Section(self.element.reversed(), tuple(members), self.squares / level**2)

    def starting_at(self, bus: int) -> "Section":
        return self if self.element.ends[0] == bus else self.reversed()

    @property
    def main_member(self) -> Member | None:
        """The member that makes up nearly all of the impedance, as a transformer does behind a cable."""
        return next((member for member in self.members if member.share > MAIN_SHARE), None)

    def then(self, other: "Section") -> "Section":
        """Return this section in series with `other`, which must start at this section's second bus."""
        level = _impedance_ratio(other.element)
        squares = self.squares * level**2 + other.squares
        later = other.squares / squares
        keeps_ratio = not other.element.has_ratio
        first = (
            Member(element, slope * (1 - later) / level, share * (1 - later), sets_ratio and keeps_ratio)
            for element, slope, share, sets_ratio in self.members
        )
        second = (m._replace(slope=m.slope * later, share=m.share * later) for m in other.members)
        return Section(_series_equivalent(self.element, other.element), (*first, *second), squares)

    def beside(self, other: "Section") -> "Section":
        """Return this section in parallel with `other`, which must have the same ends."""
        admittance = np.linalg.inv(self.element.matrix) + np.linalg.inv(other.element.matrix)
        modes = as_modes(np.linalg.inv(admittance))
        element = replace(self.element, values=np.r_[modes, self.element.values[len(modes) :]])
        members = (
            m._replace(slope=m.slope * ratio, share=m.share / abs(ratio))
            for section in (self, other)
            for ratio in [section.element.ohms / element.ohms]
            for m in section.members
        )
        return Section(element, tuple(members), abs(element.ohms) ** 2)


def merged(elements: Iterable[Line], kept: Collection[int]) -> list[Section]:
    """Return the fewest sections that join the `kept` buses as the elements do.

    No other bus may draw a current. Dead ends are left out.
    """
    sections_at: defaultdict[int, list[Section]] = defaultdict(list)

    def add(section: Section) -> None:
        (a, b), phases = section.element.ends, section.element.phases
        for twin in [s for s in sections_at[a] if b in s.element.ends and s.element.phases == phases]:
            section = remove(twin).beside(section.starting_at(twin.element.ends[0]))
        for bus in (a, b):
            sections_at[bus].append(section)

    def remove(section: Section) -> Section:
        for bus in section.element.ends:
            sections_at[bus].remove(section)
        return section

    for element in elements:
        add(Section.of(element))
    queue = list(sections_at)
    for bus in queue:
        if bus in kept or len(sections_at[bus]) > 2 or len({s.element.phases for s in sections_at[bus]}) != 1:
            continue
        if not all(section.element.can_merge for section in sections_at[bus]):
            continue
        first, *second = (remove(section).starting_at(bus) for section in list(sections_at[bus]))
        queue += [section.element.ends[1] for section in (first, *second)]
        if second:
            add(first.reversed().then(second[0]))
    return list(dict.fromkeys(section for sections in sections_at.values() for section in sections))


def _impedance_ratio(element: Line) -> float:
    """Return the factor that refers an impedance from the element's first side to its second."""
    return float(np.mean(np.abs(element.ratios)) ** 2)


def _series_equivalent(first: Line, second: Line) -> Line:
    ends, law = (first.ends[0], second.ends[1]), second.law()
    through = law[NEAR, 0] + np.tensordot(second.values.view(np.float64), law[NEAR, 1:], 1)
    # A switch's impedance only keeps its admittance finite.
    near, far = (
        element.matrix * (type(first) is type(second) or not isinstance(element, Switch))
        for element in (first, second)
    )
    modes = as_modes(through @ near @ through.conj().T + far)
    transformers = [element for element in (first, second) if isinstance(element, Transformer)]
    if not transformers:
        kind = Switch if isinstance(first, Switch) and isinstance(second, Switch) else Line
        return kind(ends=ends, phases=first.phases, values=modes)
    windings = [transformer.winding for transformer in transformers]
    passes = all(windings[0].grounded[1:] + windings[-1].grounded[:1]) or len(windings) == 1
    grounded = windings[0].grounded[0] and passes, windings[-1].grounded[1]
    common = next((winding.common for winding in windings if winding.common is not None), None)
    turns = transformers[0].turns * (transformers[1].turns if len(transformers) > 1 else 1)
    return (Regulator if all(isinstance(t, Regulator) for t in transformers) else Transformer)(
        ends=ends,
        phases=first.phases,
        values=np.r_[modes, turns],
        winding=Winding(sum(w.hours for w in windings), grounded, common) if windings[1:] else windings[0],
    )
