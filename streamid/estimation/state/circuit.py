"""The circuit whose state is estimated: the fitted circuit, with what the records have in and around it.

The fit leaves out what its meters cannot see, and adds up the lines between them. Here each fitted part is
split into its elements on record again, and the unmetered branches and the grid upstream are put back as on
record.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.averaging.samples import CURRENT
from streamid.circuit.circuit import Bus, Step
from streamid.circuit.elements import Element, Line, Shunt
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.facts import sigmas_of_record
from streamid.estimation.fit.noise import LOAD_ANGLE
from streamid.estimation.propose.parts import fixed_part
from streamid.estimation.propose.proposal import Proposal, UnmeteredLoad
from streamid.estimation.report.corrected import corrected_elements
from streamid.metering.meters import Metering

_SHUNT_TOLERANCE = 0.2
"""The relative standard deviation of a shunt on record."""
_ALWAYS = -1


class _Piece(NamedTuple):
    element: Element
    sigma: Floats
    """[phases, phases] The standard deviation of each entry of its impedance, or of a shunt's admittance."""
    part: int = _ALWAYS
    """The fitted part that it is switched with."""


@dataclass(frozen=True, eq=False)
class StateCircuit:
    """A circuit with its uncertainties, its meters and its unmetered loads."""

    proposal: Proposal
    """Its parts have fixed values, and it has no epochs."""
    sigmas: tuple[Floats, ...]
    """For each part, the standard deviations [phases, phases] of its matrix."""
    fitted_parts: Integers
    """[parts] The part of the fitted circuit that each part is switched with, or −1."""
    powers: Complexes
    """[loads] The volt-amperes of each unmetered load on record, or 0 for a load that may be anything."""
    names: Mapping[int, str]
    """The names of the buses that are reported."""
    ratings: Mapping[str, float]
    """By the elements' names: a line's amperes, or the volt-amperes of one phase of a transformer."""
    bases: Mapping[int, float]
    """The volts of one per unit, for the buses that are on record."""

    def service(self, of_fitted_parts: Floats) -> Floats:
        """Return [parts] the weight of each part, from the weights of the fitted circuit's parts."""
        return np.asarray(np.r_[of_fitted_parts, 1.0][self.fitted_parts])

    @classmethod
    def of(cls, evidence: Evidence) -> "StateCircuit":
        return _Builder(evidence).circuit()


