"""Looks at each sample of few meters for a switch on record that has moved."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import THREE_PHASES
from streamid.config.schema import Config
from streamid.errors import line_name, listing
from streamid.estimate import Ends, EventKind
from streamid.estimation.few_meters.directions import pointed
from streamid.estimation.few_meters.readings import Readings
from streamid.estimation.few_meters.siting import on_record
from streamid.estimation.few_meters.switching import Judge, Move, Signatures
from streamid.tracking.journal import Journal

BEFORE, MIXED, AFTER = 2, 2, 2
"""Samples: that give the level before a step, that it may take, and that give the level after it."""
SPAN = BEFORE + MIXED + AFTER
LOOK_AHEAD = 3
"""Later starts that a step is tried at, once one has been found."""
_CLEAR, _AS_LIKELY = 25.0, 6.0
"""Logarithms of a ratio of likelihoods: for a move against no move, and between two moves."""
_MOST_CANDIDATES = 20


@dataclass(frozen=True)
class Step:
    offset: int
    """Of its first sample, among those that were given."""
    decided: int
    """Of the sample with which it was found."""
    moves: list[Move]
    """Those that explain it, the likeliest first."""

    @property
    def sure(self) -> frozenset[int]:
        return frozenset.intersection(*self.moves)


class SwitchWatch:
    """For one state of the switches and one set of meters, with the usual steps that these samples have."""

    def __init__(self, recent: Readings, config: Config, earlier: "SwitchWatch | None") -> None:
        siting, self._signs = pointed(on_record(config), recent)
        sites = tuple(site for site in siting.sites if recent.heard[site.meter] and site.phases)
        self.heard = recent.heard
        is_same = earlier and (earlier._signatures.sites, earlier._signatures.switched) == (
            sites,
            recent.switched,
        )
        self._signatures: Signatures = (
            earlier._signatures if earlier and is_same else Signatures(siting, sites, recent.switched)
        )
        self._judge: Judge | None = None
        if self._signatures.moves and self._signatures.response.is_current.any():
            currents = self._currents(recent)
            before, after = _levels(currents)
            is_whole = _is_unbroken(recent)
            self._judge = (
                Judge(self._signatures, (after - before)[is_whole], np.abs(currents).mean(axis=0))
                if is_whole.any()
                else None
            )

    def after(self, move: Move) -> "SwitchWatch":
        """For the state that this move leads to. Until more is known, the usual steps stay as they were."""
        watch, old = copy(self), self._signatures
        watch._signatures = replace(old, switched=old.switched ^ move)
        watch._judge = self._judge and replace(self._judge, signatures=watch._signatures)
        return watch

    def first_step(self, readings: Readings, starts: int) -> Step | None:
        """Among those that begin after the first BEFORE samples, and at most `starts` later."""
        if not self._judge:
            return None
        currents = self._currents(readings)
        scores = self._judge.scores(*_levels(currents)) * _is_unbroken(readings)[:, None]
        if not (found := np.flatnonzero(scores[:starts].max(axis=1) > _CLEAR)).size:
            return None
        near = scores[found[0] : found[0] + LOOK_AHEAD + 1]
        start = found[0] + int(near.max(axis=1).argmax())
        order = np.argsort(-scores[start], kind="stable")
        moves = [
            self._signatures.moves[k] for k in order if scores[start, k] > scores[start].max() - _AS_LIKELY
        ]
        # The step is where the currents first come a good part of the way.
        before, after = (own[start] for own in _levels(currents))
        way = ((currents[start : start + SPAN] - before) @ (after - before).conj()).real / np.sum(
            np.abs(after - before) ** 2
        )
        return Step(
            start + 1 + int(np.argmax(np.abs(way[1:]) > 0.3)), found[0] + SPAN + LOOK_AHEAD - 1, moves
        )

    def _currents(self, readings: Readings) -> Complexes:
        channels = [own for own in self._signatures.response.channels if own.kind]
        meters, phases = (
            [own.site.meter for own in channels],
            [THREE_PHASES.index(own.phase) for own in channels],
        )
        return np.asarray((readings.local_current * self._signs)[:, meters, phases])


def _levels(currents: Complexes) -> tuple[Complexes, Complexes]:
    """[starts, currents] Before and after each possible step. A median would spoil Kirchhoff's law."""
    runs = np.lib.stride_tricks.sliding_window_view(currents, SPAN, axis=0)
    return runs[..., :BEFORE].mean(axis=2), runs[..., -AFTER:].mean(axis=2)


def _is_unbroken(readings: Readings) -> Flags:
    """[starts] Whether no more than a few samples are missing around each."""
    starts, length = readings.span[:, 0], np.median(np.diff(readings.span))
    return np.asarray(np.abs(starts[SPAN - 1 :] - starts[: 1 - SPAN]) < 2 * SPAN * length)


def announce(step: Step, time: float, circuit: Circuit, switched: frozenset[int], journal: Journal) -> None:
    """`switched` are the elements that were not as on record before it."""

    def ends(k: int) -> tuple[str, str]:
        first, second = (circuit.buses[bus].name for bus in circuit.branches[k].ends)
        return first, second

    def opens(k: int) -> bool:
        return circuit.branches[k].closed != (k in switched)

    journal.report_change(time)
    for k in sorted(step.moves[0], key=opens):
        kind: EventKind = "line_opened" if opens(k) else "line_closed"
        what = kind.removeprefix("line_")
        if k in step.sure:
            journal.add(
                kind,
                time,
                f"{circuit.branches[k].kind.capitalize()} {line_name(ends(k))} {what}.",
                line=ends(k),
            )
            continue
        others = [*dict.fromkeys(j for move in step.moves for j in move - step.sure if opens(j) == opens(k))][
            :_MOST_CANDIDATES
        ]
        names = listing([line_name(ends(j)) for j in others], _MOST_CANDIDATES)
        message = (
            f"One of {names} {what}: the meters cannot tell which."
            if len(others) > 1
            else f"{names} may have {what} too."
        )
        journal.add(
            kind,
            time,
            message,
            candidates=tuple(Ends(from_bus=ends(j)[0], to_bus=ends(j)[1]) for j in others),
        )
