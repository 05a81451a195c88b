"""Turns a sparsely metered circuit into a circuit to be fitted, whose size depends on the meters alone.

Lines in series between meters and junctions become one element, a chain. The grid upstream of the first meter
is cut off, since the voltage there is an unknown of every sample anyway. The loads that no meter reads keep
their sizes on record, and a little load is added everywhere, because records miss loads and misplace them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import CURRENT
from streamid.circuit.elements import THREE_PHASES, Regulator, Shunt
from streamid.circuit.modes import as_modes, transposed
from streamid.circuit.sections import Section
from streamid.circuit.skeleton import Lump, Skeleton
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.propose.parts import (
    CHARGING,
    DEVICE_SHARE,
    MIN_CAPACITOR_SHARE,
    Part,
    as_service_transformer,
    charging_part,
    fixed_part,
    possible_shunt,
    recorded_part,
    series_part,
    with_any_length,
)
from streamid.estimation.propose.proposal import Proposal, Provenance, UnmeteredLoad
from streamid.metering.meters import Metering, PlacedMeter
from streamid.metering.siting import Site

_NEARBY_SHARE, _ANYWHERE_SHARE = 0.1, 1e-3
"""The share of a load that may be elsewhere on the lines beside it, and anywhere at all."""
_SHARE_OF_LONGEST_LINE = 0.5
_SHARE_OF_MEDIAN_LINE = 0.01
"""A switch or regulator may have this share of the median line's impedance, whatever its record says."""


