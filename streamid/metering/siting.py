"""Where each meter stands in a circuit, and what it reads there."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

from streamid.circuit.circuit import Circuit, Load, Step
from streamid.circuit.elements import ONE_CONDUCTOR
from streamid.circuit.skeleton import Skeleton, skeleton
from streamid.config.baseline import Baseline
from streamid.config.schema import Config, Meter
from streamid.errors import InputError
from streamid.metering.laterals import Reading, Rephased, on_metered_phases

Reads = Literal["line", "injection", "feed", "nothing"]
"""Which current a meter reads. A feed is an injection that includes the current supplied from upstream."""


class Site(NamedTuple):
    """The position of one meter in the circuit, and the current that it reads."""

    meter: int
    """The meter's index among the configured PMUs."""
    bus: int
    phases: str
    reads: Reads
    beside: int | None = None
    """The bus at the other end of the element whose current the meter reads."""


@dataclass(frozen=True, eq=False)
class Siting:
    """A circuit with its loads and the sites of its meters."""

    circuit: Circuit
    """The whole circuit, with each element running away from the source."""
    loads: tuple[Load, ...]
    sites: tuple[Site, ...]
    rephased: tuple[Rephased, ...] = ()
    """The laterals that have been moved to the phase which their meters read."""

    @property
    def upstream_step(self) -> dict[int, Step]:
        return self.circuit.upstream_step

    def above(self, bus: int) -> list[int]:
        """Return `bus` and the buses upstream of it, in order up to the source."""
        path = [bus]
        while path[-1] in self.upstream_step:
            path.append(self.upstream_step[path[-1]].near)
        return path

    @cached_property
    def head(self) -> int | None:
        """The metered bus that is upstream of all other metered buses, or None."""
        metered = {site.bus for site in self.sites}
        shared = metered.intersection(*map(self.above, metered))
        return shared.pop() if shared else None

    def downstream_sign(self, site: Site) -> int:
        """Return 1 if more load downstream raises the meter's reading, and −1 if it lowers the reading."""
        is_arriving = site.bus in self.upstream_step and self.upstream_step[site.bus].near == site.beside
        return -1 if is_arriving or site.reads == "injection" else 1

    def with_feed(self) -> "Siting":
        """Return the siting in which the injection meter at the head reads the supply from upstream."""
        sites = (
            s._replace(reads="feed") if (s.bus, s.reads) == (self.head, "injection") else s
            for s in self.sites
        )
        return replace(self, sites=tuple(sites))

    def skeleton(self, switches: Collection[int] = ()) -> Skeleton:
        """Return the circuit's skeleton between the meters, with each of `switches` as a separate chain."""
        return _skeleton(self.circuit, self.loads, self.sites, frozenset(switches))


@lru_cache(maxsize=4)
def _skeleton(
    circuit: Circuit, loads: tuple[Load, ...], sites: tuple[Site, ...], switches: frozenset[int]
) -> Skeleton:
    reached = {site.beside for site in sites if site.beside is not None}
    return skeleton(circuit, loads, {site.bus for site in sites}, reached, switches)


def on_record(config: Config) -> Siting:
    """Place the configured meters in the circuit on record.

    Raises InputError if the circuit has no path from a meter's bus to the bus that the meter points toward.
    """
    baseline = config.records.baseline
    assert baseline
    sources = [baseline.places[name] for name in config.feeder.sources if name in baseline.places]
    first = baseline.places[config.sites[0]] if config.buses else 0
    readings = tuple(
        Reading(k, baseline.places[pmu.site], pmu.phases, baseline.places.get(getattr(pmu, "toward", "")))
        for k, pmu in enumerate(config.buses)
        if len(pmu.phases) == 1 and config.feeder.phases == 3
    )
    circuit, loads, rephased = _oriented_circuit(
        baseline, config.feeder.phases, baseline.circuit.sources or tuple(sources or [first]), readings
    )
    sites = []
    for k, pmu in enumerate(config.buses):
        bus = baseline.places[pmu.site]
        phases = pmu.phases if config.feeder.phases == 3 else ONE_CONDUCTOR
        site = Site(k, bus, "".join(p for p in phases if p in circuit.buses[bus].phases), "injection")
        if isinstance(pmu, Meter):
            beside = (
                None if pmu.toward is None else _neighbour_toward(circuit, bus, baseline.places[pmu.toward])
            )
            if pmu.toward is not None and beside is None:
                way = f"no way from bus {pmu.bus!r} to {pmu.toward!r}"
                raise InputError(f"{config.records.file}: it has {way}, as meter {pmu.name!r} needs")
            site = site._replace(reads="nothing" if beside is None else "line", beside=beside)
        sites.append(
            site._replace(reads="feed") if site.reads == "injection" and bus in circuit.sources else site
        )
    return Siting(circuit, loads, tuple(sites), rephased)


@lru_cache(maxsize=4)
def _oriented_circuit(
    baseline: Baseline, phases: int, sources: tuple[int, ...], readings: tuple[Reading, ...]
) -> tuple[Circuit, tuple[Load, ...], tuple[Rephased, ...]]:
    return on_metered_phases(_outward(baseline, phases, sources), baseline.loads, readings)


@lru_cache(maxsize=4)
def _outward(baseline: Baseline, phases: int, sources: tuple[int, ...]) -> Circuit:
    circuit = baseline.circuit if phases == 3 else baseline.circuit.as_one_conductor()
    return replace(circuit, sources=sources).outward_from(sources)


@lru_cache(maxsize=1024)
def _neighbour_toward(circuit: Circuit, bus: int, toward: int) -> int | None:
    if any(step.far == toward for step in circuit.neighbours[bus]) or {bus, toward} in _open_pairs(circuit):
        return toward
    return next((step.near for step in circuit.walk([toward]) if step.far == bus), None)


@lru_cache(maxsize=4)
def _open_pairs(circuit: Circuit) -> list[set[int]]:
    return [{*branch.ends} for branch in circuit.branches.values() if not branch.closed]
