"""Proposes the circuits that the search on Y finds.

It is for a feeder with a meter at about every bus, and with all phases at each.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamid.arrays import Device
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import Pair
from streamid.circuit.modes import ZERO
from streamid.compute.heap import trim
from streamid.config.schema import Config
from streamid.errors import lines_named
from streamid.estimate import Note, Reason
from streamid.estimation.check.determined import idle_spurs
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.check.verdict import STATES_DIFFER, UNSETTLED, Code
from streamid.estimation.paper.methods import check_support
from streamid.estimation.prepare.history import History
from streamid.estimation.propose.parts import Group
from streamid.estimation.propose.proposal import OnRecord, Proposal, ProposedEpoch, Provenance, UnmeteredLoad
from streamid.estimation.propose.recorded import pair_of, placed
from streamid.estimation.propose.search.anchoring import search
from streamid.estimation.propose.search.circuits import Sketch, circuits
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.topology import samples_needed
from streamid.metering.meters import Metering, PlacedMeter
from streamid.metering.transformers import LOOSE_CLASS

_NO_ZERO_SEQUENCE = Note(
    code="no_zero_sequence",
    subject="admittance_zero",
    message="No current of the zero sequence has flowed, so its impedances and the phase matrix are unknown.",
)
_UNSEEN_LOAD_SHARE = 1e-3
"""The size of the unmetered load at a bus where the search has seen none, over the size where it has."""


class SearchProposer:
    def __init__(self, history: History, config: Config, device: Device, start: Network | None) -> None:
        """Run the search. Raise InputError if the configured method cannot use the data."""
        self._history, self._config = history, config
        measurements = Measurements(history.anchor.source, config, device, history.adjustments)
        check_support(measurements, config)
        trim(nodes := len(config.buses) * config.feeder.phases)
        self.topology = search(measurements, history, config, start)
        trim(nodes)
        self._measurements, baseline = self.topology.measurements, config.records.baseline
        is_one_level = measurements.adjustments.is_one_level
        self._records = (
            placed(baseline, config.bus_names, config.feeder.phases, one_level=is_one_level)
            if baseline
            else None
        )

    def proposals(self) -> Iterator[Proposal]:
        sketches = circuits(self.topology, self._records, self._config)
        if self._measurements.rounded or self._measurements.levels.samples < samples_needed(
            self._measurements
        ):
            sketches = iter(list(sketches)[-1:])
        return map(self._proposal, sketches)

    def _proposal(self, sketch: Sketch) -> Proposal:
        topology, measurements, records = self.topology, self._measurements, self._records
        history, union = self._history, topology.union
        # The fit gets the samples as they came, since it models the temperature itself. The search has taken
        # the temperature out of a copy only.
        epochs = (
            ProposedEpoch(
                epoch.with_gaps or epoch.source, sketch.service(union.service(epoch.switches)), epoch.blind
            )
            for epoch in (history.anchor, *topology.epochs)
        )
        return Proposal(
            buses=sketch.buses,
            parts=sketch.parts,
            sources=tuple(measurements.sources.tolist()),
            metering=self._metering,
            epochs=tuple(epochs),
            service=sketch.service(union.service(topology.present)),
            provenance=self._provenance(sketch),
            records=OnRecord(records.circuit, records.lines(sketch.clusters)) if records else None,
            loads=tuple(self._loads(sketch)),
            likely_spreads=self._likely_classes,
            is_white=not (measurements.drifts or any(epoch.with_gaps for epoch in history.epochs)),
        )

    def _provenance(self, sketch: Sketch) -> Provenance:
        solution, measurements = self.topology.found.solution, self._measurements
        network = solution.point.network
        found = dict(
            zip(
                map(tuple, network.ends[network.lines].tolist()),
                solution.standing.certainty.tolist(),
                strict=True,
            )
        )
        return Provenance(
            proposer="search",
            samples_needed=samples_needed(measurements),
            findings=tuple(self._findings(sketch)),
            certainty={pair: found.get(pair, 1.0) for pair in self._searched_lines(sketch)},
            line_penalty=solution.point.posterior.prior.penalty,
            other_sequences=tuple(measurements.other_sequences),
            saw_one_sequence=True,
            near_unmetered_load=tuple(self._config.bus_names[bus] for bus in self._near_unmetered_load),
        )

    def _findings(self, sketch: Sketch) -> Iterator[Reason | Note]:
        """Yield the search's doubts and notes. Lines that the records have replaced raise no doubt."""
        topology, solution = self.topology, self.topology.found.solution
        if topology.present != self._history.present:
            yield STATES_DIFFER
        if self._config.feeder.phases == 3 and ZERO not in self._measurements.other_sequences:
            yield _NO_ZERO_SEQUENCE
        if not self._searched_lines(sketch):
            return
        if not solution.is_converged:
            yield UNSETTLED
        network = solution.point.network
        # The two ends of an idle spur have the same voltage, so a line fits equally well at either end, and
        # the choice makes no difference.
        alike = {bus for pair in self._idle_spurs(sketch) for bus in pair}
        doubtful = [
            (a, b)
            for a, b in network.ends[network.lines[solution.standing.lead < CERTAIN]].tolist()
            if alike.isdisjoint((a, b))
            and not any(cluster.meters.issuperset((a, b)) for cluster in sketch.clusters)
        ]
        if doubtful:
            named = lines_named(doubtful, self._config.bus_names)
            yield Code.TOPOLOGY_UNCERTAIN.because(
                f"Another topology fits nearly as well without {named}. Wait for more data."
            )

    @staticmethod
    def _searched_lines(sketch: Sketch) -> list[Pair]:
        parts = zip(sketch.parts, sketch.branches, strict=True)
        return [pair_of(part.element) for part, branch in parts if branch is not None and not part.is_shunt]

    def _idle_spurs(self, sketch: Sketch) -> set[Pair]:
        lines = {pair_of(part.element) for part in sketch.parts if not part.is_shunt}
        return idle_spurs(lines, set(np.flatnonzero(self._measurements.levels.idle).tolist()))

    @cached_property
    def _near_unmetered_load(self) -> list[int]:
        return list(self._measurements.near_unmetered_load(self.topology.found.solution.point).tolist())

    def _loads(self, sketch: Sketch) -> Iterator[UnmeteredLoad]:
        """Yield the places where load without a meter may be connected, if the search has found any.

        A load between meters acts like a share of that load at each of the meters.
        """
        if not self._measurements.unmetered:
            return
        levels = self._measurements.levels
        junctions = [bus for cluster in sketch.clusters for bus in cluster.junctions]
        size = levels.nominal_volts * levels.rms_current.max() / len(self._config.buses)
        for bus in (*range(len(self._config.buses)), *junctions):
            share = 1 if bus in self._near_unmetered_load or bus in junctions else _UNSEEN_LOAD_SHARE
            yield from (UnmeteredLoad(bus, phase, share * size) for phase in sketch.buses[bus].phases)

    @cached_property
    def _metering(self) -> Metering:
        """The meters, with the search's gains and noise as a start. Ideal transformers get no gain."""
        measurements, point = self._measurements, self.topology.point
        adjustments, labels = measurements.adjustments, list(measurements.labels or [0])
        classes = measurements.stated.transformer_class
        if self._likely_classes:
            has_gain = point.posterior.prior.gains.classes > 0
            classes = np.where(has_gain, np.where(classes > 0, classes, np.nan), 0.0)
        factors = np.empty((2, len(labels), classes.shape[1]), dtype=np.complex128)
        factors[VOLTAGE], factors[CURRENT] = adjustments.referral, 1 / adjustments.referral.conj()
        gains = np.ones_like(factors) / (
            1 if point.network.calibration is None else point.network.calibration[:, None]
        )
        gains /= measurements.phase_gains.factors[labels].swapaxes(0, 1) if measurements.phase_gains else 1
        sensors = replace(
            measurements.channels,
            transformer_class=np.where(adjustments.loose, LOOSE_CLASS, classes),
            rating=measurements.levels.rating,
        )
        meters = (
            PlacedMeter(k, k, "abc"[: len(labels)], "supply" if k in measurements.sources else "injection")
            for k in range(classes.shape[1])
        )
        is_calibrated = not adjustments.inexact.any()
        return Metering(
            tuple(meters), sensors, factors, adjustments.own_clocks, tuple(labels), gains, is_calibrated
        )

    @cached_property
    def _likely_classes(self) -> dict[Group, float]:
        """The accuracy classes that the search has assumed for the instrument transformers of unstated class.

        There are none if the search's gains may have stood in for a ratio, a clock or unmetered load.
        """
        measurements = self._measurements
        if measurements.adjustments.inexact.any() or measurements.unmetered:
            return {}
        classes = self.topology.point.posterior.prior.gains.classes * np.sqrt(self._config.feeder.phases)
        unstated = np.where(measurements.stated.transformer_class > 0, 0, classes).max(axis=1)
        return dict(zip((Group.VOLTAGE_CLASS, Group.CURRENT_CLASS), unstated.tolist(), strict=True))
