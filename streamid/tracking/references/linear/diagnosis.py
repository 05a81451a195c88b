"""Tells from the residuals of the linear relations what a run of samples may be."""

from collections import deque

import numpy as np

from streamid.arrays import Complexes, Flags, Integers
from streamid.averaging.samples import Samples
from streamid.tracking.detectors.diagnosis import Diagnosis, FaultySensor
from streamid.tracking.references.linear.naming import MOST_CHANGES
from streamid.tracking.references.linear.reference import STRONG, LinearReference
from streamid.tracking.references.linear.upkeep import SECOND_LOOKS, start_again
from streamid.tracking.runs import Run
from streamid.tracking.sensors.causes import cause_of, voltage_faults
from streamid.tracking.sensors.clocks import are_miswired
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import State

_TAP_RUN, _WEAK_RUN = 10, 30
"""The lengths from which a run may be a tap that is in doubt, and a drift."""
_ALIKE = 0.5
"""The correlation from which the residuals of two samples count as one pattern."""
_MOST_AT_ONE_BUS = 2
"""The changes that may together pass for a faulty sensor."""


class LinearDiagnosis(Diagnosis):
    reference: LinearReference

    def __init__(self, reference: LinearReference, run: Run) -> None:
        super().__init__(reference, run)
        self._excess = deque[float](maxlen=_WEAK_RUN)
        self._next_naming, self._is_nearly_named = PERSISTENT, False

    def add(self, number: int) -> None:
        super().add(number)
        self._rows = self.reference.rows(self.run.numbers)
        self._excess.append(float(self.reference.excess(self._rows[-1:])[0]))
        # The first sample may have been cut by the change, so the later ones say what it was.
        self._telling = self._rows[1:][-PERSISTENT:]
        self._suspect = self.reference.suspect(self._telling) if len(self._telling) else None
        is_long = len(self._rows) > PERSISTENT
        self._cause = self._cause_of(self._suspect) if self._suspect is not None and is_long else None

    def has_ended(self, sample: Samples) -> bool:
        reference, rows = self.reference, self.reference.view.rows(sample)
        # An unusual load blunts the check, so a sample may pass it and still show the run's misfit.
        if reference.excess(rows)[0] < 1:
            earlier = reference.rows(self.run.numbers[-2:])
            if not (len(earlier) == 2 and self._are_alike(np.vstack([earlier, rows]))):
                return True
        return not self.run.is_announced and reference.takes_as_tap(rows[0])

    def _fitting(self, *, is_cut: bool) -> Integers:
        numbers = self.run.numbers[1:]
        return np.asarray(numbers[self.reference.excess(self.reference.rows(numbers)) < 1])

    def is_harmless(self) -> bool:
        numbers = self.run.numbers
        is_spike = len(numbers) == 1 and self.reference.suspect(self.reference.rows(numbers)) is not None
        return is_spike or self._excess[-1] < STRONG

    def report_return(self, state: State) -> None:
        modeller, present = self.reference.modeller, self.context.state
        basis, is_kin = modeller.basis(), state.family == present.family
        before, after = (
            modeller.network(each, basis) if is_kin and basis else each.network for each in (present, state)
        )
        if basis and before and after:
            modeller.report(before, after, self.run.start, basis.measurements.levels, values=is_kin)
        else:
            self.run.announce()

    def turned_clocks(self) -> Flags | None:
        clocks, relations = self.context.clocks, self.reference.relations()
        if not (self._is_strong() and clocks.may_be_off.any()):
            return None
        rows = relations.retimed(self._telling)
        errors = relations.clock_errors(rows)
        if self.reference.excess(rows * np.tile(np.exp(-1j * errors), 2)).max() > 1:
            return None
        errors -= np.median(errors[:, ~clocks.own], axis=1, keepdims=True)
        sizes = np.abs(errors).max(axis=0)
        sizes[clocks.own | self.context.blind_buses] = 0
        meters = (sizes > sizes.max() / 4) & clocks.may_be_off & ~are_miswired(errors)
        return meters if meters.any() else None

    def retime(self) -> None:
        start_again(self.reference)

    def change_at_one_bus(self) -> State | None:
        return None if self._cause in (None, "clock_drift") else self._name(_MOST_AT_ONE_BUS)

    def accept_as_tap(self) -> bool:
        is_unexplained = len(self.run) > _TAP_RUN and self._suspect is None and not self._is_nearly_named
        return is_unexplained and self.reference.takes_as_tap(self._rows[-1], beyond_doubt=False)

    def faulty_sensor(self) -> FaultySensor | None:
        if self._suspect is None or not self._cause or not self._is_strong(PERSISTENT):
            return None
        return FaultySensor(int(self._suspect.any(axis=0).argmax()), self._suspect, self._cause)

    def accept_as_repair(self, sensor: FaultySensor) -> bool:
        context, numbers = self.context, self.run.numbers
        as_sent = context.faults.as_sent(context.window[numbers], sensor.bus)
        if is_mended := self.reference.explains(as_sent[-PERSISTENT:], context.state):
            context.window[numbers] = as_sent
        return is_mended

    def switched_lines(self) -> State | None:
        may_be_lines = self._suspect is None and (self._is_strong() or not self.context.state.regulated)
        return self._name(MOST_CHANGES) if may_be_lines else None

    def accept_as_drift(self) -> bool:
        if len(self.run) < _WEAK_RUN or np.median(self._excess) >= STRONG or self.run.is_announced:
            return False
        state = self.context.state
        state.level = 2 * max(state.level, 1) * max(float(np.median(list(self._excess)[-5:])), 1)
        return True

    def is_surely_the_grid(self) -> bool:
        return (
            self._suspect is None
            and self._is_strong()
            and self._are_alike(self._rows[-2:])
            and self.reference.suspect(self._rows[-2:-1]) is None
        )

    def is_hopeless(self) -> bool:
        return len(self._rows) > self.reference.enough

    def forget_model(self) -> None:
        self.reference.modeller.basis()  # it gives the former state its network, if that is certain
        former = self.context.state.network
        super().forget_model()
        self.context.state.unnamed = (former, self.run.start) if former else None

    def _is_strong(self, samples: int = 2) -> bool:
        """Return whether each of the last few samples misfits by more than a drift can."""
        return min(list(self._excess)[-samples:]) > STRONG

    def _name(self, most: int) -> State | None:
        """Name up to `most` changes, from all but the first sample, or else from the last few.

        The second try serves if the grid has changed again. Tries become rarer as the run grows.
        """
        reference, run, numbers = self.reference, self.run, self.run.numbers
        if len(run) < self._next_naming:
            return None
        self._next_naming = max(len(run) + 1, int((1.3 if self._is_strong() else 2) * len(run)))
        for first in sorted({1, max(len(numbers) - max(len(numbers) // 3, 2), 1)}):
            naming = reference.modeller.name(self.context.window[numbers[first:]], most)
            if not (naming and (basis := reference.modeller.basis())):
                continue
            if not naming.certain:
                self._is_nearly_named = True
                if naming.switches_a_line and most > _MOST_AT_ONE_BUS:
                    run.announce()
                return None
            reference.modeller.report(naming.before, naming.after, run.start, basis.measurements.levels)
            successor = reference.modeller.successor(naming)
            successor.level = float(
                np.median(reference.relations(successor).misfit(self._rows[first:]).spread)
            )
            successor.next_refresh = SECOND_LOOKS * reference.enough
            return successor
        return None

    def _are_alike(self, rows: Complexes) -> bool:
        """Return whether each row leaves much the same pattern as the one before, which spikes do not."""
        left = self.reference.relations().left(rows)
        left = left / (np.linalg.norm(left, axis=1, keepdims=True) + 1e-300)
        return bool(np.all(np.sum(left[1:].conj() * left[:-1], axis=1).real > _ALIKE + 1 / left.shape[1]))

    def _cause_of(self, channels: Flags) -> str:
        bus, both = int(channels.any(axis=0).argmax()), channels | channels.any(axis=0)
        if any(repair.bus == bus and repair.order for repair in voltage_faults(self.run.latest)):
            return "swapped_phases"
        rows = self._rows[-PERSISTENT:]
        return cause_of(
            rows[:, both.ravel()], self.reference.relations().errors(rows, both), channels[:, bus]
        )
