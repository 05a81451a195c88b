"""Makes the present state's reference from its samples, and again as they grow in number."""

import numpy as np

from streamid.arrays import Complexes, Integers
from streamid.estimation.regulators import has_taps
from streamid.estimation.response import Response
from streamid.tracking.channels import View
from streamid.tracking.faults import current_ratios, standing_faults, turning_bus
from streamid.tracking.founding import found
from streamid.tracking.reference import Reference
from streamid.tracking.scene import STRONG, Scene
from streamid.tracking.sensors import PERSISTENT
from streamid.tracking.states import BAD, SUPERSEDED

SECOND_LOOKS = 3
"""A state's first samples are checked again until it has this many times those that founded it."""
_GROWTH, _INTERVALS = 0.25, (10, 720)
_LOOK_BACK = 10


def keep_up(scene: Scene) -> None:
    state = scene.state
    if state.accepted < max(state.next_refresh, scene.enough):
        return
    state.next_refresh = state.accepted + int(np.clip(_GROWTH * state.accepted, *_INTERVALS))
    if len(numbers := scene.states.complete(state)) < scene.enough:
        return
    unchecked = state.accepted < SECOND_LOOKS * scene.enough and len(scene.states.kin(state)) == 1
    response = _look_again(scene, numbers) if unchecked else _of_summary(scene, numbers)
    state.reference, state.response, state.regulated = Reference.of(response), response, has_taps(response)
    if state.unnamed and (basis := scene.modeller.basis(state)) and state.network:
        (before, time), state.unnamed = state.unnamed, None
        scene.report(before, state.network, time, basis.evidence.levels, values=False)


def _of_summary(scene: Scene, numbers: Integers) -> Response:
    while True:
        summary = scene.window.part(scene.states.label(scene.state)).summary()
        response = Response.of(scene.view.summary_rows(summary), summary.samples, _source(scene, numbers))
        if not (any(current_ratios(response)) and _repair(scene, numbers)):
            return response


def _source(scene: Scene, numbers: Integers) -> int:
    currents = scene.rows(numbers[-scene.enough :])[:, len(scene.buses) :]
    return int(np.median(np.abs(currents), axis=0).argmax())


def _look_again(scene: Scene, numbers: Integers) -> Response:
    """From the latest samples alone, since the first were never checked, and the grid may have changed."""
    scene.view = View.of(scene.window[numbers])
    rows, latest, source = scene.rows(numbers), slice(-scene.enough, None), _source(scene, numbers)
    response, fitting = found(rows[latest], source)
    clean = numbers[latest][fitting]
    if (bus := turning_bus(scene.window[clean], response, rows[latest][fitting])) is not None:
        scene.unusable[bus] = "clock_drift"
    elif _repair(scene, clean):
        return _look_again(scene, numbers)
    scene.state.reference = Reference.of(response)
    fitting = np.r_[scene.excess(rows[: -scene.enough]) < 2, fitting]
    scene.window.relabel(numbers[~fitting], BAD)
    if (first := int(np.convolve(fitting, np.ones(PERSISTENT), "valid").argmax())) >= PERSISTENT:
        _look_back(scene, numbers[:first], rows[:first])
    return Response.of(rows[fitting], int(fitting.sum()), source)


def _look_back(scene: Scene, numbers: Integers, rows: Complexes) -> None:
    """At first samples that do not fit the later ones. The last of them may have been cut by the change."""
    if np.median(scene.excess(rows)) < STRONG:
        return
    scene.window.relabel(numbers, SUPERSEDED)
    samples = scene.window[numbers]
    time = float(samples.span[-1, 1])
    for earlier in (samples[-_LOOK_BACK:-2], samples[:2]):
        naming = scene.modeller.name(scene.state, earlier, scene.blind)
        if naming and naming.certain and (basis := scene.modeller.basis(scene.state)):
            scene.report(naming.after, naming.before, time, basis.evidence.levels)
            return
    if scene.suspect(rows[-PERSISTENT - 1 : -1]) is None:
        scene.report_change(time)


def _repair(scene: Scene, numbers: Integers) -> bool:
    """Mend, in the whole window, the sensors that are grossly wrong in all of these samples."""
    window, faults = scene.window, scene.faults
    done = {(repair.bus, repair.phase, repair.cause) for repair in faults.repairs}
    repairs = standing_faults(window[numbers[-SECOND_LOOKS * scene.enough :]], _source(scene, numbers))
    repairs = [repair for repair in repairs if (repair.bus, repair.phase, repair.cause) not in done]
    held = np.arange(window.oldest, window.total)
    for repair in repairs:
        window[held] = repair.applied(window[held])
        faults.repairs.append(repair)
        faults.report(repair.bus, repair.cause, float(window[held[:1]].span[0, 0]))
    return bool(repairs)
