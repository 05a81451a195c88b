"""Detects changes of the grid itself."""

from streamid.tracking.detectors.diagnosis import Diagnosis, Finding
from streamid.tracking.states import State


def known_state(diagnosis: Diagnosis) -> Finding:
    """Detect a return to an earlier state, as when a capacitor goes off again. Two samples show that."""
    context = diagnosis.context
    samples = context.window[diagnosis.run.numbers[-2:]]
    for state in reversed(context.states.known):
        if state is not context.state and diagnosis.reference.explains(samples, state):
            diagnosis.report_return(state)
            return diagnosis.resume(state)
    return Finding.NOT_THIS


def change_at_one_bus(diagnosis: Diagnosis) -> Finding:
    """Detect a step in a shunt, or in the line to a last bus. Either looks like a faulty meter there."""
    return _go_on_in(diagnosis.change_at_one_bus(), diagnosis)


def switched_lines(diagnosis: Diagnosis) -> Finding:
    """Detect lines that have opened, closed or changed their impedance."""
    return _go_on_in(diagnosis.switched_lines(), diagnosis)


def unnamed_change(diagnosis: Diagnosis) -> Finding:
    """Announce a change that nothing has named, and in the end learn the grid anew from the run's samples."""
    context, run = diagnosis.context, diagnosis.run
    is_hopeless = diagnosis.is_hopeless()
    if is_hopeless or (not run.is_announced and diagnosis.is_surely_the_grid()):
        run.announce()
    if not is_hopeless:
        return Finding.NOT_THIS
    if context.blind.any():
        context.give_up_on_blind_buses()
        return Finding.WAIT
    diagnosis.forget_model()
    run.discard()
    diagnosis.reference.accept(run.numbers[1:])
    return Finding.EXPLAINED


def _go_on_in(state: State | None, diagnosis: Diagnosis) -> Finding:
    if state is None:
        return Finding.NOT_THIS
    return diagnosis.resume(state, is_cut=state is not diagnosis.context.state)
