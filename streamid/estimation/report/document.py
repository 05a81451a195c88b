"""Writes an estimate out, in names and ohms."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from msgspec.structs import replace

from streamid.arrays import Floats
from streamid.circuit.modes import NEGATIVE, POSITIVE, POSITIVE_MODE, ZERO
from streamid.config.schema import Config
from streamid.estimate import Admittance, Estimate, Impedance, Line, Note, Outlook, Reason, Solve, Span
from streamid.estimation.diagnosis.differences import differences, doubts_of_the_file
from streamid.estimation.diagnosis.reasons import Judgement
from streamid.estimation.fitting.equivalent import Model, with_sigmas
from streamid.estimation.history import History
from streamid.estimation.priors.recorded import Placed
from streamid.estimation.report.elements import elements
from streamid.estimation.report.seen import Seen
from streamid.estimation.report.sensors import sensors
from streamid.estimation.search.anchoring import Topology
from streamid.estimation.search.moves import Pair


@dataclass(frozen=True)
class Draft:
    """All that an estimate says, by indices."""

    seen: Seen
    model: Model
    unaided: Model
    """Without any record of a value."""
    records: Placed | None
    spurs: Floats
    """As `hidden_spurs` gives them."""
    findings: Sequence[Reason]
    notes: Sequence[Note]
    unmetered_load: tuple[str, ...]
    outlook: Outlook | None


def document(draft: Draft, topology: Topology, history: History, config: Config) -> Estimate:
    """Raises FloatingPointError if a number is not finite."""
    seen, measurements, swing = draft.seen, topology.measurements, topology.swing
    sums = [
        own.sum() for own in (*seen.matrices.values(), *(e.covariance for e in seen.equivalents.values()))
    ]
    if not np.isfinite([seen.objective, seen.misfit, draft.model.root.sum(), *sums]).all():
        raise FloatingPointError("the estimate is not finite")
    names, source = tuple(config.bus_names[bus] for bus in seen.buses), int(measurements.sources[0])
    tables = {sequence: Admittance.from_array(matrix) for sequence, matrix in seen.matrices.items()}
    start, end = (
        datetime.fromtimestamp(time, UTC) for time in (measurements.summary.start, measurements.summary.end)
    )
    levels, adjustments = measurements.levels, measurements.adjustments
    volts = (
        levels.nominal_volts
        if adjustments.is_one_level
        else levels.rms_voltage[source] * abs(adjustments.referral[source])
    )
    verdict, reasons = Judgement.of(draft.findings)
    lines, clusters = (
        seen.lines(source, names, draft.unmetered_load, swing),
        draft.model.fitted.proposal.clusters,
    )
    wrong = (
        differences(_impedances(draft.unaided, swing), draft.records, clusters, lines, reasons, config)
        if draft.records
        else None
    )
    return Estimate(
        format=1,
        feeder=config.feeder.name or "feeder",
        nominal_kv=config.feeder.nominal_kv or float(f"{volts * 3**0.5 / 1000:.3g}"),
        frequency_hz=config.feeder.hertz,
        verdict=verdict,
        misfit=seen.misfit,
        window=history.span or Span(start=start, end=end, samples=measurements.summary.samples),
        buses=names,
        sources=tuple(config.bus_names[bus] for bus in measurements.sources),
        admittance=tables[POSITIVE],
        admittance_zero=tables.get(ZERO),
        admittance_negative=tables.get(NEGATIVE),
        admittance_phase=None if seen.by_phase is None else Admittance.from_array(seen.by_phase),
        lines=lines,
        elements=()
        if config.estimator.is_dense
        else elements(
            draft.model, draft.unaided, draft.records, draft.spurs, measurements.labels, swing, config
        ),
        shunts=seen.shunts(names),
        sensors=sensors(draft.model, measurements, config),
        left_out=history.left_out,
        reasons=reasons,
        notes=(*draft.notes, *doubts_of_the_file(wrong, config)),
        unmetered_load=draft.unmetered_load,
        solve=Solve(
            method=config.estimator.method,
            solver=config.estimator.solver,
            backend=measurements.device.name,
            stop=seen.stop.name.lower(),
            message=seen.stop.value,
            steps=seen.steps,
            objective=seen.objective,
        ),
        outlook=draft.outlook and _as_listed(draft.outlook, lines),
        differences=wrong,
        events=history.events,
    )


def _as_listed(outlook: Outlook, lines: Sequence[Line]) -> Outlook:
    """Its lines run the same way as in the list of lines, whatever the order of the buses."""
    listed = {(line.from_bus, line.to_bus) for line in lines}
    turned = (
        replace(m, from_bus=m.to_bus, to_bus=m.from_bus) if (m.to_bus, m.from_bus) in listed else m
        for m in outlook.worth_measuring
    )
    return replace(outlook, worth_measuring=tuple(turned))


def _impedances(model: Model, swing: float) -> dict[Pair, Impedance]:
    branches = {k: model.fitted.circuit.branches[k] for k in model.between.values()}
    return {
        (branch.ends[0], branch.ends[1]): with_sigmas(branch.ohms, model.sigma(k)[POSITIVE_MODE], swing)
        for k, branch in branches.items()
    }
