"""Finds one-phase laterals without a meter that are on another phase than the records say.

The line meters cut a radial feeder into zones. The power that a zone draws in each phase is what flows in,
less what flows out. At the time of peak load, when solar panels matter least, it should be in proportion to
the zone's loads on record. A lateral on another phase moves its load from one phase to another.

Each zone has three kinds of explanation: the records are right, one lateral is on another phase, or something
else is wrong. Each has a normal likelihood, which allows for the errors of the loads on record. How large
those errors are is learned from all zones together, so poor records of the loads raise no alarm.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from streamid.arrays import Floats
from streamid.circuit.circuit import Step
from streamid.circuit.elements import THREE_PHASES, Transformer, Winding
from streamid.errors import line_name
from streamid.estimate import Difference, Suspect
from streamid.estimation.prepare.readings import Readings
from streamid.metering.siting import Siting

_PEAK_SHARE = 0.2
"""The share of the samples that count as the time of peak load."""
_PHASE_ERRORS = np.array([0.04, 0.08, 0.16, 0.32, 0.64])
"""The relative errors that the load of a zone's phase may have on record. All are as likely at first."""
_SINGLE_LOAD_ERROR_RATIO = 4
"""The relative error of a single load on record is this many times that of a zone's phase."""
_BALANCED_ERROR = 0.2
"""The share of a zone's load that may be three-phase load or generation which is not on record."""
_THROUGH_ERROR = 0.02
"""The share of the power through a zone that sensors' errors and the lines' coupling move between phases."""
_ODDS_OF_A_MOVE, _ODDS_OF_OTHER_CAUSE = 0.01, 0.01
"""The prior odds that one lateral is on one other phase, and that a zone has some other gross error."""
_TELLING_RATIO = 100
"""A lateral counts as an explanation if it is this many times as likely to give the data as right records."""
_LISTED, _CONFIRMED = 0.8, 0.95
"""The probability that some lateral is on another phase, and that the likeliest one is."""
_MOST_SUSPECTS = 5


@dataclass
class _Loads:
    """Some loads on record: [3] their watts in each phase, and the sum of the squares of those."""

    watts: Floats = field(default_factory=lambda: np.zeros(3))
    squares: Floats = field(default_factory=lambda: np.zeros(3))


@dataclass
class _Zone(_Loads):
    measured: Floats = field(default_factory=lambda: np.zeros(3))
    through: Floats = field(default_factory=lambda: np.zeros(3))
    laterals: dict[Step, _Loads] = field(default_factory=lambda: defaultdict(_Loads))


class _Move(NamedTuple):
    lateral: Step
    phase: str


def laterals_on_other_phases(siting: Siting, readings: Readings, signs: Floats) -> Iterator[Difference]:
    """Yield a difference for each zone whose power a lateral on another phase explains best.

    `signs` [meters, phases] correct the polarity of the currents.
    """
    if signs.shape[1] < 3 or readings.switched or siting.circuit.loop_count:
        return
    zones = [
        zone for zone in _zones(siting, readings, signs) if min(zone.measured.sum(), zone.watts.sum()) > 0
    ]
    moves = [list(_moves(zone, siting)) for zone in zones]
    likelihoods = [_log_likelihoods(*each) for each in zip(zones, moves, strict=True)]
    priors = [np.log([1, _ODDS_OF_OTHER_CAUSE, *[_ODDS_OF_A_MOVE] * len(each)]) for each in moves]
    weights = [likelihood + prior for likelihood, prior in zip(likelihoods, priors, strict=True)]
    of_errors = softmax(sum((logsumexp(each, axis=1) for each in weights), 0 * _PHASE_ERRORS))
    for in_zone, likelihood, weight in zip(moves, likelihoods, weights, strict=True):
        is_telling = likelihood[:, 2:] > likelihood[:, :1] + np.log(_TELLING_RATIO)
        probabilities = of_errors @ (softmax(weight, axis=1)[:, 2:] * is_telling)
        if probabilities.sum() > _LISTED:
            likeliest = np.argsort(-probabilities)[:_MOST_SUSPECTS].tolist()
            yield _difference([(in_zone[k], float(probabilities[k])) for k in likeliest], siting)


def _flows(siting: Siting, readings: Readings, signs: Floats) -> dict[int, Floats]:
    """Return [3] the watts at peak load that flow to each bus whose supply is metered in all its phases."""
    flows, watts = {}, (readings.voltage * readings.current.conj()).real * signs
    for site in (site for site in siting.sites if site.reads == "line" and readings.heard[site.meter]):
        sign = siting.downstream_sign(site)
        bus = site.bus if sign < 0 or site.beside is None else site.beside
        step = siting.upstream_step.get(bus)
        if step and {step.near, step.far} == {site.bus, site.beside}:
            branch = siting.circuit.branches[step.element]
            if not branch.has_ratio and {*branch.phases} <= {*site.phases}:
                flows[bus] = sign * watts[:, site.meter]
    total = max((flow.sum(axis=1) for flow in flows.values()), key=np.max, default=np.zeros(1))
    is_peak = total >= np.quantile(total, 1 - _PEAK_SHARE)
    return {bus: flow[is_peak].mean(axis=0) for bus, flow in flows.items()}