class _Builder:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._fitted = evidence, evidence.proposal
        self._records = records = self._fitted.records.circuit if self._fitted.records else None
        self._is_skeleton = bool(records) and self._fitted.provenance.has_sections
        buses = list(records.buses if records else self._fitted.buses)
        self._numbers = {bus.name: k for k, bus in enumerate(buses)}
        self._place = [
            self._numbers[bus.name] if self._is_skeleton else k for k, bus in enumerate(self._fitted.buses)
        ]
        """The number here of each bus of the fitted circuit."""
        for place, bus in zip(self._place, self._fitted.buses, strict=True):
            buses[place] = bus._replace(name=buses[place].name)
        self._buses: tuple[Bus, ...] = tuple(buses)
        self._sources = [self._place[bus] for bus in self._fitted.sources]

    def circuit(self) -> StateCircuit:
        pieces = list(self._fitted_branches())
        added, feed = self._branches_on_record({bus for piece in pieces for bus in piece.element.ends})
        if feed:
            feed = feed._replace(element=len(pieces) + feed.element)
        pieces += added
        reached = {bus for piece in pieces for bus in piece.element.ends}
        pieces += [*self._fitted_shunts(), *self._shunts_on_record(reached)]
        metering = self._metering(pieces, feed)
        loads = [*self._fitted_loads(), *self._loads_on_record(reached, metering)]
        parts = (replace(fixed_part(p.element), has_taps=p.element.has_ratio) for p in pieces)
        proposal = replace(
            self._fitted,
            buses=self._buses,
            parts=tuple(parts),
            sources=tuple(self._sources),
            metering=metering,
            epochs=(),
            service=np.ones(len(pieces)),
            loads=tuple(load for load, _ in loads),
        )
        names = self._fitted.site_names(self._evidence.config)
        baseline = self._evidence.config.records.baseline
        return StateCircuit(
            proposal,
            tuple(piece.sigma for piece in pieces),
            np.array([piece.part for piece in pieces]),
            np.array([power for _, power in loads], dtype=np.complex128),
            {bus: self._buses[bus].name for bus in sorted(reached)} if self._records else names,
            baseline.ratings if baseline else {},
            {
                k: bus.volts * baseline.base_factors.get(bus.name, 1.0)
                for k, bus in enumerate(self._records.buses)
                if bus.volts
            }
            if baseline and self._records
            else {},
        )

    def _fitted_branches(self) -> Iterator[_Piece]:
        model = self._evidence.model
        for part in model.circuit.branches:
            for element, sigma, _ in corrected_elements(self._evidence, part):
                entries = np.hypot(*sigma[1:].T).reshape(element.matrix.shape)
                by_warmth = model.swing * element.warms * element.matrix.real
                yield _Piece(replace(element, closed=True), np.hypot(entries, by_warmth), part)

    def _branches_on_record(self, fitted: set[int]) -> tuple[list[_Piece], Step | None]:
        """Return the closed branches outside the fitted circuit, and the step by which they feed its source.

        A group of them that joins two fitted buses is left out, since fitted lines stand for it. So is the
        grid upstream of several sources, whose shares the records could not give.
        """
        if not (records := self._records):
            return [], None
        tolerance, seen, kept, feed = (
            self._evidence.fit.vetted.tolerance.length,
            set(fitted),
            list[int](),
            None,
        )
        for first in (step for bus in sorted(fitted) for step in records.neighbours[bus]):
            if first.far in seen:
                continue
            group = {first.far, *(step.far for step in records.walk([first.far], fitted))}
            seen |= group
            steps = [step for bus in group - fitted for step in records.neighbours[bus]]
            upstream = [bus for bus in records.sources if bus in group - fitted]
            if len(group & fitted) > 1 or (upstream and (feed or self._sources != [first.near])):
                continue
            elements = sorted({step.element for step in steps})
            if upstream:
                feed, self._sources = (
                    first._replace(element=len(kept) + elements.index(first.element)),
                    upstream[:1],
                )
            kept += elements
        branches = (records.branches[k] for k in kept)
        return [
            _Piece(line, np.hypot(*sigmas_of_record(line.matrix, tolerance).T).T) for line in branches
        ], feed

    def _fitted_shunts(self) -> Iterator[_Piece]:
        """Yield the fitted shunts. Beside a shunt that is kept from the records, they hold its correction."""
        model = self._evidence.model
        for k, (part, shunt) in enumerate(zip(self._fitted.parts, model.circuit.elements, strict=True)):
            if part.is_shunt and len(part.sigma):
                values = shunt.values - part.element.values * self._is_skeleton
                sigma = np.eye(len(shunt.phases)) * model.sigma(k).max()
                yield _Piece(
                    replace(shunt, ends=(self._place[shunt.ends[0]],), values=values, closed=True), sigma, k
                )

    def _shunts_on_record(self, buses: set[int]) -> Iterator[_Piece]:
        """Yield the shunts on record at these buses, with those on the same phases of a bus added up."""
        totals: dict[tuple[int, str], Complexes] = defaultdict(lambda: np.zeros(1, dtype=np.complex128))
        for shunt in self._records.elements if self._records and self._is_skeleton else ():
            if not isinstance(shunt, Line) and shunt.closed and shunt.ends[0] in buses and shunt.values.any():
                totals[shunt.ends[0], shunt.phases] = totals[shunt.ends[0], shunt.phases] + shunt.values
        for (bus, phases), values in totals.items():
            shunt = Shunt(ends=(bus,), phases=phases, values=values)
            yield _Piece(shunt, _SHUNT_TOLERANCE * np.abs(shunt.matrix))

    def _metering(self, pieces: list[_Piece], feed: Step | None) -> Metering:
        """Return the fit's meters at their places here. `feed` leads upstream from the fitted source."""
        metering, meters = self._fitted.metering, []
        factors, of_part = metering.factors.copy(), defaultdict(list)
        for k, piece in enumerate(pieces):
            of_part[piece.part].append(k)
        for meter in metering.meters:
            bus = self._place[meter.bus]
            elements = [k for part, _ in meter.ends for k in of_part[part]]
            if feed and bus == feed.near and meter.reads == "supply":
                meter, elements = meter._replace(reads="flow"), [feed.element]
                factors[CURRENT, :, meter.pmu] *= -1
            ends = ((k, pieces[k].element.ends.index(bus)) for k in elements if bus in pieces[k].element.ends)
            meters.append(meter._replace(bus=bus, ends=tuple(ends)))
        return replace(metering, meters=tuple(meters), factors=factors)

    def _fitted_loads(self) -> Iterator[tuple[UnmeteredLoad, complex]]:
        """Yield the fit's unmetered loads with their powers, unless the records give them in detail."""
        for load in self._fitted.loads:
            if load.is_free or not self._is_skeleton:
                power = 0j if load.is_free or self._records else load.size / LOAD_ANGLE
                element = None if self._records else load.element
                yield load._replace(bus=self._place[load.bus], element=element), complex(power)

    def _loads_on_record(
        self, buses: set[int], metering: Metering
    ) -> Iterator[tuple[UnmeteredLoad, complex]]:
        """Yield the loads on record that no meter reads. There are none if the fit has needed none."""
        baseline = self._evidence.config.records.baseline
        if not (baseline and self._records):
            return
        has_unmetered_load = any(not load.is_free for load in self._fitted.loads)
        fitted = {self._place[bus] for part in self._fitted.parts for bus in part.element.ends}
        read = {
            (m.bus, phase)
            for m in metering.meters
            if m.reads in ("injection", "supply")
            for phase in m.phases
        }
        upstream = {
            self._sources[0],
            *(step.far for step in self._records.walk(self._sources[:1], fitted)),
        } - fitted
        powers: dict[tuple[int, str], complex] = defaultdict(complex)
        for load in baseline.loads:
            bus = self._numbers.get(baseline.circuit.buses[load.bus].name, -1)
            if bus in buses and (has_unmetered_load or (bus in upstream and self._sources[0] not in fitted)):
                phases = [phase for phase in load.phases if phase in self._buses[bus].phases]
                for phase in phases:
                    powers[bus, phase] += load.power / max(len(phases), len(load.phases))
        for (bus, phase), power in powers.items():
            if power and (bus, phase) not in read:
                yield UnmeteredLoad(bus, phase, abs(power)), power
