"""Makes the present state's reference from its samples, and again as they grow in number."""

import numpy as np

from streamid.arrays import Complexes, Integers
from streamid.estimation.metering.regulators import has_taps
from streamid.estimation.metering.response import Response
from streamid.tracking.checks.channels import View
from streamid.tracking.checks.founding import found
from streamid.tracking.checks.reference import Reference
from streamid.tracking.context import STRONG, Context
from streamid.tracking.sensors.causes import current_ratios, standing_faults, turning_bus
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import BAD, SUPERSEDED

SECOND_LOOKS = 3
"""A state's first samples are checked again until it has this many times those that founded it."""
_GROWTH, _INTERVALS = 0.25, (10, 720)
_LOOK_BACK = 10


def keep_up(context: Context) -> None:
    state = context.state
    if state.accepted < max(state.next_refresh, context.enough):
        return
    state.next_refresh = state.accepted + int(np.clip(_GROWTH * state.accepted, *_INTERVALS))
    if len(numbers := context.states.complete(state)) < context.enough:
        return
    unchecked = state.accepted < SECOND_LOOKS * context.enough and len(context.states.kin(state)) == 1
    response = _look_again(context, numbers) if unchecked else _of_summary(context, numbers)
    state.reference, state.response, state.regulated = Reference.of(response), response, has_taps(response)
    if state.unnamed and (basis := context.modeller.basis(state)) and state.network:
        (before, time), state.unnamed = state.unnamed, None
        context.report(before, state.network, time, basis.measurements.levels, values=False)


def _of_summary(context: Context, numbers: Integers) -> Response:
    while True:
        summary = context.window.part(context.states.label(context.state)).summary()
        response = Response.of(context.view.summary_rows(summary), summary.samples, _source(context, numbers))
        if not (any(current_ratios(response)) and _repair(context, numbers)):
            return response


def _source(context: Context, numbers: Integers) -> int:
    currents = context.rows(numbers[-context.enough :])[:, len(context.buses) :]
    return int(np.median(np.abs(currents), axis=0).argmax())


def _look_again(context: Context, numbers: Integers) -> Response:
    """From the latest samples alone, since the first were never checked, and the grid may have changed."""
    context.view = View.of(context.window[numbers])
    rows, latest, source = context.rows(numbers), slice(-context.enough, None), _source(context, numbers)
    response, fitting = found(rows[latest], source)
    clean = numbers[latest][fitting]
    if (bus := turning_bus(context.window[clean], response, rows[latest][fitting])) is not None:
        context.unusable[bus] = "clock_drift"
    elif _repair(context, clean):
        return _look_again(context, numbers)
    context.state.reference = Reference.of(response)
    fitting = np.r_[context.excess(rows[: -context.enough]) < 2, fitting]
    context.window.relabel(numbers[~fitting], BAD)
    if (first := int(np.convolve(fitting, np.ones(PERSISTENT), "valid").argmax())) >= PERSISTENT:
        _look_back(context, numbers[:first], rows[:first])
    return Response.of(rows[fitting], int(fitting.sum()), source)


def _look_back(context: Context, numbers: Integers, rows: Complexes) -> None:
    """At first samples that do not fit the later ones. The last of them may have been cut by the change."""
    if np.median(context.excess(rows)) < STRONG:
        return
    context.window.relabel(numbers, SUPERSEDED)
    samples = context.window[numbers]
    time = float(samples.span[-1, 1])
    for earlier in (samples[-_LOOK_BACK:-2], samples[:2]):
        naming = context.modeller.name(context.state, earlier, context.blind)
        if naming and naming.certain and (basis := context.modeller.basis(context.state)):
            context.report(naming.after, naming.before, time, basis.measurements.levels)
            return
    if context.suspect(rows[-PERSISTENT - 1 : -1]) is None:
        context.report_change(time)


def _repair(context: Context, numbers: Integers) -> bool:
    """Mend, in the whole window, the sensors that are grossly wrong in all of these samples."""
    window, faults = context.window, context.faults
    done = {(repair.bus, repair.phase, repair.cause) for repair in faults.repairs}
    repairs = standing_faults(window[numbers[-SECOND_LOOKS * context.enough :]], _source(context, numbers))
    repairs = [repair for repair in repairs if (repair.bus, repair.phase, repair.cause) not in done]
    held = np.arange(window.oldest, window.total)
    for repair in repairs:
        window[held] = repair.applied(window[held])
        faults.repairs.append(repair)
        faults.report(repair.bus, repair.cause, float(window[held[:1]].span[0, 0]))
    return bool(repairs)
