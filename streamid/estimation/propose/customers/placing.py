"""Moves each customer and lateral to the phase whose voltage it follows, and corrects reversed powers.

Voltages without angles cannot tell what a phase is called. So most of the records are taken to be right, and
they name the phases.
"""

from collections import defaultdict
from collections.abc import Iterator, Set
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.config.schema import Config, Customer
from streamid.errors import line_name, listing
from streamid.estimate import Difference, Note, Reason, Suspect
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.customers.comparison import Comparison, Steps
from streamid.estimation.propose.customers.transformers import (
    behind_true_transformers,
    misplaced_customers,
    transformer_difference,
)
from streamid.metering.laterals import buses_of_lateral, on_other_phases
from streamid.metering.siting import Siting

_MAX_ROUNDS = 12
_CLOSE = 4
"""The number of nearest groups of meters, with the group itself, that count as close neighbours."""
_MIN_STEPS = 30
_CLEAR_RATIO, _CLEAR_SIGMAS = 1.1, 4.5
"""The evidence that is needed before a customer's voltage is said to follow one phase and not another.

The residual variance must be lower by this ratio, and by this many standard deviations. The ratio is needed
since, with many samples, a mere difference in the neighbours' distance is significant.
"""
_DOUBT_SIGMAS = 2.5
"""A phase is in doubt if another leads it by so many sigmas."""
_MAX_SHARE_FROM_HALF = 1.5
"""`load_share` should be near 0 or 1. It is ignored if it is further than this from a half."""
_REVERSED_SIGMAS, _REVERSED_RANGE = 4, (0.3, 4)
"""A power is reversed if it clearly raises its own voltage, by about the fall that the records expect."""


class Placed(NamedTuple):
    siting: Siting
    signs: Floats
    """[meters, phases] The signs that correct the currents."""
    differences: tuple[Difference, ...] = ()
    findings: tuple[Reason | Note, ...] = ()
    unfit: frozenset[int] = frozenset()
    """The meters whose service lines are not known, so that their voltages cannot be fitted."""


class _Choice(NamedTuple):
    phase: str
    is_clear: bool
    """Whether the chosen phase fits clearly better than all the others."""
    is_doubted: bool = False
    """Whether another phase seems better, though not clearly enough to move the group."""
    lead: float = 0.0
    """By how many standard deviations the chosen phase fits better than the one that the group is on now."""


def placed_customers(
    siting: Siting, signs: Floats, readings: Readings, config: Config, unfit: Set[int]
) -> Placed:
    """Return the smart meters' true phases and transformers, and how those differ from the records.

    No meter is compared with the `unfit` ones, whose voltages cannot be trusted.
    """
    if not config.lacks_angles or len(readings.followed) < _MIN_STEPS:
        return Placed(siting, signs)

    def compared(siting: Siting, unfit: Set[int]) -> Comparison:
        steps = Steps.of(siting, readings, signs)
        return Comparison.of(siting, steps, unfit, is_balanced=config.feeder.phases == 1)

    recorded = compared(siting, unfit)
    if config.records.is_drawn or not (misplaced := misplaced_customers(recorded, unfit)):
        return _on_true_phases(recorded, signs, readings, config, unfit)
    moved = frozenset(siting.sites[each.site].meter for each in misplaced if each.is_clear)
    recorded = compared(behind_true_transformers(siting, misplaced), unfit | moved)
    placed = _on_true_phases(recorded, signs, readings, config, unfit | moved)
    differences = tuple(transformer_difference(each, placed.siting, config) for each in misplaced)
    unclear = [Code.TOPOLOGY_UNCERTAIN.because(each.message) for each in differences if not each.confirmed]
    return placed._replace(
        differences=(*differences, *placed.differences),
        findings=(*unclear[:1], *placed.findings),
        unfit=moved,
    )


