"""Proposes meters one at a time: of a short list of likely places, the one whose forecast gains most."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from msgspec import structs

from streamid.arrays import Floats
from streamid.config.schema import Config, Meter
from streamid.metering.siting import Siting, on_record
from streamid.planning.feeder import above_the_feeder, first_line, load_beyond
from streamid.planning.forecast import Forecast
from streamid.planning.ignorance import Ignorance, per_unit

_TRIED = 3
"""Places of each kind."""
_FOR_LOAD = 0.05, 0.4
"""Powers of the load beyond a place, by which its unseen line is weighed: for far ends, and for trunks."""
_WORTH_IT = 1e-3
"""Of what is unknown."""
_NEAR = 0.95
"""Of the way to a bus."""


def proposals(config: Config, hours: float) -> Iterator[Config]:
    """The configuration with one meter more each time, for as long as one helps."""
    if not config.buses:
        yield (config := _with_meter(config, *first_line(on_record(config))[1:]))
    now = Ignorance(Forecast(config, hours))
    while True:
        taken = {(site.bus, site.beside) for site in now.siting.sites}
        taken |= {ends for _, a, b in above_the_feeder(now.siting) for ends in ((a, b), (b, a))}
        places = dict.fromkeys(p for p in (*_likely(now.forecast), *_ways_to_many(now)) if p not in taken)
        tried = (Ignorance(Forecast(_with_meter(now.forecast.config, *own), hours)) for own in places)
        best = min(tried, key=lambda own: own.total, default=now)
        if best.total > now.total - _WORTH_IT:
            return
        yield (now := best).forecast.config


def _ways_to_many(now: Ignorance) -> Iterator[tuple[int, int]]:
    """The buses whose own way is the most of what is unknown of the ways to those beyond them."""
    (variance, size), upstream_step = now.ways, now.siting.upstream_step
    weights = 1 / np.where(size * variance > 0, size * np.sqrt(variance), np.inf)
    for step in reversed(upstream_step.values()):
        weights[step.near] += weights[step.far]
    scores = variance * weights * (load_beyond(now.siting) > 0)
    for _ in range(2 * _TRIED):
        if scores[bus := int(scores.argmax())] > 0:
            yield bus, upstream_step[bus].near
            # Its neighbours would do much the same.
            scores[[own for own in now.siting.above(bus) if size[own] > _NEAR * size[bus]]] = 0
            scores[
                [
                    step.far
                    for step in upstream_step.values()
                    if step.near == bus and size[step.far] * _NEAR < size[bus]
                ]
            ] = 0


def _with_meter(config: Config, bus: int, toward: int) -> Config:
    baseline = config.records.baseline
    assert baseline
    first, second = (baseline.circuit.buses[own] for own in (bus, toward))
    name = f"{first.name} toward {second.name}"
    phases = first.phases if len(first.phases) < config.feeder.phases else None
    meter = Meter(name=name, bus=first.name, toward=second.name, stated_phases=phases)
    baseline = replace(baseline, places={**baseline.places, first.name: bus, second.name: toward})
    return structs.replace(
        config, buses=(*config.buses, meter), records=structs.replace(config.records, baseline=baseline)
    )


def _likely(now: Forecast) -> Iterator[tuple[int, int]]:
    """Each is a bus and the one that the meter points toward."""
    siting, skeleton = now.siting, now.circuit.skeleton
    taken, load = {(site.bus, site.beside) for site in siting.sites}, load_beyond(siting)
    on_the_way = [
        skeleton.chains[now.circuit.chains[k]]
        for k in dict.fromkeys(k for own in now.sections for k in own.path.parts)
    ]
    seen = {member for chain in on_the_way for member in chain.members}
    seen |= {step.element for step in above_the_feeder(siting)}
    ends = (bus for power in _FOR_LOAD for bus in _far_ends(siting, seen, load**power * (load > 0)))
    longest = sorted(
        on_the_way, key=lambda own: -sum(abs(siting.circuit.branches[k].ohms) for k in own.members)
    )
    middles = [own.buses[len(own.buses) // 2] for own in longest if len(own.buses) > 2][:_TRIED]
    places = [
        (bus, siting.upstream_step[bus].near) for bus in (*ends, *middles) if bus in siting.upstream_step
    ]
    # A meter where a section begins shows how much of its load is tapped off.
    starts = [own.buses[:2] for own in longest if own.buses[:2] not in taken][: _TRIED // 2]
    return iter([*places, *((near, far) for near, far in starts), first_line(siting)[1:]])


def _far_ends(siting: Siting, seen: set[int], weights: Floats) -> Iterator[int]:
    """The buses with the most unseen line on their way, each on other lines than the one before."""
    seen = set(seen)
    for _ in range(_TRIED):
        unseen = np.zeros(len(weights))
        for k, near, far in siting.upstream_step.values():
            line = siting.circuit.branches[k]
            unseen[far] = unseen[near] + abs(line.ohms) * len(line.phases) * per_unit(siting, far) * (
                k not in seen
            )
        if not (scores := unseen * weights).any():
            return
        yield (bus := int(scores.argmax()))
        seen |= {siting.upstream_step[own].element for own in siting.above(bus)[:-1]}
