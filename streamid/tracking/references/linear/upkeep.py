"""Learns the present state's relations from its samples, and again as those grow in number."""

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
from streamid.tracking.references.linear.channels import View
from streamid.tracking.references.linear.founding import Founded, fitting_rows
from streamid.tracking.references.linear.reference import STRONG, LinearReference
from streamid.tracking.sensors.causes import current_ratios, standing_faults
from streamid.tracking.sensors.clocks import far_off
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import BAD, SUPERSEDED

SECOND_LOOKS = 3
"""A state's first samples are checked again until it has this many times those that founded it."""
_GROWTH, _INTERVALS = 0.25, (10, 720)
_PAIRS_A_SAMPLE = 200
"""A large feeder's relations are costly, so they last one sample for every so many pairs of buses."""
_LOOK_BACK = 10


def keep_up(reference: LinearReference) -> None:
    """Learn the relations if that is due, and report an unnamed change once the new network is certain."""
    context = reference.context
    state = context.state
    if state.accepted < max(state.next_refresh, reference.enough):
        return
    least = min(len(context.buses) ** 2 // _PAIRS_A_SAMPLE, state.accepted)
    state.next_refresh = state.accepted + max(int(np.clip(_GROWTH * state.accepted, *_INTERVALS)), least)
    if len(numbers := context.states.complete(state)) < reference.enough:
        return
    reference.levels.is_settled = True
    unchecked = state.accepted < SECOND_LOOKS * reference.enough and len(context.states.kin(state)) == 1
    founded = _look_again(reference, numbers) if unchecked else _of_all(reference, numbers)
    if _finds_clocks(reference):
        start_again(reference)
        return
    state.response, state.relations = founded.response, founded.relations
    state.regulated = has_taps(state.response)
    if state.relations.timing:
        numbers = context.states.complete(state)
        context.window[numbers] = reference.retimed(context.window[numbers])
    if state.unnamed and (basis := reference.modeller.basis()) and state.network:
        (before, time), state.unnamed = state.unnamed, None
        reference.modeller.report(before, state.network, time, basis.measurements.levels, values=False)


def start_again(reference: LinearReference) -> None:
    """Learn the present relations anew, since they have trusted a clock that is off."""
    reference.distrust_clocks()
    keep_up(reference)


def _finds_clocks(reference: LinearReference) -> bool:
    """Return whether the present state's samples show a poor clock that was not known."""
    context = reference.context
    part = context.window.part(context.states.label(context.state))
    if not (context.clocks.may_be_off.any() and len(context.states.complete(context.state))) or rounded_parts(
        part, 0
    ):
        return False
    samples = context.window[context.states.complete(context.state)[-MAX_SAMPLES:]]
    if not (meters := far_off(samples) & context.clocks.may_be_off).any():
        rows, buses = reference.view.rows(samples) / np.sqrt(samples.frames)[:, None], len(context.buses)
        one_sequence = replace(samples, phasor=rows.reshape(-1, 2, buses))
        meters = context.clocks.find_own(Nodes(one_sequence, [ONE_CONDUCTOR] * buses))
    return context.clocks.distrust(meters, float(samples.span[0, 0]))


def _of_all(reference: LinearReference, numbers: Integers) -> Founded:
    """Learn from all these samples, and again if that shows a current which has to be corrected."""
    context = reference.context
    while True:
        if context.clocks.own.any():
            founded = Founded.of(reference.rows(numbers), _source(reference, numbers), context.clocks.own)
        else:
            summary = context.window.part(context.states.label(context.state)).summary()
            response = Response.of(
                reference.view.summary_rows(summary), summary.samples, _source(reference, numbers)
            )
            founded = Founded(response)
        if not (any(current_ratios(founded.response)) and _repair(reference, numbers)):
            return founded


def _source(reference: LinearReference, numbers: Integers) -> int:
    """Return the bus with the largest current."""
    currents = reference.rows(numbers[-reference.enough :])[:, len(reference.context.buses) :]
    return int(np.median(np.abs(currents), axis=0).argmax())


def _look_again(reference: LinearReference, numbers: Integers) -> Founded:
    """Learn from the latest samples alone, and check the earlier ones, which nothing has checked yet."""
    context = reference.context
    reference.view, own_clocks = View.of(context.window[numbers]), context.clocks.own
    rows, source = reference.rows(numbers), _source(reference, numbers)
    latest = slice(-reference.enough, None)
    fitting, founded = fitting_rows(rows[latest], source, own_clocks)
    if np.any(far_off(context.window[numbers[latest][fitting]]) & context.clocks.may_be_off):
        return founded  # what it would relabel or repair is the doing of a clock
    context.state.relations = founded.relations
    if _repair(reference, numbers[latest][fitting]):
        return _look_again(reference, numbers)
    fitting = np.r_[reference.excess(rows[: -reference.enough]) < 2, fitting]
    context.window.relabel(numbers[~fitting], BAD)
    if (first := int(np.convolve(fitting, np.ones(PERSISTENT), "valid").argmax())) >= PERSISTENT:
        _look_back(reference, numbers[:first], rows[:first])
    return Founded.of(rows[fitting], source, own_clocks) if len(rows) > reference.enough else founded


def _look_back(reference: LinearReference, numbers: Integers, rows: Complexes) -> None:
    """Report the change after these first samples, which misfit. It may have cut the last of them."""
    context = reference.context
    if np.median(reference.excess(rows)) < STRONG:
        return
    context.window.relabel(numbers, SUPERSEDED)
    samples = context.window[numbers]
    time = float(samples.span[-1, 1])
    for earlier in (samples[-_LOOK_BACK:-2], samples[:2]):
        naming = reference.modeller.name(earlier)
        if naming and naming.certain and (basis := reference.modeller.basis()):
            reference.modeller.report(naming.after, naming.before, time, basis.measurements.levels)
            return
    if reference.suspect(rows[-PERSISTENT - 1 : -1]) is None:
        context.journal.report_change(time)


def _repair(reference: LinearReference, numbers: Integers) -> bool:
    """Mend, in the whole window, the sensors that are grossly wrong in all of these samples."""
    context = reference.context
    window, faults = context.window, context.faults
    done = {(repair.bus, repair.phase, repair.cause) for repair in faults.repairs}
    repairs = standing_faults(
        reference.retimed(window[numbers[-SECOND_LOOKS * reference.enough :]]), _source(reference, numbers)
    )
    repairs = [repair for repair in repairs if (repair.bus, repair.phase, repair.cause) not in done]
    if [r for r in repairs if reference.levels.refute(r.bus, 1 / r.factor[CURRENT])]:
        reference.survey_levels()
        return True
    held = np.arange(window.oldest, window.total)
    for repair in repairs:
        window[held] = repair.applied(window[held])
        faults.repairs.append(repair)
        faults.report(repair.bus, repair.cause, float(window[held[:1]].span[0, 0]))
    return bool(repairs)
