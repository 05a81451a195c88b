"""Where each meter stands in a circuit, and what it reads there."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, cast

from streamid.circuit.circuit import Circuit, Load, Step
from streamid.circuit.elements import ONE_CONDUCTOR
from streamid.circuit.skeleton import Skeleton, skeleton
from streamid.config.baseline import Baseline
from streamid.config.schema import Bus, Config, Customer, Meter
from streamid.errors import InputError
from streamid.metering.laterals import Reading, Rephased, on_metered_phases

Reads = Literal["line", "injection", "feed", "nothing"]
"""Which current a meter reads. A feed is an injection that includes the current supplied from upstream."""
_UNREAD_SHARE = 0.3
"""The share of a customer's load that counts as unmetered if its meter has long gaps or lacks a power."""


class Site(NamedTuple):
    """The position of one meter in the circuit, and the current that it reads."""

    meter: int
    """The meter's index among the configured PMUs."""
    bus: int
    phases: str
    reads: Reads
    beside: int | None = None
    """The bus at the other end of the element whose current the meter reads."""
    labels: str = ""
    """The phase letters in the column names of a smart meter or SCADA point.

    They may differ from its true phases. A meter with only `v_mag` has the letter a. A PMU has an empty
    string.
    """
    is_customer: bool = False
    """Whether it reads one load, and not all the load at its bus."""

    @property
    def is_between_lines(self) -> bool:
        """Whether it is a customer with one voltage, from line to line. The fit cannot use such a meter."""
        return self.is_customer and not self.phases


@dataclass(frozen=True, eq=False)
class Siting:
    """A circuit with its loads and the sites of its meters."""

    circuit: Circuit
    """The whole circuit, with each element running away from the source."""
    loads: tuple[Load, ...]
    """The loads on record, less what the customers' meters read of them."""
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
            s._replace(reads="feed")
            if (s.bus, s.reads, s.is_customer) == (self.head, "injection", False)
            else s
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


def on_record(config: Config, unheard: Collection[int] = ()) -> Siting:
    """Place the configured meters in the circuit on record. The loads of the `unheard` ones stay unmetered.

    Raises InputError if the circuit has no path from a meter's bus to the bus that the meter points toward.
    """
    baseline = config.records.baseline
    assert baseline
    sources = [baseline.places[name] for name in config.feeder.sources if name in baseline.places]
    first = baseline.places[config.sites[0]] if config.buses else 0
    readings = tuple(
        Reading(k, baseline.places[pmu.site], pmu.phases, baseline.places.get(getattr(pmu, "toward", "")))
        for k, pmu in enumerate(config.buses)
        if len(pmu.phases) == 1 and config.feeder.phases == 3 and not pmu.quantities
    )
    circuit, loads, rephased = _oriented_circuit(
        baseline, config.feeder.phases, baseline.circuit.sources or tuple(sources or [first]), readings
    )
    sites, named = [], {load.name: load for load in loads}
    for k, pmu in enumerate(config.buses):
        bus = baseline.places[pmu.site]
        phases = pmu.phases if config.feeder.phases == 3 else ONE_CONDUCTOR
        site = Site(k, bus, "".join(p for p in phases if p in circuit.buses[bus].phases), "injection")
        if pmu.quantities:
            site = _without_angles(site, pmu, circuit, named[pmu.load] if isinstance(pmu, Customer) else None)
        if isinstance(pmu, Meter):
            beside = (
                None if pmu.toward is None else _neighbour_toward(circuit, bus, baseline.places[pmu.toward])
            )
            if pmu.toward is not None and beside is None:
                way = f"no way from bus {pmu.bus!r} to {pmu.toward!r}"
                raise InputError(f"{config.records.file}: it has {way}, as meter {pmu.name!r} needs")
            site = site._replace(reads="line" if pmu.has_current else "nothing", beside=beside)
        is_feed = site.reads == "injection" and bus in circuit.sources and not site.is_customer
        sites.append(site._replace(reads="feed") if is_feed else site)
    if config.lacks_angles:
        loads = tuple(_unread(loads, [site for site in sites if site.meter not in unheard], config))
    return Siting(circuit, loads, tuple(sites), rephased)


def _without_angles(site: Site, meter: Bus, circuit: Circuit, load: Load | None) -> Site:
    """Return where a smart meter or SCADA point stands, and what it reads.

    A one-phase meter is first put on the phase of its load on record. The readings may move it later.
    """
    assert meter.quantities
    present, reads = circuit.buses[site.bus].phases, "injection" if meter.has_current else "nothing"
    site = site._replace(labels=site.phases, reads=cast(Reads, reads), is_customer=load is not None)
    if not (meter.stated_phases and meter.quantities.is_one_phase):
        return site
    phases = "".join(phase for phase in (load.phases if load else site.phases) if phase in present) or present
    if load and len(phases) > 1:
        # Its power is on several phases. On two, its voltage is not to neutral either.
        return site._replace(phases=phases[0] * (len(phases) == 3), labels=meter.phases, reads="nothing")
    return site._replace(phases=phases[0], labels=meter.phases)


def _unread(loads: Iterable[Load], sites: Sequence[Site], config: Config) -> Iterator[Load]:
    """Yield the loads that no customer's meter reads, and a share of those that one reads only in part."""
    meters = (config.buses[site.meter] for site in sites if site.reads == "injection" and site.phases)
    read = {meter.load: meter.quantities for meter in meters if isinstance(meter, Customer)}
    for load in loads:
        if not (quantities := read.get(load.name)):
            yield load
        elif quantities.has_long_gaps or not (
            quantities.is_complete or (quantities.reactive and config.feeder.phases == 1)
        ):
            yield load._replace(power=_UNREAD_SHARE * load.power)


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