def _on_true_phases(
    recorded: Comparison, signs: Floats, readings: Readings, config: Config, unfit: Set[int]
) -> Placed:
    """Move the groups between the phases, and turn reversed meters round, until nothing changes."""
    comparison, siting, groups = recorded, recorded.siting, recorded.groups
    movable = [k for k in range(len(groups)) if _may_move(comparison, k, config)]
    turned = set[int]()
    for number in range(_MAX_ROUNDS):
        choices = {k: _best_phase(comparison, k) for k in movable}
        if moves := _moves(comparison, choices, all_at_once=number == 0):
            comparison = replace(comparison, siting=_moved(comparison, moves))
        elif found := {*_reversed_meters(comparison, config)} - turned - unfit:
            turned, signs = turned | found, signs.copy()
            signs[[*found]] *= -1
            comparison = replace(comparison, steps=Steps.of(siting, readings, signs))
        else:
            break
    else:
        choices |= {k: _Choice(phase, False, is_doubted=True) for k, phase in moves.items()}
    differences = tuple(
        _difference(recorded, k, str(comparison.phases[k]), config, is_clear=choices[k].is_clear)
        for k in movable
        if comparison.phases[k] != recorded.phases[k]
    )
    unclear = [name for k in movable if not choices[k].is_clear for name in _meters_of(recorded, k, config)]
    doubted = [
        name
        for k, choice in choices.items()
        if choice.is_doubted or (choice.phase != recorded.phases[k] and not choice.is_clear)
        for name in _meters_of(recorded, k, config)
    ]
    return Placed(comparison.siting, signs, differences, tuple(_doubts(unclear, doubted)))


def _may_move(comparison: Comparison, group: int, config: Config) -> bool:
    """Return whether the group has a choice of phases, and no meter whose angle or whose labels settle it."""
    if config.records.is_drawn:  # its phases have been found from these same readings
        return False
    siting, (_, first, channels) = comparison.siting, comparison.groups[group]
    sites = [siting.sites[k] for k in comparison.steps.site[channels].tolist()]
    is_free = all(config.buses[site.meter].quantities and len(site.phases) == 1 for site in sites)
    is_plain = not (first and siting.circuit.elements[first.element].has_own_terminals)
    return is_free and is_plain and len(comparison.choices(group)) > 1


def _best_phase(comparison: Comparison, group: int) -> _Choice:
    """Return the group's present phase, unless another is clearly better than that."""
    misfits = {phase: m for phase in comparison.choices(group) if (m := comparison.misfit(group, phase))}
    if (present := str(comparison.phases[group])) not in misfits:
        return _Choice(present, False)

    def by_voltage(phase: str, other: str) -> float:
        gains = misfits[other].squares - misfits[phase].squares
        gains, ratio = gains[np.isfinite(gains)], misfits[other].variance / misfits[phase].variance
        if len(gains) < _MIN_STEPS or 1 / _CLEAR_RATIO < ratio < _CLEAR_RATIO:
            return 0.0
        return float(gains.mean() * np.sqrt(len(gains)) / (gains.std() + 1e-300))

    def lead(phase: str, other: str) -> float:
        """Return by how many sigmas the data favour that phase over the other."""
        if abs(sigmas := by_voltage(phase, other)) > 2 * _CLEAR_SIGMAS:
            return sigmas
        share, sigma = comparison.load_share(group, phase, other)
        # A share that no phase explains comes from loads that move together.
        by_load = (share - 0.5) / sigma * (abs(share - 0.5) < _MAX_SHARE_FROM_HALF)
        return float(np.sign(total := sigmas * abs(sigmas) + by_load * abs(by_load)) * np.sqrt(abs(total)))

    leads = {pair: lead(*pair) for pair in combinations(misfits, 2)}
    leads |= {(other, phase): -sigmas for (phase, other), sigmas in leads.items()}
    least = {
        phase: min((leads[phase, other] for other in misfits if other != phase), default=0)
        for phase in misfits
    }
    best = max(least, key=least.__getitem__)
    phase = best if leads.get((best, present), 0) > _CLEAR_SIGMAS else present
    is_clear = least[phase] > _CLEAR_SIGMAS and len(misfits) == len(comparison.choices(group))
    return _Choice(phase, is_clear, least[phase] < -_DOUBT_SIGMAS, leads.get((phase, present), 0))


def _moves(comparison: Comparison, choices: dict[int, _Choice], *, all_at_once: bool) -> dict[int, str]:
    """Return the groups that move in this round, with their new phases.

    Two close neighbours that moved together could swap phases for ever, so only the clearer one may.
    """
    moves, wanted = dict[int, str](), (k for k in choices if choices[k].phase != comparison.phases[k])
    for group in sorted(wanted, key=lambda k: -choices[k].lead):
        if all_at_once or moves.keys().isdisjoint(np.argsort(comparison.distances[group])[:_CLOSE].tolist()):
            moves[group] = choices[group].phase
    return moves


