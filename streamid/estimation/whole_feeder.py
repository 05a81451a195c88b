"""A history of samples in, an estimate out, for a feeder with laterals, switches or regulators.

1. Find the links by phase, and fit their circuit, with each sample's taps. Leave out any spikes.
2. Widen its error bars for what it leaves unexplained, and by as much as the window's halves disagree.
3. Hold the records of values against it, and add those that stand.
4. Judge it, and write it out.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import CPU, Device
from streamid.averaging.samples import CURRENT
from streamid.circuit.modes import NEGATIVE, POSITIVE, ZERO
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimation.diagnosis import whole_verdict
from streamid.estimation.diagnosis.halves import disagreement
from streamid.estimation.diagnosis.misfits import Misfits
from streamid.estimation.diagnosis.spikes import spikes
from streamid.estimation.diagnosis.verdict import CUT_SHORT
from streamid.estimation.diagnosis.vetting import Vetted, notes_on_topology, vet
from streamid.estimation.fitting.drift import allowing_for_drift
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.fitting.whole import Effort
from streamid.estimation.history import History
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.priors.facts import Facts
from streamid.estimation.report.document import Draft, ModelOutcome, document
from streamid.estimation.report.seen import Seen
from streamid.estimation.report.setting import Setting, span_of
from streamid.estimation.search.by_phase.feeder import (
    FittedFeeder,
    WarmStart,
    fit_feeder,
    layout_of,
    nodes_of,
    records_of,
)
from streamid.estimation.search.moves import CERTAIN
from streamid.estimation.solver.budget import is_spent, limited

_LABELS = 0, 1, 2
_FAINT_SHUNT = 5e-4
"""Of the largest. An export has only the shunts that are listed, and the charging of long lines adds up."""
_DOUBTFUL = 0.5
"""The certainty of a link for which another would do as well."""


@dataclass(frozen=True)
class WholeOutcome(ModelOutcome):
    warm_start: WarmStart | None


def estimate_whole(
    history: History, config: Config, last: WarmStart | None = None, device: Device = CPU
) -> WholeOutcome:
    """Raises InputError if another method than the default is asked for."""
    if config.estimator.is_dense:
        raise InputError("estimator.method: the paper's methods need all three phases at every bus")
    with limited(config) as budget:
        feeder = _fitted(history, nodes_of(history.anchor, config), config, last, device)
        if not (feeder.is_sketch or budget.has_run_out) and (bad := spikes(feeder)).any():
            nodes = replace(feeder.nodes, samples=feeder.nodes.samples[np.flatnonzero(~bad)])
            feeder = _fitted(history, nodes, config, feeder.warm_start, device)
            history = history.with_bad_data(int(bad.sum()))
        unaided, misfits = _unaided(feeder, history)
    facts, is_unripe = Facts(config), feeder.is_sketch or budget.has_run_out
    vetted = Vetted([], [], unaided.fitted) if is_unripe else vet(facts, unaided)
    history = replace(history, findings=(*history.findings, *[CUT_SHORT] * budget.has_run_out))
    draft = _judged(unaided, misfits, vetted, feeder, facts, history, config)
    written = document(draft, _setting(feeder, device), history, config)
    start = feeder.start if budget.has_run_out else feeder.warm_start
    return WholeOutcome(written, draft.model, draft.seen.positive, start)


def _fitted(
    history: History, nodes: Nodes, config: Config, last: WarmStart | None, device: Device
) -> FittedFeeder:
    """A warm start that leads astray is dropped."""
    layout, effort = layout_of(history, nodes, config), Effort(device=device)
    feeder = fit_feeder(history, nodes, layout, config, last, effort)
    is_astray = last and layout.wiring.is_exact and not (feeder.is_sound or feeder.is_sketch)
    return (
        fit_feeder(history, nodes, layout, config, None, effort) if is_astray and not is_spent() else feeder
    )


def _unaided(feeder: FittedFeeder, history: History) -> tuple[Model, Misfits]:
    fitted, anchor, service = feeder.fit.fitted, feeder.fit.anchor, feeder.layout.service(history.present)
    if feeder.is_sketch:
        return Model(fitted, service), Misfits((), 1.0)
    fitted = fitted.refitted(fitted.point) if feeder.layout.wiring.is_exact else fitted
    fitted = allowing_for_drift(fitted, anchor) if feeder.layout.wiring.is_exact else fitted
    misfits = Misfits.of(fitted, anchor, CERTAIN)
    return Model(fitted, service, max(misfits.widening, disagreement(fitted, anchor))), misfits


def _judged(
    unaided: Model,
    misfits: Misfits,
    vetted: Vetted,
    feeder: FittedFeeder,
    facts: Facts,
    history: History,
    config: Config,
) -> Draft:
    model, records = replace(unaided, fitted=vetted.fitted) if vetted.trusted else unaided, records_of(config)
    positive = model.reduced(POSITIVE)
    of_data = list(whole_verdict.findings(unaided, misfits, feeder, positive.network, config))
    network, doubtful = positive.network, feeder.layout.wiring.doubtful
    certainty = {
        line: _DOUBTFUL if (a, b) in doubtful else 1.0
        for line, (a, b) in zip(network.lines.tolist(), network.ends[network.lines].tolist(), strict=True)
    }
    known = [*history.known, *(records.sections if records else ())]
    return Draft(
        seen=replace(Seen.of(model, positive, (ZERO, NEGATIVE), _LABELS, certainty), faint=_FAINT_SHUNT),
        model=model,
        unaided=unaided,
        records=records,
        spurs=np.zeros(len(config.buses)),
        findings=[*history.findings, *of_data],
        notes=[
            *history.notes,
            *whole_verdict.of_twins(feeder.layout.links_in(history.present), known, config.bus_names),
            *notes_on_topology(facts, network.joined, certain=not of_data),
            *vetted.notes,
        ],
        unmetered_load=(),
        outlook=None,
    )


def _setting(feeder: FittedFeeder, device: Device) -> Setting:
    nodes, metering, source = feeder.nodes, feeder.fit.belief.metering, feeder.layout.wiring.source
    noise = np.zeros((*metering.scale.shape, 2))
    noise[:, metering.present] = feeder.fit.belief.noise.sigma
    sizes = np.stack([np.abs(nodes.mean_voltage), nodes.power / nodes.volts[:, None]]).mT
    noise[..., 1] /= np.maximum(sizes, noise[..., 1] + 1e-100)
    noise[CURRENT] *= metering.carrying[..., None]
    span = span_of(nodes.samples.span[0, 0], nodes.samples.span[-1, 1], len(nodes))
    return Setting(span, metering.sources, float(nodes.volts[source]), device.name, noise, _LABELS)
