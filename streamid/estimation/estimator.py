"""A history of samples in, an estimate out.

1. Search the positive sequence for the lines that join the meters.
2. Make circuits of those and of the utility's records, fit them to all phases, and choose one.
3. Widen its error bars for what it leaves unexplained, and by as much as the window's halves disagree.
4. Hold the records of values against it, and add those that stand.
5. Judge it, and write it out. The paper's methods start from it.
"""

from dataclasses import dataclass, replace

from streamid.arrays import CPU, Device
from streamid.circuit.modes import POSITIVE, ZERO
from streamid.config.schema import Config
from streamid.estimate import Note
from streamid.estimation.diagnosis import sensor_findings, verdict
from streamid.estimation.diagnosis.halves import disagreement
from streamid.estimation.diagnosis.hubs import hidden_spurs
from streamid.estimation.diagnosis.misfits import Misfits
from streamid.estimation.diagnosis.outlook import outlook
from streamid.estimation.diagnosis.vetting import Vetted, notes_on_topology, vet
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.fitting.fit import Start
from streamid.estimation.history import Epoch, History
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.readings import Dataset
from streamid.estimation.nodal.network import Network
from streamid.estimation.paper.methods import as_configured, check_support
from streamid.estimation.priors.facts import Facts
from streamid.estimation.priors.recorded import Placed, placed
from streamid.estimation.report.document import Draft, ModelOutcome, document
from streamid.estimation.report.seen import Seen, certainty_of_lines
from streamid.estimation.report.setting import Setting
from streamid.estimation.search.anchoring import Topology, search
from streamid.estimation.search.choice import best_circuit
from streamid.estimation.search.proposals import proposals
from streamid.estimation.solver.budget import limited
from streamid.heap import trim
from streamid.window.rolling import Window

_NO_ZERO_SEQUENCE = Note(
    code="no_zero_sequence",
    subject="admittance_zero",
    message="No current of the zero sequence has flowed, so its impedances and the phase matrix are unknown.",
)


@dataclass(frozen=True)
class NodalOutcome(ModelOutcome):
    topology: Topology

    @property
    def network(self) -> Network:
        """The warm start for the next search."""
        return self.topology.found.solution.point.network


def estimate(
    samples: History | Window,
    config: Config,
    warm_start: Network | None = None,
    device: Device = CPU,
    last_fit: Start | None = None,
    *,
    resumes: bool = False,
) -> NodalOutcome:
    """A window is taken as one clean epoch. It `resumes` where the starts are from a solve that ran out.

    Raises InputError if the method cannot use the data.
    """
    history = History(Epoch(samples.part())) if isinstance(samples, Window) else samples
    measurements = Measurements(history.anchor.source, config, device, history.adjustments)
    check_support(measurements, config)
    with limited(config, resumes=resumes) as budget:
        trim(nodes := len(config.buses) * config.feeder.phases)
        topology = search(measurements, history, config, warm_start)
        trim(nodes)
        records = _records(topology.measurements, config)
        doubt, centred = topology.point.posterior.doubt_of_means, bool(config.estimator.centring)
        data = Dataset(topology.measurements, doubt, centred=centred)
        fitted, misfits = best_circuit(proposals(topology, records, config), topology, data, last_fit)
    trim(nodes)
    service = fitted.proposal.service(topology.union.service(topology.present))
    unaided = Model(fitted, service, max(misfits.widening, disagreement(fitted, data)))

    vetted = Vetted([], [], fitted) if budget.has_run_out else vet(Facts(config), unaided)
    history = replace(history, findings=(*history.findings, *[verdict.CUT_SHORT] * budget.has_run_out))
    draft = _judged(unaided, misfits, vetted, records, topology, history, config)
    draft = as_configured(draft, vetted.trusted, topology, config)
    written = document(draft, Setting.of(topology), history, config)
    return NodalOutcome(written, draft.model, draft.seen.positive, topology)


def _records(measurements: Measurements, config: Config) -> Placed | None:
    if not (baseline := config.records.baseline):
        return None
    return placed(
        baseline, config.bus_names, config.feeder.phases, one_level=measurements.adjustments.is_one_level
    )


def _judged(
    unaided: Model,
    misfits: Misfits,
    vetted: Vetted,
    records: Placed | None,
    topology: Topology,
    history: History,
    config: Config,
) -> Draft:
    model, measurements = (
        replace(unaided, fitted=vetted.fitted.finished()) if vetted.trusted else unaided,
        topology.measurements,
    )
    positive, spurs = model.reduced(POSITIVE), hidden_spurs(unaided, topology)
    unmetered = tuple(
        config.bus_names[bus] for bus in measurements.near_unmetered_load(topology.found.solution.point)
    )
    of_sensors, sensor_notes = sensor_findings.report(topology, model.fitted, config.bus_names)
    of_data = verdict.findings(unaided, misfits, spurs, topology, config)
    is_denied = any(bus.no_load and bus.name in unmetered for bus in config.buses)
    is_in_doubt = bool(of_data) or is_denied or measurements.has_poor_instruments
    lacks_zero = config.feeder.phases == 3 and ZERO not in measurements.other_sequences
    certainty = certainty_of_lines(model, positive.equivalent, topology)
    samples = sum(epoch.levels.samples for epoch in topology.point.posterior.epochs)
    return Draft(
        seen=Seen.of(model, positive, measurements.other_sequences, measurements.labels, certainty),
        model=model,
        unaided=unaided,
        records=records,
        spurs=spurs,
        findings=[
            *verdict.of_voltages(measurements, config),
            *history.findings,
            *of_sensors,
            *(of_data if model is unaided else verdict.findings(model, misfits, spurs, topology, config)),
            *verdict.of_unmetered_load(unmetered if is_in_doubt else ()),
            *verdict.of_states(topology, topology.present == history.present),
        ],
        notes=[
            *history.notes,
            *sensor_notes,
            *notes_on_topology(Facts(config), positive.network.joined, certain=not (unmetered or of_data)),
            *vetted.notes,
            *[_NO_ZERO_SEQUENCE] * lacks_zero,
        ],
        unmetered_load=unmetered,
        outlook=outlook(model, positive, samples, config),
    )
