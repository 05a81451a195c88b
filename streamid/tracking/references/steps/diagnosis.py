"""Tells whether a step in the currents was a faulty sensor, a switching or a change of load."""

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.samples import Samples
from streamid.metering.siting import on_record
from streamid.tracking.detectors.diagnosis import Diagnosis, FaultySensor
from streamid.tracking.references.steps.jumps import Jump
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
    _jump: Jump | None = None
    """The jump of one meter, for as long as that meter has not read as usual since."""
    _since_jump = 0

    def add(self, number: int) -> None:
        super().add(number)
        watch = self.reference.sensor_watch
        if self._jump and watch.has_lasted(self._jump, self.context.window[np.array([number])]):
            self._since_jump += 1
        else:
            self._jump, self._since_jump = watch.jumps().get(number), 0

    def has_ended(self, sample: Samples) -> bool:
        """Return False, since the currents may well stay where they have stepped to."""
        return False

    def _fitting(self, *, is_cut: bool) -> Integers:
        return np.asarray(self.run.numbers[self.run.numbers > self._decided])

    def is_harmless(self) -> bool:
        return len(self.run) == 1 and self._jump is not None

    def faulty_sensor(self) -> FaultySensor | None:
        if not self._jump or self._since_jump < min(len(self.run), PERSISTENT) - 1:
            return None
        meter, cause, _ = self._jump
        return FaultySensor(meter, np.tile(np.arange(len(self.context.buses)) == meter, (2, 1)), cause)

    def accept_as_repair(self, sensor: FaultySensor) -> bool:
        if not (self._jump and self._jump.is_repair):
            return False
        self.reference.sensor_watch.forget_past(sensor.bus, int(self.run.numbers[-1]) - self._since_jump)
        self.reference.interrupt()
        return True

    def switched_lines(self) -> State | None:
        reference, journal = self.reference, self.context.journal
        while reference.switch_watch and reference.next_step() is not None:
            numbers, readings = reference.undecided_readings()
            if len(numbers) < SPAN + LOOK_AHEAD:
                break
            if not (step := reference.switch_watch.switching_in(readings[: SPAN + LOOK_AHEAD])):
                reference.undecided = int(numbers[1])
                continue
            journal.now, circuit = float(readings.span[step.decided, 1]), on_record(reference.config).circuit
            announce(step, readings.span[step.first, 0], circuit, readings.switched, journal)
            first, reference.undecided, self._decided = numbers[
                [step.first, step.settled, step.decided]
            ].tolist()
            return reference.switch(first, self._decided, Switched(step.moves[0], step.sure))
        return None

    def accept_as_drift(self) -> bool:
        """Return whether no step is left that could be a switching or a fault."""
        if len(self.run) > _MAX_WAIT:
            self.reference.undecided = self.context.window.total
            return True
        return self.reference.next_step() is None and not self._jump
