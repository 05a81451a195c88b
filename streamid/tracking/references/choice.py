"""Chooses the reference for a feeder, as `estimation/propose/choice.py` chooses its proposers.

| meters | reference | why |
| --- | --- | --- |
| Line meters, or load without a meter | Steps | Unmetered load leaves no exact relation to test |
| One at about every bus, with laterals, regulators or switches | Circuit | Taps change the relations |
| One at about every bus, with all phases at each | Linear | It serves long before the topology is certain |
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from streamid.estimation.propose.choice import has_few_meters
from streamid.tracking.context import Context
from streamid.tracking.detectors.diagnosis import Diagnosis
from streamid.tracking.references.base import Reference
from streamid.tracking.references.circuit import founding
from streamid.tracking.references.circuit.diagnosis import CircuitDiagnosis
from streamid.tracking.references.circuit.reference import CircuitReference
from streamid.tracking.references.linear import upkeep
from streamid.tracking.references.linear.diagnosis import LinearDiagnosis
from streamid.tracking.references.linear.reference import LinearReference
from streamid.tracking.references.steps.diagnosis import StepDiagnosis
from streamid.tracking.references.steps.reference import StepReference
from streamid.tracking.runs import Run


class Chosen(NamedTuple):
    reference: Reference
    keep_up: Callable[[], None]
    """Makes the reference, or makes it again, if enough samples have come for that."""
    diagnose: Callable[[Run], Diagnosis]


def choose_reference(context: Context, *, is_by_phase: bool) -> Chosen:
    """Return the reference for these meters. `is_by_phase` says that the feeder has laterals or devices."""
    if has_few_meters(context.config):
        steps = StepReference(context)
        return Chosen(steps, steps.keep_up, partial(StepDiagnosis, steps))
    if is_by_phase:
        circuit = CircuitReference(context)
        return Chosen(circuit, partial(founding.keep_up, circuit), partial(CircuitDiagnosis, circuit))
    linear = LinearReference(context)
    return Chosen(linear, partial(upkeep.keep_up, linear), partial(LinearDiagnosis, linear))