@dataclass(frozen=True, eq=False)
class SkeletonCircuit:
    """Builds the parts, the metering and the unmetered loads of a proposal from a circuit's skeleton."""

    skeleton: Skeleton
    sites: Sequence[Site]
    power: float
    """Volt-amperes in one phase: the largest that any meter reads, or else the load on record."""
    is_on_record: bool
    """False if the circuit is itself a guess, from the meters' data."""

    @cached_property
    def _trimmed(self) -> tuple[int, set[int]]:
        """The bus that sets the voltage, and the chains upstream of that bus, which are cut off."""
        circuit, metered = self.skeleton.circuit, {self.skeleton.numbers[site.bus] for site in self.sites}
        bus, upstream = min(circuit.sources, key=lambda source: source not in metered), set[int]()
        while bus not in metered:
            onward = [k for k, line in circuit.branches.items() if bus in line.ends and k not in upstream]
            if len(onward) != 1 or not (line := circuit.branches[onward[0]]).closed:
                break
            bus, upstream = line.ends[line.ends[0] == bus], upstream | {*onward}
        return bus, upstream

    @cached_property
    def chains(self) -> list[int]:
        """The chains that are fitted. They are the first parts."""
        return [k for k in range(len(self.skeleton.chains)) if k not in self._trimmed[1]]

    @cached_property
    def sources(self) -> tuple[int, ...]:
        others = (bus for bus in self.skeleton.circuit.sources if bus in self._buses)
        return tuple(dict.fromkeys([self._trimmed[0], *others]))

    @cached_property
    def _buses(self) -> set[int]:
        elements = self.skeleton.circuit.elements
        return {self._trimmed[0], *(bus for k in self.chains for bus in elements[k].ends)}

    @cached_property
    def part_of(self) -> dict[int, int]:
        return {chain: part for part, chain in enumerate(self.chains)}

    @cached_property
    def meters(self) -> tuple[tuple[PlacedMeter, int], ...]:
        """The placed meters, each with the sign by which its current must be multiplied."""
        return tuple(self._placed(site) for site in self.sites)

    def service(self, switched: frozenset[int], parts: int) -> Floats:
        """Return [parts] 1 for each part that is in service, and 0 for each that is open.

        `switched` are the elements of the whole circuit whose state differs from the records.
        """
        elements = self.skeleton.switched(switched).circuit.elements
        return np.array([float(elements[k].closed) for k in self.chains] + [1.0] * (parts - len(self.chains)))

    def metering(
        self, config: Config, signs: Floats, idle: Flags, own_clocks: Flags, *, with_shunts: bool
    ) -> Metering:
        """Return the meters as they are placed in this circuit.

        `signs` [PMUs, phases] correct the polarity of the currents. `idle` [PMUs, phases] is true where no
        current flows.
        """
        factors, meters = np.ones((2, *signs.T.shape), dtype=np.complex128), []
        charging = count(len(self.chains))
        for meter, sign in self.meters:
            ends = (*meter.ends, (next(charging), 0)) if with_shunts and meter.reads == "flow" else meter.ends
            factors[CURRENT, :, meter.pmu] = sign * signs[meter.pmu]
            phases = (
                "".join(compress(THREE_PHASES, idle[meter.pmu])) if meter.reads == "injection" else meter.idle
            )
            meter = meter._replace(idle=phases, ends=ends)
            if not (quantities := config.buses[meter.pmu].quantities):
                meters.append(meter)
                continue
            meter = meter._replace(lacks_reactive=not quantities.reactive)
            if meter.reads == "injection":
                meter = meter._replace(idle=meter.phases if idle[meter.pmu].all() else "")
            factors[..., meter.pmu] *= self._angles_with_no_load[meter.bus]
            if quantities.is_line_to_line:
                meters.append(meter._replace(lacks_zero_sequence=len(meter.phases) == 3))
            else:  # the angles between its phases are not measured either, so each has a clock of its own
                factors[..., meter.pmu] *= np.exp(-2j * np.pi / 3 * np.arange(factors.shape[1]))
                labelled = zip(meter.phases, meter.labels, strict=True)
                meters += [meter._replace(phases=phase, labels=label) for phase, label in labelled]
        return Metering(tuple(meters), Channels.of(config), factors, own_clocks)

    @cached_property
    def _angles_with_no_load(self) -> Complexes:
        """[buses] As unit phasors, against the bus that sets the voltage."""
        return np.asarray(np.exp(1j * np.angle(self.skeleton.circuit.no_load_voltages(self.sources[0]))))

    def without_samples(self, config: Config, loads: tuple[UnmeteredLoad, ...]) -> Proposal:
        """Return a proposal with these loads and no shunts, for working out what its meters would read."""
        shape, parts = (len(config.buses), config.feeder.phases), self.parts(with_shunts=False)
        own_clocks = np.array(config.own_clocks)
        metering = self.metering(
            config, np.ones(shape), np.zeros(shape, dtype=np.bool_), own_clocks, with_shunts=False
        )
        service = self.service(frozenset(), len(parts))
        provenance = Provenance("records", 0, has_sections=True)
        buses = self.skeleton.circuit.buses
        return Proposal(
            buses, parts, self.sources, metering, (), service, provenance, loads=loads, loads_are_placed=True
        )

    def parts(self, *, with_shunts: bool) -> tuple[Part, ...]:
        shunts = (*self._charging_at_meters(), *self._shunts()) if with_shunts else ()
        return (*map(self._series_part, self.chains), *shunts)

    def loads(self, *, anywhere: bool) -> tuple[UnmeteredLoad, ...]:
        """Return the unmetered loads. Unless `anywhere` is set, a phase with no load on record gets none."""
        lumps = list(self._unmetered_lumps(anywhere=anywhere))
        loaded = {lump.phase for lump in lumps if lump.power or anywhere}
        loads = (load for load in self.as_loads(lumps) if load.phase in loaded)
        supplied = {meter.bus for meter, _ in self.meters if meter.reads == "supply"}
        source_loads = (
            UnmeteredLoad(bus, phase, self.power, is_free=True)
            for bus in self.sources[1:]
            for phase in self.skeleton.circuit.buses[bus].phases * (bus not in supplied)
        )
        return *loads, *source_loads

    @cached_property
    def lumps(self) -> list[Lump]:
        """The skeleton's lumps of load, except those in the upstream grid that is cut off."""
        return [
            lump
            for lump in self.skeleton.lumps
            if (lump.bus in self._buses if lump.chain is None else lump.chain in self.part_of)
        ]

    def as_loads(self, lumps: Sequence[Lump]) -> Iterator[UnmeteredLoad]:
        """Yield a load for each lump, of the lump's size on record plus a little of the load nearby."""
        circuit, sizes = self.skeleton.circuit, np.abs([lump.power for lump in lumps])
        places = [
            [lump.bus] if lump.chain is None else [*circuit.elements[lump.chain].ends] for lump in lumps
        ]
        nearby = np.zeros((len(circuit.buses), 3))
        for lump, size, buses in zip(lumps, sizes, places, strict=True):
            nearby[buses, THREE_PHASES.index(lump.phase)] += size / len(buses)
        min_size = (_ANYWHERE_SHARE * sizes.sum() or self.power) / max(len(lumps), 1)
        for lump, size, buses in zip(lumps, sizes, places, strict=True):
            added = _NEARBY_SHARE / 3 * nearby[buses, THREE_PHASES.index(lump.phase)].mean() + min_size
            yield UnmeteredLoad(
                lump.bus,
                lump.phase,
                float(size + added),
                self.part_of.get(-1 if lump.chain is None else lump.chain),
                lump.along,
            )

    @property
    def sees_all_current(self) -> bool:
        """Whether the meters' currents must sum to zero if no load is unmetered."""
        reads = [meter.reads for meter, _ in self.meters]
        return "supply" in reads and set(reads) <= {"supply", "injection"}

    def _unmetered_lumps(self, *, anywhere: bool) -> Iterator[Lump]:
        numbers, chains = self.skeleton.numbers, self.skeleton.chains
        read = {
            (numbers[s.bus], phase)
            for s in self.sites
            if s.reads in ("injection", "feed") and not s.is_customer
            for phase in s.phases
        }
        has_hidden_buses = not self.is_on_record or (anywhere and self.sees_all_current)
        for lump in self.lumps:
            if lump.chain is None:
                if not (lump.is_own and (lump.bus, lump.phase) in read):
                    yield lump
            elif has_hidden_buses or len(chains[lump.chain].members) > 1:
                yield lump

    def _placed(self, site: Site) -> tuple[PlacedMeter, int]:
        meter = PlacedMeter(
            site.meter, self.skeleton.numbers[site.bus], site.phases, "nothing", labels=site.labels
        )
        if site.reads in ("nothing", "injection"):
            return meter._replace(reads=site.reads), 1
        if site.reads == "feed" and meter.bus in self.sources:
            return meter._replace(reads="supply"), 1
        ends = [
            (k, end)
            for k, chain in enumerate(self.skeleton.chains)
            for end, (bus, beside) in enumerate((chain.buses[:2], chain.buses[:-3:-1]))
            if bus == site.bus and (beside == site.beside if site.reads == "line" else end == 0)
        ]
        if any(k not in self.part_of for k, _ in ends):
            return meter._replace(reads="supply"), -1
        carried = {phase for k, end in ends for phase in self.skeleton.circuit.elements[k].terminals[end]}
        idle = "".join(phase for phase in site.phases if phase not in carried)
        return meter._replace(
            reads="flow", ends=tuple((self.part_of[k], end) for k, end in ends), idle=idle
        ), 1

    def _series_part(self, chain: int) -> Part:
        line = self.skeleton.circuit.branches[chain]
        if has_taps := isinstance(line, Regulator):
            line = replace(line, values=np.r_[line.modes, np.resize(line.turns, len(line.phases))])
        volts_squared = self.skeleton.circuit.buses[line.ends[1]].volts ** 2
        min_ohms = _SHARE_OF_MEDIAN_LINE * self._usual_ohms * volts_squared
        if not self.is_on_record:
            # A guessed tree may have put most of a section's length into the wrong one of its lines.
            part = series_part(line, min_ohms, has_taps=has_taps, shifts=not has_taps)
            return (
                with_any_length(part, _SHARE_OF_LONGEST_LINE * max(self._line_ohms) * volts_squared)
                if line.warms
                else part
            )
        members = [self.skeleton.whole.branches[k] for k in self.skeleton.chains[chain].members]
        buses = self.skeleton.chains[chain].buses
        section = Section.in_series(replace(line, ends=(buses[0], buses[-1])), members)
        part = recorded_part(line, section, min_ohms, has_taps=has_taps, shifts=not has_taps)
        is_service = line.kind == "transformer" and len(line.phases) == 1 and self._has_smart_meters_by_phase
        return as_service_transformer(part) if is_service else part

    @cached_property
    def _has_smart_meters_by_phase(self) -> bool:
        is_by_phase = any(len(bus.phases) > 1 for bus in self.skeleton.whole.buses)
        return is_by_phase and any(site.labels for site in self.sites)

    @cached_property
    def _usual_ohms(self) -> float:
        return float(np.median(self._line_ohms))

    @cached_property
    def _line_ohms(self) -> list[float]:
        """The impedance of each line, referred to one volt."""
        circuit = self.skeleton.circuit
        sizes = [
            abs(e.ohms) / circuit.buses[e.ends[1]].volts ** 2 for e in circuit.branches.values() if e.warms
        ]
        return sizes or [0.01 / self.power]

    def _charging_at_meters(self) -> Iterator[Part]:
        """Yield a shunt for each line meter, which also reads the charging of its end of the line.

        The records put that charging on the bus.
        """
        circuit, ohms = self.skeleton.circuit, self.skeleton.circuit.ohms_beside()
        for meter in (meter for meter, _ in self.meters if meter.reads == "flow"):
            phases = "".join(phase for phase in meter.phases if phase not in meter.idle) or meter.phases
            recorded = min(
                np.abs(self.skeleton.shunts[meter.bus]).max(),
                MIN_CAPACITOR_SHARE * self.power / circuit.buses[meter.bus].volts ** 2,
            )
            shunt = Shunt(ends=(meter.bus,), phases=phases, values=transposed(0, 0, len(phases)))
            yield charging_part(shunt, recorded + CHARGING * ohms[meter.bus] + 1e-12)

    def _shunts(self) -> Iterator[Part]:
        circuit, ohms = self.skeleton.circuit, self.skeleton.circuit.ohms_beside()
        # The errors of a meter without angles would hide any shunt that is not on record.
        metered = {m.bus for m, _ in self.meters if m.reads in ("injection", "supply") and not m.labels}
        for number in sorted(self._buses):
            bus = circuit.buses[number]
            phases, unit = [*map(THREE_PHASES.index, bus.phases)], self.power / bus.volts**2
            values = as_modes(self.skeleton.shunts[number][np.ix_(phases, phases)])
            shunt, size = Shunt(ends=(number,), phases=bus.phases, values=values), float(np.abs(values).max())
            if size > MIN_CAPACITOR_SHARE * unit or (number in metered and self.is_on_record):
                charging = CHARGING * (ohms[number] + self._usual_ohms * bus.volts**2 / 10)
                yield possible_shunt(shunt, max(DEVICE_SHARE * unit, size), charging)
            elif size:
                yield fixed_part(shunt)
