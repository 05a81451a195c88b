"""Chooses where the PMUs of a simulated circuit stand."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from streamid.config.schema import Config
from streamid.errors import InputError
from streamid_sim.circuits.simulation import CircuitSimulation, Place


def some_buses(simulation: CircuitSimulation, share: float, seed: int) -> list[str]:
    """Return a random share of the simulation's metered buses. The first, at the feeder's head, is kept."""
    head, *others = simulation.buses
    count = max(round(share * len(simulation.buses)) - 1, 1)
    chosen = set(np.random.default_rng([seed, 20]).choice(others, count, replace=False).tolist())
    return [head, *(bus for bus in others if bus in chosen)]


def on_some_lines(simulation: CircuitSimulation, count: int, seed: int) -> tuple[Place, ...]:
    """Return that many line meters: one on the first line, and the others on lines that are drawn at random.

    Each meter stands at the upstream end of a line that carries current, and looks downstream.
    """
    lines = simulation.loaded_lines
    if not 2 <= count <= len(lines):
        raise InputError(f"{simulation.path}: it has room for 2 to {len(lines)} line meters, not {count}")
    chosen = 1 + np.random.default_rng([seed, 21]).choice(len(lines) - 1, count - 1, replace=False)
    return tuple(line_meter(*lines[k]) for k in [0, *sorted(chosen.tolist())])


def as_configured(config: Config) -> tuple[Place, ...]:
    """Return the places of the PMUs that this configuration lists, in its order."""
    return tuple(
        Place(pmu.name, pmu.site, getattr(pmu, "toward", None), pmu.phases, pmu.has_current)
        for pmu in config.buses
    )


def with_meters(
    simulation: CircuitSimulation, named: Sequence[Place], on_lines: int, share_of_buses: float
) -> CircuitSimulation:
    """Return the simulation with the `named` meters, and with other meters drawn at random.

    If that makes no meters at all, every bus that is not hidden gets a meter.
    """
    at_random = [
        *(at_buses(some_buses(simulation, share_of_buses, simulation.seed)) if share_of_buses else ()),
        *(on_some_lines(simulation, on_lines, simulation.seed) if on_lines else ()),
    ]
    by_name = {place.name: place for place in (*at_random, *named)}
    return replace(simulation, meters=tuple(by_name.values()))


def line_meter(bus: str, toward: str) -> Place:
    return Place(f"{bus} to {toward}", bus, toward)


def at_buses(buses: Collection[str]) -> tuple[Place, ...]:
    """Return a meter of the injection at each of these buses."""
    return tuple(Place(bus, bus) for bus in buses)
