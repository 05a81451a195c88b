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
from streamid.estimation.propose.peeling.regression import TAP_RESIDUAL_SHARE, Regressions
from streamid.estimation.propose.peeling.regulators import MIN_TAP_STEP_PU, regulators

_EXCESS_AT_NOISE, _EXCESS_NEAR_NOISE = 1.02, 1.5
"""The strict and the loose limit of `Fits.excess`. A tap move inside a sample leaves a little over noise."""
_MAX_TIE_EXCESS = 1.1
"""The limit of `Fits.excess` for a tie. A voltage that barely varies above its noise is underpredicted."""
_SHORT_LINE_NOISE_RATIO = 30
"""A drop whose variance is less than this many times that of the noise may be a short line's."""
_SAME_SIDE_RATIO = 10
"""The largest ratio between the variances that a regulator's taps leave at two buses on the same side."""


class _Attachment(NamedTuple):
    """The best link from one bus of a part to a parent bus outside the part."""

    excess: float
    distance: float
    link: Link


def peeled(regressions: Regressions, source: int) -> Wiring:
    """Return the wiring that peeling finds. Fixed ratios are not yet marked in it."""
    return _Peeling(regressions, source).wiring()


class _Peeling:
    def __init__(self, regressions: Regressions, source: int) -> None:
        self._regressions, self._source = regressions, source
        self._nodes: Nodes = regressions.nodes
        self._buses = len(self._nodes.phases)
        self._links: list[Link] = []
        self._is_top = np.ones(self._buses, dtype=np.bool_)
        """[buses] Whether a bus's part may still meet the rest of the feeder at that bus."""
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
            if (
                self._peel(_EXCESS_AT_NOISE)
                or self._peel(_EXCESS_NEAR_NOISE)
                or self._peel_roughly()
                or self._close_loops()
            ):
                continue
            is_exact = False
            if not (options := list(self._on_the_near_side(list(self._attachments(np.inf))))):
                break
            self._join(min(options).link)
        return Wiring(self._buses, self._source, tuple(self._links), frozenset(self._doubtful()), is_exact)

    @property
    def _parts(self) -> Integers:
        return groups(self._buses, self._links)

    def _tie(self) -> None:
        """Join the buses whose voltages follow from another bus's voltages with no current at all."""
        all_buses, distance, options = np.arange(self._buses)[:, None], self._regressions.distance, []
        for bus in range(self._buses):
            excess = self._regressions.fits(bus, all_buses, ()).excess
            parents = np.flatnonzero(self._may_feed[bus] & (excess < _MAX_TIE_EXCESS) & (bus != self._source))
            # A voltage that stands still follows from any other, but is near none.
            variance = np.var(self._nodes.voltage[:, bus] / self._nodes.mean_voltage[bus], axis=0).max()
            near = parents[distance[bus, parents] < variance + 4 * self._regressions.noise[bus]]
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
        """Return whether the drop between two buses is small, and yet follows the loads.

        Such a line can pass for a tie: the parent's voltage follows the loads too, and so can stand in for
        most of a small drop.
        """
        is_small = (
            self._regressions.distance[bus, parent] < _SHORT_LINE_NOISE_RATIO * self._regressions.noise[bus]
        )
        return bool(is_small and self._regressions.follows_the_loads(bus, parent))

    def _peel(self, limit: float) -> bool:
        """Join each part to the nearest bus that explains it within `limit`. Return whether any was joined.

        A part that has grown during this call waits for the next call.
        """
        parts, changed = self._parts, set()
        ready = {parts[option.link.ends[1]] for option in self._attachments(limit) if option.excess < limit}
        options = [option for option in self._attachments(limit) if parts[option.link.ends[1]] in ready]
        for option in sorted(self._on_the_near_side(options), key=lambda option: option.distance):
            parent, part = parts[list(option.link.ends)].tolist()
            if part not in changed and np.ptp(self._parts[list(option.link.ends)]):
                self._join(option.link)
                changed |= {part, parent}
        return bool(changed)

    def _peel_roughly(self) -> bool:
        """Join the best part whose residual is a small share of its drop. Return whether there was any.

        Upstream of a regulator, the terms for the taps leave a small share of a long line's drop unexplained.
        """
        options = list(self._on_the_near_side(list(self._attachments(np.inf))))
        noise = self._regressions.noise
        rough = [
            option
            for option in options
            if option.excess * noise[list(option.link.ends)].sum() < TAP_RESIDUAL_SHARE**2 * option.distance
        ]
        if rough:
            self._join(min(rough).link)
        return bool(rough)

    def _join(self, link: Link) -> None:
        # The voltages on one side of a regulator follow from the other's, even if the feeder goes on there.
        sides = groups(self._buses, (other for other in self._links if not other.has_taps))
        self._is_top[sides == sides[link.ends[1]]] = False
        self._links.append(link)

    def _attachments(self, limit: float) -> Iterator[_Attachment]:
        """Yield an attachment for each bus whose best excess is under or near `limit`.

        The parent is the nearest bus under the limit. If there is none, or the limit is infinite, the parent
        is the nearest of the buses that fit about best.
        """
        parts, present = self._parts, self._nodes.present
        for bus in np.flatnonzero(self._is_top & (parts != parts[self._source])).tolist():
            part = np.flatnonzero(parts == parts[bus])
            if np.any(present[part].any(axis=0) & ~present[bus]):
                continue
            if (key := (bus, len(part))) not in self._tested:
                self._tested[key] = self._excess(bus, part.tolist())
            excess, distance = self._tested[key], self._regressions.distance[bus]
            if (min_excess := excess.min()) < _EXCESS_NEAR_NOISE * limit:
                passing = excess < (limit if min_excess < limit < np.inf else _EXCESS_AT_NOISE * min_excess)
                parent = int(np.where(passing, distance, np.inf).argmin())
                yield _Attachment(
                    excess[parent], distance[parent], Link((parent, bus), self._nodes.phases[bus])
                )

    def _on_the_near_side(self, options: list[_Attachment]) -> Iterator[_Attachment]:
        """Yield the attachments that are not on the far side of a regulator inside their part.

        With the terms for its taps, a regulator's far side fits the parent too. Without those terms, the far
        side fits far worse.
        """
        parts = self._parts
        for part in {parts[option.link.ends[1]] for option in options}:
            rivals, members = (
                [rival for rival in options if parts[rival.link.ends[1]] == part],
                np.flatnonzero(parts == part),
            )
            variances = [
                self._regressions.fits(bus, np.array([[parent]]), members.tolist()).variance[0]
                if rivals[1:]
                else 1
                for parent, bus in (option.link.ends for option in rivals)
            ]
            yield from (
                option
                for option, variance in zip(rivals, variances, strict=True)
                if variance <= _SAME_SIDE_RATIO * min(variances)
            )

    def _excess(self, bus: int, part: list[int]) -> Floats:
        """Return [buses] the excess of each bus as the parent of `bus`, through which `part` is fed."""
        fits = self._regressions.fits(
            bus, np.arange(self._buses)[:, None], part, self._tap_regressors(bus, part)
        )
        return np.where(self._may_feed[bus] & ~np.isin(np.arange(self._buses), part), fits.excess, np.inf)

    def _tap_regressors(self, bus: int, part: list[int], *, shunts: bool = True) -> Complexes | None:
        """Return [samples, any] regressors for what a part's taps add to its current, if it has taps."""
        links, terms = [link for link in self._links if set(link.ends) <= set(part)], []
        for link in (link for link in walk(links, bus) if link.has_taps):
            downstream = beyond(links, link)
            if (key := (link.ends, len(downstream))) not in self._terms:
                inner = [other for other in links if other.pair != link.pair]
                self._terms[key] = _tap_terms(self._nodes, link, inner)
            terms += self._terms[key][: 1 + shunts]
        return np.hstack(terms) if terms else None

    def _close_loops(self) -> bool:
        parts = self._parts
        tops = np.flatnonzero(self._is_top).tolist()
        members = {bus: np.flatnonzero(parts == parts[bus]).tolist() for bus in tops}
        # With the terms for shunts, a regulator's far side would seem to meet the near side's neighbours.
        terms = {bus: self._tap_regressors(bus, part, shunts=False) for bus, part in members.items()}
        found = loop_links(self._regressions, self._links, members, terms, _EXCESS_NEAR_NOISE)
        self._links += found
        return bool(found)

    def _doubtful(self) -> Iterator[Pair]:
        twins = groups(self._buses, (link for link in self._links if link.is_stiff))
        tree, is_loaded = list(walk(self._links, self._source)), np.asarray(self._nodes.loaded.any(axis=1))
        downstream = {link.ends[1]: beyond(self._links, link) for link in tree}
        loads = {bus: {member for member in part if is_loaded[member]} for bus, part in downstream.items()}
        for link in tree:
            parent, bus = link.ends
            if link.is_stiff or link.has_taps or parent in downstream[bus]:
                continue
            excess = self._excess(bus, downstream[bus])
            # Past a bus that draws nothing, the one before it explains as much, and leaves it unexplained.
            passed = [other.ends[0] for other in tree if loads[other.ends[1]] == loads[bus]]
            rival = excess[~np.isin(twins, twins[passed])].min(initial=np.inf)
            if self._regressions.freedom(bus) * np.log(max(rival / excess[parent], 1e-100)) < CERTAIN:
                yield link.pair


def _tap_terms(nodes: Nodes, link: Link, inner: list[Link]) -> list[Complexes]:
    """Return the regressors for a link's moving taps: a block for its current, and a block for the shunts.

    The first is each tap's move times the current through it. The second is the move, and the square of the
    move, times the voltage.
    """
    places, ratio = nodes.places(link.phases), taps(nodes, link)
    # Moves count from a position that the tap has held, or the shunts' terms would give the voltage itself.
    moved = ratio / np.quantile(ratio, 0.5, axis=0, method="lower") - 1
    flow = flows(nodes, inner, link.ends[1])[:, link.ends[1], places]
    volts = nodes.voltage[:, link.ends[0], places]
    moves = np.ptp(moved, axis=0) > MIN_TAP_STEP_PU
    return [(moved * flow)[:, moves], np.hstack([moved * volts, moved**2 * volts])[:, np.tile(moves, 2)]]
