"""Makes the present state's reference from its samples, and again as they grow in number."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes, Integers
from streamid.averaging.samples import CURRENT
from streamid.circuit.elements import ONE_CONDUCTOR
from streamid.estimation.prepare.clocks import MAX_SAMPLES
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.prepare.rounding import rounded_parts
from streamid.estimation.propose.search.cleaning.regulators import has_taps
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.tracking.checks.channels import View
from streamid.tracking.checks.founding import Founded, fitting_rows
from streamid.tracking.context import STRONG, Context
from streamid.tracking.sensors.causes import current_ratios, standing_faults
from streamid.tracking.sensors.clocks import far_off
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import BAD, SUPERSEDED

SECOND_LOOKS = 3
"""A state's first samples are checked again until it has this many times those that founded it."""
_GROWTH, _INTERVALS = 0.25, (10, 720)
_PAIRS_A_SAMPLE = 200
"""A large feeder's reference is dear, so it lasts a sample for so many pairs of buses."""
_LOOK_BACK = 10


def keep_up(context: Context) -> None:
    state = context.state
    if state.accepted < max(state.next_refresh, context.enough):
        return
    least = min(len(context.buses) ** 2 // _PAIRS_A_SAMPLE, state.accepted)
    state.next_refresh = state.accepted + max(int(np.clip(_GROWTH * state.accepted, *_INTERVALS)), least)
    if len(numbers := context.states.complete(state)) < context.enough:
        return
    context.levels.is_settled = True
    unchecked = state.accepted < SECOND_LOOKS * context.enough and len(context.states.kin(state)) == 1
    founded = _look_again(context, numbers) if unchecked else _of_all(context, numbers)
    if _finds_clocks(context):
        start_again(context)
        return
    state.response, state.reference = founded.response, founded.reference
    state.regulated = has_taps(state.response)
    if state.reference.timing:
        numbers = context.states.complete(state)
        context.window[numbers] = context.retimed(context.window[numbers])
    if state.unnamed and (basis := context.modeller.basis(state)) and state.network:
        (before, time), state.unnamed = state.unnamed, None
        context.report(before, state.network, time, basis.measurements.levels, values=False)


def start_again(context: Context) -> None:
    """The present reference is void, since it has trusted a clock that is off."""
    context.state.reference, context.state.response, context.state.next_refresh = None, None, 0
    keep_up(context)


def _finds_clocks(context: Context) -> bool:
    part = context.window.part(context.states.label(context.state))
    if not (context.clocks.may_be_off.any() and len(context.states.complete(context.state))) or rounded_parts(
        part, 0
    ):
        return False
    samples = context.window[context.states.complete(context.state)[-MAX_SAMPLES:]]
    if not (meters := far_off(samples) & context.clocks.may_be_off).any():
        rows, buses = context.view.rows(samples) / np.sqrt(samples.frames)[:, None], len(context.buses)
        one_sequence = replace(samples, phasor=rows.reshape(-1, 2, buses))
        meters = context.clocks.find_own(Nodes(one_sequence, [ONE_CONDUCTOR] * buses))
    return context.clocks.distrust(meters, float(samples.span[0, 0]))


def _of_all(context: Context, numbers: Integers) -> Founded:
    while True:
        if context.clocks.own.any():
            founded = Founded.of(context.rows(numbers), _source(context, numbers), context.clocks.own)
        else:
            summary = context.window.part(context.states.label(context.state)).summary()
            response = Response.of(
                context.view.summary_rows(summary), summary.samples, _source(context, numbers)
            )
            founded = Founded(response)
        if not (any(current_ratios(founded.response)) and _repair(context, numbers)):
            return founded


def _source(context: Context, numbers: Integers) -> int:
    currents = context.rows(numbers[-context.enough :])[:, len(context.buses) :]
    return int(np.median(np.abs(currents), axis=0).argmax())


def _look_again(context: Context, numbers: Integers) -> Founded:
    """From the latest samples alone, since the first were never checked, and the grid may have changed."""
    context.view, own_clocks = View.of(context.window[numbers]), context.clocks.own
    rows, latest, source = context.rows(numbers), slice(-context.enough, None), _source(context, numbers)
    fitting, founded = fitting_rows(rows[latest], source, own_clocks)
    if np.any(far_off(context.window[numbers[latest][fitting]]) & context.clocks.may_be_off):
        return founded  # what it would relabel or repair is the doing of a clock
    context.state.reference = founded.reference
    if _repair(context, numbers[latest][fitting]):
        return _look_again(context, numbers)
    fitting = np.r_[context.excess(rows[: -context.enough]) < 2, fitting]
    context.window.relabel(numbers[~fitting], BAD)
    if (first := int(np.convolve(fitting, np.ones(PERSISTENT), "valid").argmax())) >= PERSISTENT:
        _look_back(context, numbers[:first], rows[:first])
    return Founded.of(rows[fitting], source, own_clocks) if len(rows) > context.enough else founded


def _look_back(context: Context, numbers: Integers, rows: Complexes) -> None:
    """At first samples that do not fit the later ones. The last of them may have been cut by the change."""
    if np.median(context.excess(rows)) < STRONG:
        return
    context.window.relabel(numbers, SUPERSEDED)
    samples = context.window[numbers]
    time = float(samples.span[-1, 1])
    for earlier in (samples[-_LOOK_BACK:-2], samples[:2]):
        naming = context.name(earlier)
        if naming and naming.certain and (basis := context.modeller.basis(context.state)):
            context.report(naming.after, naming.before, time, basis.measurements.levels)
            return
    if context.suspect(rows[-PERSISTENT - 1 : -1]) is None:
        context.journal.report_change(time)


def _repair(context: Context, numbers: Integers) -> bool:
    """Mend, in the whole window, the sensors that are grossly wrong in all of these samples."""
    window, faults = context.window, context.faults
    done = {(repair.bus, repair.phase, repair.cause) for repair in faults.repairs}
    repairs = standing_faults(
        context.retimed(window[numbers[-SECOND_LOOKS * context.enough :]]), _source(context, numbers)
    )
    repairs = [repair for repair in repairs if (repair.bus, repair.phase, repair.cause) not in done]
    if [r for r in repairs if context.levels.refute(r.bus, 1 / r.factor[CURRENT])]:
        context.survey_levels()
        return True
    held = np.arange(window.oldest, window.total)
    for repair in repairs:
        window[held] = repair.applied(window[held])
        faults.repairs.append(repair)
        faults.report(repair.bus, repair.cause, float(window[held[:1]].span[0, 0]))
    return bool(repairs)
