"""Looks at each sample of few meters for a switch on record that has moved."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.circuit.circuit import Circuit
from streamid.config.schema import Config
from streamid.errors import line_name, listing
from streamid.estimate import Ends, EventKind
from streamid.estimation.prepare.directions import with_current_directions
from streamid.estimation.prepare.readings import Readings
from streamid.metering.siting import on_record
from streamid.tracking.journal import Journal
from streamid.tracking.references.steps.signatures import Judge, Move, Signatures

BEFORE, MIXED, AFTER = 2, 2, 2
"""Samples: that give the level before a step, that it may take, and that give the level after it."""
SPAN = BEFORE + MIXED + AFTER
LOOK_AHEAD = 5
"""Further samples, in which the currents may settle."""
_SUDDEN = 2
"""Times the changes around it."""
_LEAP = 0.25
"""Of the largest change nearby."""
_AS_LIKELY = 6.0
"""The logarithm of the odds up to which two moves cannot be told apart."""
_MOST_CANDIDATES = 20


@dataclass(frozen=True)
class Step:
    """Its samples are counted among those that were given."""

    first: int
    settled: int
    """The first that is wholly of the new state."""
    decided: int
    """The one with which it was found."""
    moves: list[Move]
    """Those that explain it, the likeliest first."""

    @property
    def sure(self) -> frozenset[int]:
        return frozenset.intersection(*self.moves)


class SwitchWatch:
    """For one state of the switches and one set of meters, with the usual steps that these samples have."""

    def __init__(self, recent: Readings, config: Config, earlier: "SwitchWatch | None") -> None:
        siting, self.signs = with_current_directions(on_record(config), recent)
        sites = tuple(site for site in siting.sites if recent.heard[site.meter] and site.phases)
        self.heard = recent.heard
        self._signatures: Signatures = Signatures(siting, sites, recent.switched, config)
        if (old := earlier and earlier._signatures) and (old.sites, old.switched) == (sites, recent.switched):
            self._signatures = old
        self._judge: Judge | None = None
        if self._signatures.moves and self._signatures.is_current.any() and _is_unbroken(recent).any():
            currents = self._currents(recent)
            before, after = (own[_is_unbroken(recent)] for own in _levels(currents))
            self._judge = Judge(
                self._signatures, after - before, np.abs(currents).mean(axis=0)
            ).without_outliers()

    def after(self, move: Move) -> "SwitchWatch":
        """For the state that this move leads to. Until more is known, the usual steps stay as they were."""
        watch, old = copy(self), self._signatures
        watch._signatures = replace(old, switched=old.switched ^ move)
        watch._judge = self._judge and replace(self._judge, signatures=watch._signatures)
        return watch

    def may_be_switching(self, readings: Readings) -> Flags:
        """Return [samples − SPAN + 1] whether the step in each span of samples is most like a switching."""
        if not self._judge:
            return np.zeros(len(readings) - SPAN + 1, dtype=np.bool_)
        scores = self._judge.scores(*_levels(self._currents(readings)))
        return np.asarray((scores.max(axis=1) > 0) & _is_unbroken(readings))

    def switching_in(self, readings: Readings) -> Step | None:
        """Return the switching in these samples, or None if it was a load or a tap.

        The step runs from before the first leap until the currents are steady again, since two switches
        seldom move at once.
        """
        judge = self._judge
        assert judge
        currents = self._currents(readings)
        leaps = judge.sizes(np.diff(currents, axis=0))
        is_leap = leaps > np.median(leaps) + _LEAP * (leaps.max() - np.median(leaps))
        first = int(is_leap.argmax()) + 1
        steady = (
            k for k in range(first + 1, len(currents) - AFTER + 1) if not is_leap[k : k + AFTER - 1].any()
        )
        if (
            first < BEFORE
            or leaps.max() < _SUDDEN * np.median(leaps)
            or (settled := next(steady, None)) is None
        ):
            return None
        before, after = (
            currents[k : k + count].mean(axis=0)[None]
            for k, count in ((first - BEFORE, BEFORE), (settled, AFTER))
        )
        (scores,), volts = judge.scores(before, after), np.abs(readings.voltage) + 1e-9
        if self._signatures.is_a_tap((after - before)[0], np.log(volts[settled] / volts[first - 1])):
            return None
        moves = [
            self._signatures.moves[k]
            for k in np.argsort(-scores, kind="stable")
            if scores[k] > scores.max() - _AS_LIKELY
        ]
        return Step(first, settled, len(currents) - 1, moves) if scores.max() > 0 else None

    def _currents(self, readings: Readings) -> Complexes:
        metering, is_current = self._signatures.metering, self._signatures.is_current
        currents = (readings.local_current * self.signs)[:, metering.pmu, metering.phase]
        return np.asarray((currents * metering.of_channels(metering.factors))[:, is_current])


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
