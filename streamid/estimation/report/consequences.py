"""Says what the differences from the records do to the fault currents and to the voltages under load."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Element, Line
from streamid.circuit.studies import Study, Supply
from streamid.config.baseline import Baseline
from streamid.estimate import Consequence, Difference, Levels
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.report.corrected import corrected_elements, key_on_record
from streamid.metering.laterals import buses_of_lateral, on_other_phases


def consequences(
    evidence: Evidence, differences: Sequence[Difference], wrong: Collection[int]
) -> tuple[Consequence, ...]:
    """Return those at each meter, and where each moves most. `wrong` holds the parts that differ."""
    baseline, is_balanced = evidence.config.records.baseline, evidence.config.feeder.phases == 1
    if not (baseline and differences and baseline.circuit.sources):
        return ()
    on_record = baseline.circuit.as_one_conductor() if is_balanced else baseline.circuit
    measured = _as_measured(evidence, wrong, baseline)
    moved = {each.to_bus: each.phases for each in differences if each.phases and each.confirmed}
    try:
        before = _Studied(on_record, baseline, {}, is_balanced=is_balanced)
        after = _Studied(measured, baseline, moved, is_balanced=is_balanced)
    except (RuntimeError, np.linalg.LinAlgError):  # the circuit resonates
        return ()
    places = evidence.proposal.metered_buses
    metered = [evidence.proposal.buses[bus].name for bus in places]
    if not evidence.proposal.provenance.has_sections:
        metered = [_records(evidence).buses[bus].name for bus in places]
    # A fault current moves most where a wrong section ends, since the right lines beyond dilute the error.
    ends = [bus for difference in differences for bus in (difference.from_bus, difference.to_bus)]
    shared = before.volts.keys() & after.volts.keys()
    most_in_voltage = sorted(
        shared, key=lambda bus: (-round(abs(after.volts[bus] - before.volts[bus]), 6), bus)
    )[:1]
    found = {
        bus: Consequence(bus=bus, recorded=before.levels(bus), measured=after.levels(bus))
        for bus in dict.fromkeys([*metered, *ends, *most_in_voltage])
        if bus in before.numbers
    }

    def moved_most(amperes: Callable[[Levels], float | None]) -> str:
        pairs = ((bus, amperes(each.recorded), amperes(each.measured)) for bus, each in found.items())
        return max(
            ((abs(np.log(new / old)), bus) for bus, old, new in pairs if old and new), default=(0, "")
        )[1]

    most = (
        moved_most(lambda levels: levels.three_phase_fault_a),
        moved_most(lambda levels: levels.earth_fault_a),
    )
    return tuple(found[bus] for bus in dict.fromkeys([*metered, *most, *most_in_voltage]) if bus in found)


class _Studied:
    """The studies of one circuit, with the records' supplies and loads, by the names of the buses."""

    def __init__(
        self, circuit: Circuit, baseline: Baseline, laterals: Mapping[str, str], *, is_balanced: bool
    ) -> None:
        """`laterals` gives the true phase of some one-phase laterals, by the name of their first bus."""
        self.numbers = {bus.name: k for k, bus in enumerate(circuit.buses)}
        here, recorded = [self.numbers[bus.name] for bus in baseline.circuit.buses], baseline.circuit
        stated = {supply.bus: supply for supply in baseline.supplies}
        supplies = (stated.get(bus) or Supply(bus, recorded.buses[bus].volts) for bus in recorded.sources)
        loads, moved = tuple(load._replace(bus=here[load.bus]) for load in baseline.loads), dict[int, str]()
        for name, phase in laterals.items():
            first = circuit.upstream_step.get(self.numbers.get(name, -1))
            if first and len(phase) == len(circuit.elements[first.element].phases) == 1:
                moved |= dict.fromkeys(buses_of_lateral(circuit, first), phase)
        circuit, loads = on_other_phases(circuit, loads, moved)
        self._study = Study(
            circuit, [supply._replace(bus=here[supply.bus]) for supply in supplies], is_balanced=is_balanced
        )
        volts = self._study.lowest_voltages(loads) if loads else {}
        named = ((circuit.buses[bus].name, size) for bus, size in volts.items())
        self.volts = {bus: size / baseline.base_factors.get(bus, 1.0) for bus, size in named}

    def levels(self, bus: str) -> Levels:
        three_phase, earth = self._study.faults(self.numbers[bus])
        return Levels(three_phase_fault_a=three_phase, earth_fault_a=earth, voltage_pu=self.volts.get(bus))


def _records(evidence: Evidence) -> Circuit:
    assert evidence.proposal.records
    return evidence.proposal.records.circuit


def _as_measured(evidence: Evidence, wrong: Collection[int], baseline: Baseline) -> Circuit:
    """Return the circuit on record with its differences corrected. Its regulators keep their taps."""
    records, circuit = evidence.proposal.records, _records(evidence)
    assert records
    absent = [line.section for pair, line in records.lines.items() if pair not in evidence.model.between]
    absent += [evidence.proposal.parts[part].section for part in wrong]
    removed = {key_on_record(member.element) for section in absent if section for member in section.members}
    elements: list[Element] = [
        element
        for element in circuit.elements
        if not (isinstance(element, Line) and key_on_record(element) in removed)
    ]
    for element, _, member in (each for part in wrong for each in corrected_elements(evidence, part)):
        if member and member.element.kind == "regulator" and element.phases == member.element.phases:
            taps = member.element.values[len(element.modes) :]
            elements.append(replace(member.element, values=np.r_[element.modes, taps], closed=element.closed))
        else:
            elements.append(element)
    # The estimator may have referred the circuit to one voltage, and the meters may show further phases.
    volts, phases = (
        {bus.name: bus.volts for bus in baseline.circuit.buses},
        [{*b.phases} for b in circuit.buses],
    )
    for each in elements:
        for bus in each.ends:
            phases[bus] |= {*each.phases_at(bus)}
    buses = tuple(bus._replace(phases="".join(sorted(phases[k]))) for k, bus in enumerate(circuit.buses))
    factors = np.array([volts.get(bus.name, 0) / bus.volts if bus.volts else 0 for bus in buses])
    measured = Circuit(buses, tuple(elements), circuit.sources)
    return measured if np.isin(factors, (0, 1)).all() else measured.referred(np.where(factors, factors, 1))