def _zones(siting: Siting, readings: Readings, signs: Floats) -> list[_Zone]:
    """Return the zones that are fed by three phases."""
    circuit, flows = siting.circuit, _flows(siting, readings, signs)
    zones, lateral_of, behind_delta = dict[int, _Zone](), dict[int, Step](), set[int]()
    metered = {bus for site in siting.sites for bus in siting.above(site.bus)}
    for step in siting.upstream_step.values():
        branch, above = circuit.branches[step.element], zones.get(step.near)
        if step.near in behind_delta or (isinstance(branch, Transformer) and branch.winding != Winding()):
            behind_delta.add(step.far)
        if step.far in flows and not (above and step.far in behind_delta):
            zones[step.far] = _Zone(measured=flows[step.far].copy(), through=np.abs(flows[step.far]))
            behind_delta.discard(step.far)
            if above:
                above.measured -= flows[step.far]
        elif above:
            zones[step.far] = above
            is_first = len(branch.phases) == 1 and len(circuit.buses[step.near].phases) > 1
            if step.near in lateral_of or (
                is_first and step.far not in metered and step.far not in behind_delta
            ):
                lateral_of[step.far] = lateral_of.get(step.near, step)
    for load in (load for load in siting.loads if load.bus in zones):
        is_on = np.array([phase in load.phases or load.bus in behind_delta for phase in THREE_PHASES])
        watts, zone = load.power.real * is_on / is_on.sum(), zones[load.bus]
        for loads in [zone, zone.laterals[lateral_of[load.bus]]] if load.bus in lateral_of else [zone]:
            loads.watts += watts
            loads.squares += watts**2 * (is_on.sum() < 3)
    return [
        zones[bus] for bus in sorted(flows.keys() - behind_delta) if circuit.buses[bus].phases == THREE_PHASES
    ]


def _moves(zone: _Zone, siting: Siting) -> Iterator[_Move]:
    for step in zone.laterals:
        near, far = siting.circuit.buses[step.near].phases, siting.circuit.elements[step.element].phases
        yield from (_Move(step, phase) for phase in near if phase not in far)


def _log_likelihoods(zone: _Zone, moves: list[_Move]) -> Floats:
    """Return [errors on record, 2 + moves] those of right records, of another cause, and of each move."""
    watts, squares = (np.tile(values, (2 + len(moves), 1)) for values in (zone.watts, zone.squares))
    for k, (step, phase) in enumerate(moves, 2):
        lateral, onto = zone.laterals[step], np.arange(3) == THREE_PHASES.index(phase)
        watts[k] += lateral.watts.sum() * onto - lateral.watts
        squares[k] += lateral.squares.sum() * onto - lateral.squares
    scale, mean = zone.watts.sum() / zone.measured.sum(), zone.watts.mean()
    errors = np.tile(_PHASE_ERRORS[:, None, None], (1, len(watts), 1))
    errors[:, 1] = _PHASE_ERRORS[-1]
    variances = errors**2 * np.maximum(watts, mean / 3) ** 2 + (_THROUGH_ERROR * scale * zone.through) ** 2
    variances += np.minimum(_SINGLE_LOAD_ERROR_RATIO * errors, 1) ** 2 * squares.clip(0)
    # The last term leaves the size of the whole load free.
    covariance = variances[..., None] * np.eye(3) + (_BALANCED_ERROR * mean) ** 2
    covariance += watts[:, :, None] * watts[:, None]
    excess = (scale * zone.measured - watts)[..., None]
    distances = np.sum(excess * np.linalg.solve(covariance, excess), axis=(-1, -2))
    return np.asarray(-(distances + np.linalg.slogdet(covariance)[1]) / 2)


def _difference(ranked: list[tuple[_Move, float]], siting: Siting) -> Difference:
    buses = siting.circuit.buses

    def text(move: _Move) -> str:
        element, near, far = move.lateral
        name, recorded = (
            line_name((buses[near].name, buses[far].name)),
            siting.circuit.elements[element].phases,
        )
        return f"The lateral {name} may be on phase {move.phase}, and not {recorded}."

    suspects = (
        Suspect(
            names=(siting.circuit.branches[move.lateral.element].name,),
            message=text(move),
            probability=round(probability, 3),
        )
        for move, probability in ranked
        if probability >= 0.01
    )
    first, probability = ranked[0]
    return Difference(
        kind="phases_differ",
        from_bus=buses[first.lateral.near].name,
        to_bus=buses[first.lateral.far].name,
        confirmed=probability > _CONFIRMED,
        phases=first.phase,
        message=f"{text(first)} It has no meter, but that would explain the power at the nearest ones.",
        suspects=tuple(suspects),
    )
