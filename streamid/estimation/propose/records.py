"""Proposes the circuit that the utility has on record, with the meters placed in it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.averaging.samples import VOLTAGE
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.directions import power, reversals, with_current_directions
from streamid.estimation.prepare.history import Epoch, History
from streamid.estimation.prepare.intervals import unlike_voltages
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.customers.placing import Placed, placed_customers
from streamid.estimation.propose.proposal import OnRecord, Proposal, ProposedEpoch, Provenance
from streamid.estimation.propose.skeleton_circuit import SkeletonCircuit
from streamid.estimation.propose.unmetered_laterals import laterals_on_other_phases
from streamid.metering.siting import Siting, on_record

_MIN_SAMPLES = 30
"""With fewer samples than this, the circuit is not fitted."""


class RecordsProposer:
    def __init__(self, history: History, config: Config, placed: Placed | None = None) -> None:
        """`placed` gives the meters' places, if those have been found already."""
        self._history, self._config, self._placed = history, config, placed

    def proposals(self) -> Iterator[Proposal]:
        """Yield the circuit with unmetered load only where it is on record, and then with some anywhere."""
        history, config, readings = self._history, self._config, Readings.of_epoch(self._history.anchor)
        siting, signs, differences, doubts, unfit = self._placed or placed_on_record(
            readings, history, config
        )
        history = replace(history, unfit_voltages=history.unfit_voltages | unfit)
        findings: tuple[Reason | Note, ...] = *_phases_not_on_record(siting, config), *doubts
        name = "customers" if config.records.is_drawn else "records"
        for proposal in sited_proposals(name, siting, signs, findings, readings, history, config):
            assert proposal.records
            yield replace(proposal, records=proposal.records._replace(customers=differences))


def placed_on_record(readings: Readings, history: History, config: Config) -> Placed:
    """Place each meter in the utility's model, and correct that from the readings.

    The corrections are reversed currents, and customers on another phase or transformer than recorded.
    """
    unheard = set(np.flatnonzero(~readings.heard).tolist())
    siting, signs = with_current_directions(on_record(config, unheard), readings)
    return placed_customers(siting, signs, readings, config, unlike_voltages(history, config))


def sited_proposals(
    proposer: str,
    siting: Siting,
    signs: Floats,
    findings: tuple[Reason | Note, ...],
    anchor: Readings,
    history: History,
    config: Config,
) -> Iterator[Proposal]:
    """Yield the proposals for a circuit in which the meters have been placed.

    `signs` [PMUs, phases] correct the polarity of the currents. `findings` are what the proposer has noticed.
    """
    assert history.adjustments
    is_heard = np.any([Readings.heard_in(epoch, len(config.buses)) for epoch in history.epochs], axis=0)
    sites = [site for site in siting.sites if is_heard[site.meter] and site.phases]
    skeleton = siting.skeleton(history.switched.union(*(epoch.switched for epoch in history.epochs)))
    is_on_record, largest = bool(config.records.baseline), float(power(anchor).max()) or 1.0
    is_guessed = config.records.is_drawn or not is_on_record
    circuit = SkeletonCircuit(skeleton, sites, largest, is_on_record)
    # With no records, the unmetered loads take up whatever the lines' charging adds.
    with_shunts = config.prior.structure == "symmetric" and is_on_record
    parts = circuit.parts(with_shunts=with_shunts)
    loaded = (Nodes.of(epoch.held_samples(), config).loaded for epoch in history.epochs)
    phases = {site.meter: site.phases for site in sites}
    notes = reversals(signs, [phases.get(k, "") for k in range(len(signs))], config)
    unsure = (
        circuit.part_of.get(skeleton.chain_of[k], -1) for k in history.switched - history.surely_switched
    )
    proposal = Proposal(
        buses=skeleton.circuit.buses,
        parts=parts,
        sources=circuit.sources,
        metering=circuit.metering(
            config, signs, ~np.any([*loaded], axis=0), history.adjustments.own_clocks, with_shunts=with_shunts
        ),
        epochs=tuple(
            ProposedEpoch(
                epoch.with_gaps or epoch.source,
                circuit.service(epoch.switched, len(parts)),
                _blind(epoch, history, len(config.buses)),
            )
            for epoch in history.epochs
        ),
        service=circuit.service(history.switched, len(parts)),
        provenance=Provenance(proposer, _MIN_SAMPLES, (*findings, *notes), has_sections=True),
        records=OnRecord(
            skeleton.whole,
            unsure=frozenset(unsure),
            rephased=siting.rephased,
            unmetered_laterals=()
            if config.lacks_angles
            else (*laterals_on_other_phases(siting, anchor, signs),),
        )
        if is_on_record
        else None,
        loads=circuit.loads(anywhere=True),
        loads_are_placed=not is_guessed,
        junctions_are_guessed=is_guessed,
    )
    is_all_read = config.lacks_angles and not any(load.power for load in siting.loads)
    if (
        not is_guessed
        and (circuit.sees_all_current or is_all_read)
        and (loads := circuit.loads(anywhere=False)) != proposal.loads
    ):
        yield replace(proposal, loads=loads)
    yield proposal


def _blind(epoch: Epoch, history: History, meters: int) -> Flags | None:
    """Return [2, PMUs] the voltages and the currents that the fit of this epoch leaves out."""
    if not history.unfit_voltages:
        return epoch.blind
    blind = np.zeros((2, meters), dtype=np.bool_) if epoch.blind is None else epoch.blind.copy()
    blind[VOLTAGE, [*history.unfit_voltages]] = True
    return blind


def _phases_not_on_record(siting: Siting, config: Config) -> Iterator[Reason]:
    pairs = zip(siting.sites, config.buses, strict=True)
    if names := [
        pmu.name
        for site, pmu in pairs
        if config.feeder.phases == 3 and len(site.phases) < len(pmu.phases) and not site.is_between_lines
    ]:
        yield Code.MODEL_MISMATCH.because(
            f"Meter {listing(names)} reads a phase that the records do not have at its bus. That phase is "
            "left out. Correct the records, or the meter's `phases`."
        )
