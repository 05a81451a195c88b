"""Works out why samples misfit one after another.

A run that ends by itself was bad data. One that lasts is, in this order: a return to a known state, a clock,
a change that can be named, a regulator's tap, a faulty sensor, a drift too weak to matter, or a new state to
be learned from nothing.
"""

import numpy as np

from streamid.arrays import Complexes, Flags, Integers
from streamid.estimate import Reason
from streamid.tracking.changes.naming import MOST_CHANGES
from streamid.tracking.context import STRONG, Context
from streamid.tracking.doubts import change_suspected, grid_changed
from streamid.tracking.sensors.causes import cause_of, voltage_faults
from streamid.tracking.sensors.health import PERSISTENT, Outage
from streamid.tracking.states import BAD, State
from streamid.tracking.upkeep import SECOND_LOOKS, start_again

_TAP_RUN, _WEAK_RUN = 10, 30
ERRATIC_RUN = 15
"""A sensor is blamed with no usual cause only after the grid has had this long to be named."""


class Run:
    def __init__(self, context: Context, start: float) -> None:
        self._context, self._start = context, start
        self._numbers: list[int] = []
        self._excess: list[float] = []
        self._next_naming = PERSISTENT
        self._nearly_named = False
        self.announced = False
        """Whether it is known to be a change in the grid."""

    @property
    def numbers(self) -> Integers:
        """Of its samples that are still held."""
        numbers = np.array(self._numbers, dtype=np.int64)
        return numbers[numbers >= self._context.window.oldest]

    def goes_on(self, rows: Complexes) -> bool:
        """An unusual load blunts the check, so a sample may pass it and still show the run's misfit."""
        last = self.numbers[-2:]
        return len(last) == 2 and self._context.are_alike(np.vstack([self._context.rows(last), rows]))

    def end(self) -> None:
        self._context.window.relabel(self.numbers, BAD)

    def extend(self, number: int, excess: float) -> bool:
        """Returns whether that explains the run, which has then ended."""
        self._numbers = [*self._numbers[-2 * self._context.enough :], number]
        self._excess = [*self._excess[-2 * self._context.enough :], excess]
        return len(self.numbers) > 1 and (self._returns() or self._explain())

    def doubt(self) -> Reason | None:
        if self.announced:
            return grid_changed(self._start)
        spike = len(self.numbers) == 1 and self._context.suspect(self._context.rows(self.numbers)) is not None
        if spike or self._excess[-1] < STRONG:
            return None
        return change_suspected(self._start)

    def _explain(self) -> bool:
        context, count = self._context, len(self._numbers)
        rows, strong = context.rows(self.numbers), min(self._excess[-2:]) > STRONG
        if strong and (meters := context.turning(rows[1:][-PERSISTENT:])) is not None:
            return count > PERSISTENT and self._retime(meters)
        # The first may have been cut by the change, so the later ones say what it was.
        suspect = context.suspect(rows[1:][-PERSISTENT:])
        if (
            suspect is None
            and strong
            and context.are_alike(rows[-2:])
            and context.suspect(rows[-2:-1]) is None
        ):
            self._announce()
        cause = self._cause(suspect, rows) if suspect is not None and len(rows) > PERSISTENT else None
        may_be_grid = (
            (strong or not context.state.regulated) if suspect is None else cause not in (None, "clock_drift")
        )
        if may_be_grid and count >= self._next_naming:
            self._next_naming = max(count + 1, int((1.3 if strong else 2) * count))
            if self._name(MOST_CHANGES if suspect is None else 2):
                return True
        unexplained = count > _TAP_RUN and suspect is None and not self._nearly_named
        if unexplained and context.takes_as_tap(rows[-1], beyond_doubt=False):
            return self._resume(context.state)
        lasting = count > (ERRATIC_RUN if cause == "erratic" else PERSISTENT)
        if suspect is not None and cause and lasting and min(self._excess[-PERSISTENT:]) > STRONG:
            return self._blame(suspect, cause)
        if count >= _WEAK_RUN and np.median(self._excess[-_WEAK_RUN:]) < STRONG and not self.announced:
            context.state.level = (
                2 * max(context.state.level, 1) * max(float(np.median(self._excess[-5:])), 1)
            )
            return self._resume(context.state)
        return len(rows) > context.enough and self._start_afresh()

    def _retime(self, meters: Flags) -> bool:
        context = self._context
        context.clocks.distrust(meters, self._start)
        start_again(context)
        if context.state.reference:
            return self._resume(context.state)
        self.end()
        return True

    def _announce(self) -> None:
        self.announced = True
        self._context.journal.report_change(self._start)

    def _resume(self, state: State) -> bool:
        """End the run in this state, which gets those of its samples that fit."""
        context, numbers = self._context, self.numbers[1:]
        fitting = context.excess(context.rows(numbers), state) < 1
        self.end()
        context.state = context.states.seen(state)
        if context.blind.any():
            context.states.keep_archive(state)
        context.accept(numbers[fitting])
        return True

    def _returns(self) -> bool:
        context, present = self._context, self._context.state
        rows = context.rows(self.numbers[-2:])
        for state in reversed(context.states.known):
            if state is present or not state.reference or context.excess(rows, state).max() > 1:
                continue
            basis, kin = context.modeller.basis(present), state.family == present.family
            before, after = (
                context.modeller.network(s, basis) if kin and basis else s.network for s in (present, state)
            )
            if basis and before and after:
                context.report(before, after, self._start, basis.measurements.levels, values=kin)
            else:
                self._announce()
            return self._resume(state)
        return False

    def _name(self, most: int) -> bool:
        """From all but the first sample, or else from the last few, in case the grid has changed again."""
        context, numbers, state = self._context, self.numbers, self._context.state
        for first in sorted({1, max(len(numbers) - max(len(numbers) // 3, 2), 1)}):
            naming = context.name(context.window[numbers[first:]], most)
            if not (naming and (basis := context.modeller.basis(state))):
                continue
            if not naming.certain:
                self._nearly_named = True
                if naming.switches_a_line and most > 2:
                    self._announce()
                return False
            context.report(naming.before, naming.after, self._start, basis.measurements.levels)
            successor = context.modeller.successor(state, naming)
            successor.level = float(
                np.median(context.sight(successor).misfit(context.rows(numbers[first:])).spread)
            )
            successor.next_refresh = SECOND_LOOKS * context.enough
            return self._resume(successor)
        return False

    def _cause(self, channels: Flags, rows: Complexes) -> str:
        context, bus, both = (
            self._context,
            int(channels.any(axis=0).argmax()),
            channels | channels.any(axis=0),
        )
        if any(r.bus == bus and r.order for r in voltage_faults(context.window[self.numbers[-PERSISTENT:]])):
            return "swapped_phases"
        rows = rows[-PERSISTENT:]
        return cause_of(rows[:, both.ravel()], context.sight().errors(rows, both), channels[:, bus])

    def _blame(self, channels: Flags, cause: str) -> bool:
        context, faults, bus = self._context, self._context.faults, int(channels.any(axis=0).argmax())
        as_sent = faults.as_sent(context.window[self.numbers], bus)
        if context.excess(context.view.rows(as_sent[-PERSISTENT:])).max() < 1:
            faults.recover(bus, self._start, repaired=True)
            context.window[self.numbers] = as_sent
            return self._resume(context.state)
        # A clock turns the current too, though that may take a while to show.
        whole = cause in ("clock_drift", "swapped_phases") or bus in faults.outages
        if bus not in faults.outages:
            faults.report(bus, cause, self._start)
        faults.outages[bus] = Outage(cause, channels | (whole & channels.any(axis=0)))
        return self._resume(context.state)

    def _start_afresh(self) -> bool:
        context, outages = self._context, self._context.faults.outages
        self._announce()
        if out := np.flatnonzero(context.blind.any(axis=0)).tolist():
            context.unusable |= {bus: outages[bus].cause if bus in outages else None for bus in out}
            return False
        context.modeller.basis(former := context.state)
        self.end()
        context.state = context.states.new()
        context.state.unnamed = (former.network, self._start) if former.network else None
        context.accept(self.numbers[1:])
        return True
