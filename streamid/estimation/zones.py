"""Cuts a feeder with hundreds of meters without angles into zones, which are fitted one after another.

The cost of a fit grows with the cube of its meters. But such a meter says next to nothing of the lines far
from it, and the load beyond a zone moves all the zone's voltages nearly alike. So each zone is fitted as a
feeder of its own, on which the other zones' loads have no meter. The phases are found first, for all at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec import structs

from streamid.arrays import Flags, Integers
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Circuit, Load
from streamid.circuit.elements import Line
from streamid.config.schema import Config
from streamid.estimation.prepare.directions import power
from streamid.estimation.prepare.history import Epoch, HeldSamples, History
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.customers.placing import Placed
from streamid.estimation.propose.records import placed_on_record
from streamid.metering.siting import Siting

MAX_METERS_IN_ONE_FIT = 150
_MIN_METERS, _METERS_IN_A_ZONE = 4, 50
"""A zone ends at the first transformer after so many meters."""
_SIZE_OVER_RMS = 2
"""The size of a load on record, over the root mean square of what it draws."""


class Zone(NamedTuple):
    history: History
    config: Config
    placed: Placed


def needs_zones(config: Config) -> bool:
    return config.lacks_angles and len(config.buses) > MAX_METERS_IN_ONE_FIT


def zones(history: History, config: Config) -> tuple[Placed, Iterator[Zone]]:
    """Return the places of all the meters, with the findings for the whole feeder, and then the zones."""
    samples = [epoch.held_samples() for epoch in history.epochs]
    readings = Readings.of_epoch(replace(history.anchor, source=HeldSamples(samples[0])))
    placed, sizes = placed_on_record(readings, history, config), _SIZE_OVER_RMS * power(readings)
    siting, history = placed.siting, replace(history, unfit_voltages=history.unfit_voltages | placed.unfit)
    read = {
        site.meter: Load(site.bus, site.phases, complex(sizes[site.meter] * len(site.phases)))
        for site in siting.sites
        if site.reads == "injection" and site.phases and (site.is_customer or site.labels)
    }

    def zone(meters: Integers) -> Zone:
        numbers = {meter: k for k, meter in enumerate(meters.tolist())}
        sites = tuple(siting.sites[meter]._replace(meter=k) for meter, k in numbers.items())
        loads = *siting.loads, *(load for meter, load in read.items() if meter not in numbers)
        return Zone(
            _history_among(history, samples, meters),
            structs.replace(config, buses=tuple(config.buses[meter] for meter in numbers)),
            Placed(replace(siting, sites=sites, loads=loads, rephased=()), placed.signs[meters]),
        )

    return placed, map(zone, meters_by_zone(siting, readings.heard))


def meters_by_zone(siting: Siting, is_heard: Flags) -> list[Integers]:
    """Return each zone's meters. They are neighbours, and those behind one transformer stay together.

    A zone ends at a regulator, whose taps would hide what its two sides have in common.
    """
    circuit, found = siting.circuit, list[list[int]]()
    order, regions = _in_depth(circuit), _beyond(circuit, lambda branch: branch.kind == "regulator")
    levels = _beyond(circuit, lambda branch: branch.kind == "transformer")

    def size(meters: list[int]) -> int:
        return int(np.count_nonzero(is_heard[meters]))

    sites = sorted(siting.sites, key=lambda site: (regions.get(site.bus, -1), order.get(site.bus, -1)))
    for _, in_region in groupby(sites, lambda site: regions.get(site.bus)):
        parts: list[list[int]] = [[]]
        for _, behind in groupby(in_region, lambda site: levels.get(site.bus)):
            meters = [site.meter for site in behind]
            for part in np.array_split(
                meters, -(-len(meters) // (MAX_METERS_IN_ONE_FIT - _METERS_IN_A_ZONE))
            ):
                parts += [[]] if size(parts[-1]) >= _METERS_IN_A_ZONE else []
                parts[-1] += part.tolist()
        if len(parts) > 1 and size(parts[-1]) < _METERS_IN_A_ZONE / 2:
            parts[-2:] = [parts[-2] + parts[-1]]
        found += parts
    # So few meters measure nothing by themselves, so they join the largest zone, even across a regulator.
    *others, largest = sorted(found, key=size)
    largest += [meter for meters in others if size(meters) < _MIN_METERS for meter in meters]
    return [np.sort(meters) for meters in found if size(meters) >= _MIN_METERS]


def _in_depth(circuit: Circuit) -> dict[int, int]:
    """Return each live bus's place in a walk that finishes each branch of the feeder before the next."""
    order, pending = dict[int, int](), list(circuit.sources)
    while pending:
        order[bus := pending.pop()] = len(order)
        pending += [
            step.far for step in circuit.neighbours[bus] if circuit.upstream_step.get(step.far) == step
        ]
    return order


def _beyond(circuit: Circuit, is_border: Callable[[Line], bool]) -> dict[int, int]:
    """Return, for each live bus, the bus just beyond the last such border on the way from the source."""
    heads = {bus: bus for bus in circuit.sources}
    for element, near, far in circuit.upstream_step.values():
        branch = circuit.branches[element]
        heads[far] = far if branch.has_ratio and is_border(branch) else heads[near]
    return heads


def _history_among(history: History, samples: list[Samples], meters: Integers) -> History:
    def among(epoch: Epoch, held: Samples) -> Epoch:
        blind = None if epoch.blind is None else epoch.blind[:, meters]
        return replace(epoch, source=HeldSamples(held.among(meters)), blind=blind, with_gaps=None)

    assert history.adjustments
    anchor, *others = map(among, history.epochs, samples)
    adjustments = replace(
        history.adjustments.none(len(meters)), own_clocks=history.adjustments.own_clocks[meters]
    )
    return replace(
        history,
        anchor=anchor,
        others=tuple(epoch for epoch in others if Readings.heard_in(epoch, len(meters)).sum() > 1),
        adjustments=adjustments,
        unfit_voltages=frozenset(np.flatnonzero(np.isin(meters, [*history.unfit_voltages])).tolist()),
    )
