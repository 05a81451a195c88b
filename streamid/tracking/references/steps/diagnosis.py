"""Tells whether a step in the currents was a faulty sensor, a switching or a change of load."""

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import Samples
from streamid.metering.siting import on_record
from streamid.tracking.detectors.diagnosis import Diagnosis, FaultySensor
from streamid.tracking.references.steps.reference import StepReference
from streamid.tracking.references.steps.switches import LOOK_AHEAD, SPAN, announce
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import State, Switched

_MAX_WAIT = 60
"""The samples for which a step waits for meters that have fallen silent since."""


class StepDiagnosis(Diagnosis):
    reference: StepReference
    _decided = -1
    """The number of the sample that has confirmed a switching."""

    def has_ended(self, sample: Samples) -> bool:
        """Return False, since the currents may well stay where they have stepped to."""
        return False

    def _fitting(self, *, is_cut: bool) -> Integers:
        return np.asarray(self.run.numbers[self.run.numbers > self._decided])

    def is_harmless(self) -> bool:
        return len(self.run) == 1 and self.context.window.total - 1 in self.reference.jumps()

    def faulty_sensor(self) -> FaultySensor | None:
        jumps = self.reference.jumps()
        found = {jumps.get(number) for number in self.run.numbers[-PERSISTENT:].tolist()}
        if len(found) > 1 or not (jump := found.pop()):
            return None
        meter, cause = jump
        return FaultySensor(meter, np.tile(np.arange(len(self.context.buses)) == meter, (2, 1)), cause)

    def switched_lines(self) -> State | None:
        reference, journal = self.reference, self.context.journal
        while reference.watch and reference.next_step() is not None:
            numbers, readings = reference.undecided_readings()
            if len(numbers) < SPAN + LOOK_AHEAD:
                break
            if not (step := reference.watch.switching_in(readings[: SPAN + LOOK_AHEAD])):
                reference.undecided = int(numbers[1])
                continue
            journal.now, circuit = float(readings.span[step.decided, 1]), on_record(reference.config).circuit
            announce(step, readings.span[step.first, 0], circuit, readings.switched, journal)
            first, reference.undecided, self._decided = numbers[
                [step.first, step.settled, step.decided]
            ].tolist()
            return reference.switch(first, self._decided, Switched(step.moves[0], step.sure))
        return None

    def is_drift(self) -> bool:
        """Return whether no step is left that could be a switching or a fault."""
        if len(self.run) > _MAX_WAIT:
            self.reference.undecided = self.context.window.total
            return True
        return self.reference.next_step() is None and self.run.numbers[-1] not in self.reference.jumps()
