"""Finds a feeder's links by peeling it from the leaves.

Each bus starts as a part of its own. A part whose voltages follow from one outside bus, and from its own
currents, hangs on that bus, and is joined to that bus's part. Ties and regulators are found first, since they
need no currents. What will not peel is a loop, or has a fault that the model lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.circuit import Pair
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond, groups, walk
from streamid.estimation.propose.peeling.loops import loop_links
from streamid.estimation.propose.peeling.ratios import flows, taps
from streamid.estimation.propose.peeling.regression import ROUGHLY, Regressions
from streamid.estimation.propose.peeling.regulators import LEAST_STEP, regulators

_AT_NOISE, _NEARLY = 1.02, 1.5
"""Of the excess. A tap that moves inside a sample leaves a little more than noise."""
_TIED = 1.1
"""A voltage that varies by little more than its noise is predicted too timidly."""
_FAINT = 30
"""Times the noise."""
_SAME_SIDE = 10
"""The most by which two buses on one side of a regulator differ in what its taps leave."""


class _Hold(NamedTuple):
    """The best that one bus of a part can do for a parent."""

    excess: float
    distance: float
    link: Link


def peeled(regressions: Regressions, source: int) -> Wiring:
    return _Peeling(regressions, source).wiring()


class _Peeling:
    def __init__(self, regressions: Regressions, source: int) -> None:
        self._regressions, self._source = regressions, source
        self._nodes: Nodes = regressions.nodes
        self._buses = len(self._nodes.phases)
        self._links: list[Link] = []
        self._is_top = np.ones(self._buses, dtype=np.bool_)
        """Where a part may still meet the rest."""
        self._tested: dict[tuple[int, int], Floats] = {}
        self._terms: dict[tuple[Pair, int], list[Complexes]] = {}
        present = self._nodes.present
        self._may_feed = np.all(present | ~present[:, None], axis=2) & ~np.eye(self._buses, dtype=np.bool_)
        """[buses, parents] Whether the parent has all of the bus's phases."""

    def wiring(self) -> Wiring:
        self._tie()
        for link in regulators(self._nodes, self._parts):
            self._links += [link] * bool(np.ptp(self._parts[list(link.ends)]))
        is_exact = True
        while self._parts.any():
            if self._peel(_AT_NOISE) or self._peel(_NEARLY) or self._peel_roughly() or self._close_loops():
                continue
            is_exact = False
            if not (holds := list(self._on_the_near_side(list(self._holds(np.inf))))):
                break
            self._join(min(holds).link)
        return Wiring(self._buses, self._source, tuple(self._links), frozenset(self._doubtful()), is_exact)

    @property
    def _parts(self) -> Integers:
        return groups(self._buses, self._links)

    def _tie(self) -> None:
        """Join the buses whose voltages follow from another's with no current at all."""
        everyone, distance, options = np.arange(self._buses)[:, None], self._regressions.distance, []
        for bus in range(self._buses):
            excess = self._regressions.fits(bus, everyone, ()).excess
            parents = np.flatnonzero(self._may_feed[bus] & (excess < _TIED) & (bus != self._source))
            # A voltage that stands still follows from any other, but is near none.
            own = np.var(self._nodes.voltage[:, bus] / self._nodes.mean_voltage[bus], axis=0).max()
            near = parents[distance[bus, parents] < own + 4 * self._regressions.noise[bus]]
            options += [
                (distance[bus, parent], parent, bus)
                for parent in near.tolist()
                if not self._is_a_short_line(bus, parent)
            ]
        parts = np.arange(self._buses)
        for _, parent, bus in sorted(options):
            if parts[bus] != parts[parent]:
                self._links.append(Link((parent, bus), self._nodes.phases[bus], is_stiff=True))
                parts[parts == parts[bus]] = parts[parent]

    def _is_a_short_line(self, bus: int, parent: int) -> bool:
        """The parent's voltage follows the loads too, and so can stand in for most of a faint drop."""
        is_faint = self._regressions.distance[bus, parent] < _FAINT * self._regressions.noise[bus]
        return bool(is_faint and self._regressions.follows_the_loads(bus, parent))

    def _peel(self, limit: float) -> bool:
        """Hang each part on the nearest bus that explains it that well, unless the part has just grown."""
        parts, changed = self._parts, set()
        ready = {parts[hold.link.ends[1]] for hold in self._holds(limit) if hold.excess < limit}
        holds = [hold for hold in self._holds(limit) if parts[hold.link.ends[1]] in ready]
        for hold in sorted(self._on_the_near_side(holds), key=lambda hold: hold.distance):
            parent, own = parts[list(hold.link.ends)].tolist()
            if own not in changed and np.ptp(self._parts[list(hold.link.ends)]):
                self._join(hold.link)
                changed |= {own, parent}
        return bool(changed)

    def _peel_roughly(self) -> bool:
        """Above a regulator, the terms of its taps leave a small share of a long line's drop."""
        holds = list(self._on_the_near_side(list(self._holds(np.inf))))
        noise = self._regressions.noise
        rough = [h for h in holds if h.excess * noise[list(h.link.ends)].sum() < ROUGHLY**2 * h.distance]
        if rough:
            self._join(min(rough).link)
        return bool(rough)

    def _join(self, link: Link) -> None:
        # The voltages on one side of a regulator follow from the other's, even if the feeder goes on there.
        sides = groups(self._buses, (own for own in self._links if not own.has_taps))
        self._is_top[sides == sides[link.ends[1]]] = False
        self._links.append(link)

    def _holds(self, limit: float) -> Iterator[_Hold]:
        """For each bus that comes near the limit: the nearest parent under it, or else of the best ones."""
        parts, present = self._parts, self._nodes.present
        for bus in np.flatnonzero(self._is_top & (parts != parts[self._source])).tolist():
            part = np.flatnonzero(parts == parts[bus])
            if np.any(present[part].any(axis=0) & ~present[bus]):
                continue
            if (key := (bus, len(part))) not in self._tested:
                self._tested[key] = self._excess(bus, part.tolist())
            excess, distance = self._tested[key], self._regressions.distance[bus]
            if (least := excess.min()) < _NEARLY * limit:
                passing = excess < (limit if least < limit < np.inf else _AT_NOISE * least)
                parent = int(np.where(passing, distance, np.inf).argmin())
                yield _Hold(excess[parent], distance[parent], Link((parent, bus), self._nodes.phases[bus]))

    def _on_the_near_side(self, holds: list[_Hold]) -> Iterator[_Hold]:
        """With its taps' terms, a regulator's far side fits the parent too. Without, it fits far worse."""
        parts = self._parts
        for part in {parts[hold.link.ends[1]] for hold in holds}:
            own, members = [h for h in holds if parts[h.link.ends[1]] == part], np.flatnonzero(parts == part)
            left = [
                self._regressions.fits(bus, np.array([[parent]]), members.tolist()).variance[0]
                if own[1:]
                else 1
                for parent, bus in (hold.link.ends for hold in own)
            ]
            yield from (hold for hold, size in zip(own, left, strict=True) if size <= _SAME_SIDE * min(left))

    def _excess(self, bus: int, part: list[int]) -> Floats:
        """[buses] If the part met the rest between this bus of it and each other one."""
        fits = self._regressions.fits(bus, np.arange(self._buses)[:, None], part, self._of_taps(bus, part))
        return np.where(self._may_feed[bus] & ~np.isin(np.arange(self._buses), part), fits.excess, np.inf)

    def _of_taps(self, bus: int, part: list[int], *, shunts: bool = True) -> Complexes | None:
        """[samples, any] What the taps in a part add to the current that it draws, in some linear mixture."""
        links, terms = [link for link in self._links if set(link.ends) <= set(part)], []
        for link in (link for link in walk(links, bus) if link.has_taps):
            behind = beyond(links, link)
            if (key := (link.ends, len(behind))) not in self._terms:
                inner = [own for own in links if own.pair != link.pair]
                self._terms[key] = _tap_terms(self._nodes, link, inner)
            terms += self._terms[key][: 1 + shunts]
        return np.hstack(terms) if terms else None

    def _close_loops(self) -> bool:
        parts = self._parts
        tops = np.flatnonzero(self._is_top).tolist()
        members = {bus: np.flatnonzero(parts == parts[bus]).tolist() for bus in tops}
        # With the terms for shunts, a regulator's far side would seem to meet the near side's neighbours.
        terms = {bus: self._of_taps(bus, part, shunts=False) for bus, part in members.items()}
        found = loop_links(self._regressions, self._links, members, terms, _NEARLY)
        self._links += found
        return bool(found)

    def _doubtful(self) -> Iterator[Pair]:
        twins = groups(self._buses, (link for link in self._links if link.is_stiff))
        tree, is_loaded = list(walk(self._links, self._source)), np.asarray(self._nodes.loaded.any(axis=1))
        below = {link.ends[1]: beyond(self._links, link) for link in tree}
        loads = {bus: {own for own in part if is_loaded[own]} for bus, part in below.items()}
        for link in tree:
            parent, bus = link.ends
            if link.is_stiff or link.has_taps or parent in below[bus]:
                continue
            excess = self._excess(bus, below[bus])
            # Past a bus that draws nothing, the one before it explains as much, and leaves it unexplained.
            passed = [own.ends[0] for own in tree if loads[own.ends[1]] == loads[bus]]
            rival = excess[~np.isin(twins, twins[passed])].min(initial=np.inf)
            if self._regressions.freedom(bus) * np.log(max(rival / excess[parent], 1e-100)) < CERTAIN:
                yield link.pair


def _tap_terms(nodes: Nodes, link: Link, inner: list[Link]) -> list[Complexes]:
    """Each moving tap times the current through it, and times its voltage once and twice for the shunts."""
    places, ratio = nodes.places(link.phases), taps(nodes, link)
    # From a position that it has held, or the last two together would give the voltage itself.
    moved = ratio / np.quantile(ratio, 0.5, axis=0, method="lower") - 1
    flow = flows(nodes, inner, link.ends[1])[:, link.ends[1], places]
    volts = nodes.voltage[:, link.ends[0], places]
    moves = np.ptp(moved, axis=0) > LEAST_STEP
    return [(moved * flow)[:, moves], np.hstack([moved * volts, moved**2 * volts])[:, np.tile(moves, 2)]]