def _moved(comparison: Comparison, moves: dict[int, str]) -> Siting:
    """Return the meters' placement with each group in `moves` connected to its new phase."""
    siting, buses, sites = comparison.siting, dict[int, str](), list(comparison.siting.sites)
    for group, phase in moves.items():
        _, first, channels = comparison.groups[group]
        buses |= dict.fromkeys(buses_of_lateral(siting.circuit, first) if first else (), phase)
        for k in comparison.steps.site[channels].tolist():
            sites[k] = sites[k]._replace(phases=phase)
    circuit, loads = on_other_phases(siting.circuit, siting.loads, buses)
    return replace(siting, circuit=circuit, loads=loads, sites=tuple(sites))


def _reversed_meters(comparison: Comparison, config: Config) -> Iterator[int]:
    """Yield the meters without angles at which more load raises the voltage against the neighbours'."""
    sums = defaultdict[int, Floats](lambda: np.zeros(2))
    for k, channel in (
        (k, channel) for k, group in enumerate(comparison.groups) for channel in group.channels
    ):
        site = comparison.siting.sites[comparison.steps.site[channel]]
        if site.reads == "injection" and config.buses[site.meter].quantities:
            slope, weight = comparison.own_sag(k, channel)
            sums[site.meter] += slope * weight, weight
    for meter, (total, weight) in sums.items():
        if _REVERSED_RANGE[0] * weight < -total < _REVERSED_RANGE[1] * weight and (
            total**2 > _REVERSED_SIGMAS**2 * weight
        ):
            yield meter


def _meters_of(comparison: Comparison, group: int, config: Config) -> list[str]:
    sites = comparison.steps.site[comparison.groups[group].channels].tolist()
    return [config.buses[comparison.siting.sites[k].meter].name for k in sites]


def _difference(
    recorded: Comparison, group: int, phase: str, config: Config, *, is_clear: bool
) -> Difference:
    """Return the difference of a group that is on another phase than it is in the `recorded` comparison."""
    circuit, (junction, first, channels) = recorded.siting.circuit, recorded.groups[group]
    meters, on_record = _meters_of(recorded, group, config), recorded.phases[group]
    meter = config.buses[recorded.siting.sites[recorded.steps.site[channels[0]]].meter]
    step = first or circuit.upstream_step.get(junction)
    ends = [circuit.buses[bus].name for bus in ((step.near, step.far) if step else (junction, junction))]
    load = meter.load if isinstance(meter, Customer) and len(meters) == 1 else None
    if first:
        element = circuit.branches[first.element]
        subject = f"The {'transformer' if element.has_ratio else 'lateral'} {line_name(ends)}"
        names, shown = tuple(element.name.split()), f"the voltage at {listing(meters, 3)} follows"
    else:
        subject, names, shown = f"Meter {meter.name}, at bus {ends[1]},", (meter.name,), "its voltage follows"
    check = Suspect(names=names, message=f"{subject} is connected to phase {phase}.", probability=1.0)
    return Difference(
        kind="phases_differ",
        from_bus=ends[0],
        to_bus=ends[1],
        confirmed=is_clear,
        phases=phase,
        load=load,
        message=f"{subject} is on phase {on_record} on record, but {shown} the others on phase {phase}.",
        suspects=(check,) * is_clear,
    )


def _doubts(meters: list[str], doubted: list[str]) -> Iterator[Reason | Note]:
    """Yield a note for the meters whose phase is unclear, and a reason for those that seem misrecorded."""
    if doubted:
        yield Code.TOPOLOGY_UNCERTAIN.because(
            f"Meter {listing(doubted)} seems not to be on its recorded phase, but the data do not settle "
            "that. More days of readings will help."
        )
    if meters:
        message = (
            f"The voltages do not show clearly which phase meter {listing(meters)} is on. Unless a "
            "difference says otherwise, the records are taken to be right. More days of readings will help."
        )
        yield Note(code="phase_unconfirmed", subject="meters", message=message)
