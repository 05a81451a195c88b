"""Finds the transformers, and the regulators whose taps have not moved.

A link has a ratio if the voltages at its ends differ, with no load, by more than the sensors' gains explain.
The other links show how much the gains can explain.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np

from streamid.arrays import Complexes, Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import CLOCK_HOUR, Winding
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond, groups
from streamid.estimation.propose.peeling.ratios import changes_level, flows, turns, windings
from streamid.estimation.propose.peeling.regression import Regressions

_MIN_RATIO_DEPARTURE, _SIGMAS = 2e-3, 4.5
_USUAL_RATIO_SIGMA = 4e-3
"""The standard deviation of the ratio between two voltage transformers of class 0.5."""
_MAX_ZERO_SEQUENCE_CURRENT, _MAX_ZERO_SEQUENCE_VOLTAGE = 0.02, 0.01
"""The largest relative zero sequence that the sensors' gain errors make out of the other two sequences."""
_MAX_IMAGINARY_SHARE = 0.15
"""The limit of the imaginary over the real part of a regulator's departure from 1. A capacitor gives R/X."""


def with_ratios(
    wiring: Wiring, regressions: Regressions, known: Collection[Pair], *, has_own_clocks: bool
) -> Wiring:
    """Return the wiring with a winding on each link that is a transformer or a regulator."""
    nodes, wiring = regressions.nodes, wiring.outward()
    # On a loop, a ratio drives a current through all links, and only a change of level can be detected.
    on_loop = {
        edge for edge in wiring.links if not edge.is_stiff and edge.ends[0] in beyond(wiring.links, edge)
    }
    no_loads = {
        link: _no_load_gains(regressions, wiring, link)
        for link in wiring.links
        if not link.has_taps and link not in on_loop
    }
    if has_own_clocks:
        no_loads = {link: _without_clock_offset(nodes, link, gains) for link, gains in no_loads.items()}
    departures = [_ratio(nodes, link, gains) - 1 for link, gains in no_loads.items()]
    # Shunts upset many links, so the lower quartile is used. In a Rayleigh law it is at 0.76 sigmas.
    sigma = float(np.quantile(np.abs(np.concatenate([[0], *departures])), 0.25)) / 0.76
    # Few links give a rough quartile, and a line that is taken for a regulator spoils the whole fit.
    sigma = max(sigma, min(2 * sigma, _USUAL_RATIO_SIGMA))
    flow = flows(nodes, wiring.links, wiring.source)
    stiff = groups(wiring.buses, (link for link in wiring.links if link.is_stiff))
    links, unsure = [], set()
    for link in wiring.links:
        no_load = no_loads.get(link, np.eye(len(link.phases), dtype=np.complex128))
        shunt_drop = (
            np.inf if link in on_loop else 0 if link.is_stiff else _drop_by_shunts(regressions, link, flow)
        )
        # The regressions cannot tell the two sides of a fixed ratio apart, but the means can.
        options = [link] if link.is_stiff else _placements_by_level(nodes, link, no_load, stiff)
        if link in on_loop and _differ_in_level(nodes, options):
            # On a loop the means cannot either, since the ratio drives a current that undoes it.
            options = [option for option in options if option.pair in known] or options
            unsure |= {link.pair} if _differ_in_level(nodes, options) else set()
        link = options[0]
        winding = link.winding or _winding(
            nodes, link, no_load, flow, sigma, max(_MIN_RATIO_DEPARTURE, shunt_drop)
        )
        links.append(link._replace(winding=winding))
    moved = {old.pair: new.pair for old, new in zip(wiring.links, links, strict=True)}
    return replace(
        wiring, links=tuple(links), doubtful=frozenset(moved[pair] for pair in wiring.doubtful | unsure)
    )


def _no_load_gains(regressions: Regressions, wiring: Wiring, link: Link) -> Complexes:
    """Return [phases, phases] the slopes of the far voltages on the near voltages, per unit of the means."""
    (near, far), nodes = link.ends, regressions.nodes
    part = [] if link.is_stiff else [bus for bus in beyond(wiring.links, link) if bus != wiring.source]
    coefficients = regressions.fits(far, np.array([[near]]), part).coefficients[0]
    shared = [nodes.phases[far].index(phase) for phase in link.phases]
    return np.asarray(coefficients[np.ix_(shared, shared)])


def _without_clock_offset(nodes: Nodes, link: Link, no_load: Complexes) -> Complexes:
    """Return the gains less the angle that all phases share, as far as no transformer's shift explains it."""
    hours = np.angle(_ratio(nodes, link, no_load).sum()) / CLOCK_HOUR
    return np.asarray(no_load * np.exp(-1j * CLOCK_HOUR * (hours - np.round(hours))))


