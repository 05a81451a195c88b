"""Writes an estimate out, in names and ohms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from streamid.arrays import Floats
from streamid.circuit.modes import NEGATIVE, POSITIVE, POSITIVE_MODE, ZERO
from streamid.config.schema import Config
from streamid.estimate import Admittance, Estimate, Line, Note, Outlook, Reason, Solve
from streamid.estimation.diagnosis.differences import Found, differences, doubts_of_the_file
from streamid.estimation.diagnosis.reasons import Judgement
from streamid.estimation.fitting.equivalent import Model, with_sigmas
from streamid.estimation.history import History
from streamid.estimation.priors.recorded import Placed
from streamid.estimation.report.elements import elements
from streamid.estimation.report.seen import Informed, Seen
from streamid.estimation.report.sensors import sensors
from streamid.estimation.report.setting import Setting
from streamid.estimation.report.shunts import with_matrices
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


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate


@dataclass(frozen=True)
class ModelOutcome(Outcome):
    """Of a feeder with a PMU at about every bus."""

    model: Model
    positive: Informed
    """The positive sequence among the estimate's buses."""


def document(draft: Draft, setting: Setting, history: History, config: Config) -> Estimate:
    """Raises FloatingPointError if a number is not finite."""
    seen, swing = draft.seen, setting.swing
    sums = [
        own.sum() for own in (*seen.matrices.values(), *(e.covariance for e in seen.equivalents.values()))
    ]
    if not np.isfinite([seen.objective, seen.misfit, draft.model.root.sum(), *sums]).all():
        raise FloatingPointError("the estimate is not finite")
    names, source = tuple(config.bus_names[bus] for bus in seen.buses), int(setting.sources[0])
    tables = {sequence: Admittance.from_array(matrix) for sequence, matrix in seen.matrices.items()}
    verdict, reasons = Judgement.of(draft.findings)
    lines, clusters = (
        seen.lines(source, names, draft.unmetered_load, swing),
        draft.model.fitted.proposal.clusters,
    )
    wrong = (
        differences(_found(draft.unaided, swing), draft.records, clusters, lines, reasons, config)
        if draft.records
        else None
    )
    return Estimate(
        format=1,
        feeder=config.feeder.name or "feeder",
        nominal_kv=config.feeder.nominal_kv or float(f"{setting.volts * 3**0.5 / 1000:.3g}"),
        frequency_hz=config.feeder.hertz,
        verdict=verdict,
        misfit=seen.misfit,
        window=history.span or setting.span,
        buses=names,
        sources=tuple(config.bus_names[bus] for bus in setting.sources),
        admittance=tables[POSITIVE],
        admittance_zero=tables.get(ZERO),
        admittance_negative=tables.get(NEGATIVE),
        admittance_phase=None if seen.by_phase is None else Admittance.from_array(seen.by_phase),
        lines=lines,
        elements=()
        if config.estimator.is_dense
        else elements(draft.model, draft.unaided, draft.records, draft.spurs, setting.labels, swing, config),
        shunts=with_matrices(seen.shunts(names), draft.model, setting.labels, config),
        sensors=sensors(draft.model, setting, config),
        left_out=history.left_out,
        reasons=reasons,
        notes=(*draft.notes, *doubts_of_the_file(wrong, config)),
        unmetered_load=draft.unmetered_load,
        solve=Solve(
            method=config.estimator.method,
            solver=config.estimator.solver,
            backend=setting.backend,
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


def _found(model: Model, swing: float) -> dict[Pair, Found]:
    branches = {k: model.as_seen(k) for k in model.between.values()}
    return {
        (branch.ends[0], branch.ends[1]): Found(
            with_sigmas(branch.ohms, model.sigma(k)[POSITIVE_MODE], swing), branch.kind, branch.phases
        )
        for k, branch in branches.items()
    }
