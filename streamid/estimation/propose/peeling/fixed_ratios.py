"""Finds the transformers, and the regulators that have not moved.

A link has a ratio if its ends differ, with no load, by more than the sensors' gains explain. The other links
show how much that is.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np

from streamid.arrays import Complexes, Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import Winding
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond, groups
from streamid.estimation.propose.peeling.ratios import changes_level, flows, turns, windings
from streamid.estimation.propose.peeling.regression import Regressions

_LEAST_RATIO, _SIGMAS = 2e-3, 4.5
_OF_USUAL_CLASS = 4e-3
"""The sigma of a ratio between two voltage transformers of class 0.5."""
_NO_ZERO, _ADRIFT = 0.02, 0.01
"""Of a current and of a voltage: more zero sequence than the sensors' gains make of the other two."""
_IN_PHASE = 0.15
"""The imaginary part of a ratio's departure from 1, over the real one. A capacitor's is R/X."""


def with_ratios(wiring: Wiring, regressions: Regressions, known: Collection[Pair]) -> Wiring:
    nodes, wiring = regressions.nodes, wiring.outward()
    # There a ratio drives a current through all links, and only a change of level can be told.
    on_loop = {own for own in wiring.links if not own.is_stiff and own.ends[0] in beyond(wiring.links, own)}
    maps = {
        link: _no_load(regressions, wiring, link)
        for link in wiring.links
        if not link.has_taps and link not in on_loop
    }
    departures = [_ratio(nodes, link, own) - 1 for link, own in maps.items()]
    # Shunts upset many links, so the best quarter tell. For a Rayleigh law that is at 0.76 sigmas.
    sigma = float(np.quantile(np.abs(np.concatenate([[0], *departures])), 0.25)) / 0.76
    # Few links give a rough quartile, and a line that is taken for a regulator spoils the whole fit.
    sigma = max(sigma, min(2 * sigma, _OF_USUAL_CLASS))
    flow = flows(nodes, wiring.links, wiring.source)
    stiff = groups(wiring.buses, (link for link in wiring.links if link.is_stiff))
    links, unsure = [], set()
    for link in wiring.links:
        own = maps.get(link, np.eye(len(link.phases), dtype=np.complex128))
        by_shunts = np.inf if link in on_loop else 0 if link.is_stiff else _by_shunts(regressions, link, flow)
        # The regressions cannot tell the two sides of a fixed ratio apart, but the means can.
        options = [link] if link.is_stiff else _by_level(nodes, link, own, stiff)
        if link in on_loop and _differ_in_level(nodes, options):
            # There the means cannot either, since the ratio drives a current that undoes it.
            options = [option for option in options if option.pair in known] or options
            unsure |= {link.pair} if _differ_in_level(nodes, options) else set()
        link = options[0]
        winding = link.winding or _winding(nodes, link, own, flow, sigma, max(_LEAST_RATIO, by_shunts))
        links.append(link._replace(winding=winding))
    moved = {old.pair: new.pair for old, new in zip(wiring.links, links, strict=True)}
    return replace(
        wiring, links=tuple(links), doubtful=frozenset(moved[pair] for pair in wiring.doubtful | unsure)
    )


def _no_load(regressions: Regressions, wiring: Wiring, link: Link) -> Complexes:
    """[phases, phases] The far end's voltages on the near end's, per unit of their means."""
    (near, far), nodes = link.ends, regressions.nodes
    part = [] if link.is_stiff else [bus for bus in beyond(wiring.links, link) if bus != wiring.source]
    coefficients = regressions.fits(far, np.array([[near]]), part).coefficients[0]
    shared = [nodes.phases[far].index(phase) for phase in link.phases]
    return np.asarray(coefficients[np.ix_(shared, shared)])


def _by_shunts(regressions: Regressions, link: Link, flow: Complexes) -> float:
    """The drop across it, per unit, if shunts beyond it drew twice the load and all unmetered power."""
    nodes, far = regressions.nodes, link.ends[1]
    power = np.std(flow[:, far], axis=0).max() * nodes.volts[far] + 1e-100
    unaccounted = abs(np.sum(nodes.mean_voltage * nodes.current.mean(axis=0).conj()))
    return float(np.sqrt(regressions.distance[link.ends]) / power * 2 * (nodes.power.max() + unaccounted))


def _ratio(nodes: Nodes, link: Link, no_load: Complexes) -> Complexes:
    near, far = nodes.mean_voltage[list(link.ends)][:, nodes.places(link.phases)]
    return np.asarray(no_load.sum(axis=0) * far / near)


def _differ_in_level(nodes: Nodes, options: list[Link]) -> bool:
    ratios = [_ratio(nodes, own, np.eye(len(own.phases), dtype=np.complex128)) for own in options]
    return bool(np.ptp(np.abs(ratios), axis=0).max() > _SIGMAS * _OF_USUAL_CLASS)


def _by_level(nodes: Nodes, link: Link, no_load: Complexes, stiff: Integers) -> list[Link]:
    """With each bus that its ends could be, those of the nearest voltages first."""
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
    return sorted(options, key=lambda own: float(np.abs(np.log(_ratio(nodes, own, no_load))).sum()))


def _winding(
    nodes: Nodes, link: Link, no_load: Complexes, flow: Complexes, sigma: float, least: float
) -> Winding | None:
    """`sigma` is that of each part of a ratio that ought to be 1. A regulator departs by over `least`."""
    near, far = nodes.mean_voltage[list(link.ends)][:, nodes.places(link.phases)]
    if changes_level(nodes, link):
        winding = next(windings(nodes, link))
        is_delta = len(near) == 3 and _floats(nodes, link, winding, no_load, flow[:, link.ends[1]])
        return winding._replace(grounded=(False, False)) if is_delta else winding
    idle = np.broadcast_to(no_load.sum(axis=0) * far, (len(nodes), len(far)))
    costs: dict[Winding | None, float] = {}
    for winding in windings(nodes, link):
        departure = turns(nodes, link._replace(winding=winding), idle).mean(axis=0) - 1
        has_unit, size = np.arange(len(far)) != winding.common, np.abs(departure.real).max()
        left = np.linalg.norm(departure - departure.real * has_unit)
        if size > least and left < _IN_PHASE * size + _SIGMAS * sigma:
            costs[winding] = left**2 + (_SIGMAS**2 + 4 * (winding.common is not None)) * sigma**2
    costs[None] = float(np.linalg.norm(_ratio(nodes, link, no_load) - 1) ** 2)
    return min(costs, key=costs.__getitem__)


def _floats(nodes: Nodes, link: Link, winding: Winding, no_load: Complexes, flow: Complexes) -> bool:
    """Whether the second side of a transformer has no way to earth."""
    if np.linalg.norm(flow.mean(axis=1)) > _NO_ZERO * np.linalg.norm(flow) / np.sqrt(3):
        return False
    near, far = nodes.mean_voltage[list(link.ends)]
    passed = np.sum(no_load / near[:, None] * far) / np.sum(np.abs(far / near))
    first, second = (nodes.voltage[:, bus].mean(axis=1) / nodes.volts[bus] for bus in link.ends)
    is_even = winding.hours % 2 == 0
    return bool((is_even and abs(passed) < 0.5) or np.mean(np.abs(second - is_even * first)) > _ADRIFT)