def _drop_by_shunts(regressions: Regressions, link: Link, flow: Complexes) -> float:
    """Return the link's drop, per unit, if shunts beyond it drew twice the load and all unmetered power."""
    nodes, far = regressions.nodes, link.ends[1]
    power = np.std(flow[:, far], axis=0).max() * nodes.volts[far] + 1e-100
    unaccounted = abs(np.sum(nodes.mean_voltage * nodes.current.mean(axis=0).conj()))
    return float(np.sqrt(regressions.distance[link.ends]) / power * 2 * (nodes.power.max() + unaccounted))


def _ratio(nodes: Nodes, link: Link, no_load: Complexes) -> Complexes:
    near, far = nodes.mean_voltage[list(link.ends)][:, nodes.places(link.phases)]
    return np.asarray(no_load.sum(axis=0) * far / near)


def _differ_in_level(nodes: Nodes, options: list[Link]) -> bool:
    ratios = [_ratio(nodes, link, np.eye(len(link.phases), dtype=np.complex128)) for link in options]
    return bool(np.ptp(np.abs(ratios), axis=0).max() > _SIGMAS * _USUAL_RATIO_SIGMA)


def _placements_by_level(nodes: Nodes, link: Link, no_load: Complexes, stiff: Integers) -> list[Link]:
    """Return the link with each pair of buses that could be its ends, the closest in voltage first."""
    sides = (
        [
            bus
            for bus in np.flatnonzero(stiff == stiff[end]).tolist()
            if {*link.phases} <= {*nodes.phases[bus]}
        ]
        for end in link.ends
    )
    options = (link._replace(ends=(near, far)) for near, far in product(*sides))
    if link.has_taps and changes_level(nodes, link):
        return [link]
    return sorted(options, key=lambda option: float(np.abs(np.log(_ratio(nodes, option, no_load))).sum()))


def _winding(
    nodes: Nodes, link: Link, no_load: Complexes, flow: Complexes, sigma: float, min_departure: float
) -> Winding | None:
    """Return the link's winding, or None if the link has no ratio.

    `sigma` is the standard deviation of the real and of the imaginary part of a ratio that ought to be 1. A
    regulator's ratio departs from 1 by more than `min_departure`.
    """
    near, far = nodes.mean_voltage[list(link.ends)][:, nodes.places(link.phases)]
    if changes_level(nodes, link):
        winding = next(windings(nodes, link))
        is_delta = len(near) == 3 and _is_ungrounded(nodes, link, winding, no_load, flow[:, link.ends[1]])
        return winding._replace(grounded=(False, False)) if is_delta else winding
    idle = np.broadcast_to(no_load.sum(axis=0) * far, (len(nodes), len(far)))
    costs: dict[Winding | None, float] = {}
    for winding in windings(nodes, link):
        departure = turns(nodes, link._replace(winding=winding), idle).mean(axis=0) - 1
        has_unit, size = np.arange(len(far)) != winding.common, np.abs(departure.real).max()
        unexplained = np.linalg.norm(departure - departure.real * has_unit)
        if size > min_departure and unexplained < _MAX_IMAGINARY_SHARE * size + _SIGMAS * sigma:
            costs[winding] = unexplained**2 + (_SIGMAS**2 + 4 * (winding.common is not None)) * sigma**2
    costs[None] = float(np.linalg.norm(_ratio(nodes, link, no_load) - 1) ** 2)
    return min(costs, key=costs.__getitem__)


def _is_ungrounded(nodes: Nodes, link: Link, winding: Winding, no_load: Complexes, flow: Complexes) -> bool:
    """Return whether the second side of a transformer has no path to earth."""
    if np.linalg.norm(flow.mean(axis=1)) > _MAX_ZERO_SEQUENCE_CURRENT * np.linalg.norm(flow) / np.sqrt(3):
        return False
    near, far = nodes.mean_voltage[list(link.ends)]
    passed = np.sum(no_load / near[:, None] * far) / np.sum(np.abs(far / near))
    first, second = (nodes.voltage[:, bus].mean(axis=1) / nodes.volts[bus] for bus in link.ends)
    is_even = winding.hours % 2 == 0
    return bool(
        (is_even and abs(passed) < 0.5)
        or np.mean(np.abs(second - is_even * first)) > _MAX_ZERO_SEQUENCE_VOLTAGE
    )
