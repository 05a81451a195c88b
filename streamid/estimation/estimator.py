"""A history of samples in, an estimate out.

The positive sequence of the longest epoch gives the topology. The other epochs then join the fit, records of
values are held against the data and added, and the other sequences are fitted on the same lines. The paper's
methods start from that result.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import CPU, Device
from streamid.config.schema import Config
from streamid.estimate import Estimate, Note
from streamid.estimation import sensor_findings, verdict
from streamid.estimation.anchoring import anchored, joined
from streamid.estimation.dense.methods import check_support, densely
from streamid.estimation.diagnosis import epoch_fits, exceeds_noise
from streamid.estimation.document import Draft, document
from streamid.estimation.epochs import Union
from streamid.estimation.evidence import Evidence
from streamid.estimation.fit import Fit, fit, polish
from streamid.estimation.history import Epoch, History
from streamid.estimation.model import Model
from streamid.estimation.network import Network
from streamid.estimation.other_sequences import fit_other_sequence, lines_differ
from streamid.estimation.outlook import outlook
from streamid.estimation.posterior import Point
from streamid.estimation.records import Knowledge, Record, terms_of
from streamid.estimation.sequences import NEGATIVE, POSITIVE, ZERO
from streamid.estimation.topology import posterior_of
from streamid.estimation.vetting import vet
from streamid.window.rolling import Window

_PARTS = {ZERO: " of the zero sequence", NEGATIVE: " of the negative sequence"}


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    network: Network
    """The anchor's: the warm start for the next estimate."""
    model: Model
    """Of the positive sequence, among the estimate's buses."""
    evidence: Evidence
    union: Union
    fitted: Network
    """Of that union."""
    swing: float


@dataclass(frozen=True)
class _Default:
    draft: Draft
    records: list[Record]
    """Those of values that it has used."""
    evidence: Evidence
    union: Union
    fitted: Network


def estimate(
    data: History | Window, config: Config, warm_start: Network | None = None, device: Device = CPU
) -> Outcome:
    """A window is taken as one clean epoch. Raises InputError if the method cannot use the data."""
    history = History(Epoch(data.part())) if isinstance(data, Window) else data
    evidence = Evidence(history.anchor.source, config, device)
    if config.estimator.is_dense:
        check_support(evidence, config)
    found = _by_default(evidence, history, config, warm_start)
    if _shows_a_weak_coupling(found):
        evidence = Evidence(history.anchor.source, config, device, untransposed=True)
        found = _by_default(evidence, history, config, found.union.anchor.network)
    evidence = found.evidence
    draft = (
        densely(found.draft, found.records, evidence, config) if config.estimator.is_dense else found.draft
    )
    result, anchor = document(draft, evidence, history, config), found.union.anchor.network
    return Outcome(result, anchor, draft.models[POSITIVE], evidence, found.union, found.fitted, draft.swing)


def _by_default(evidence: Evidence, history: History, config: Config, start: Network | None) -> _Default:
    sources, names = evidence.sources, config.bus_names
    first = anchored(evidence, history, config, start)
    evidence, solution, findings, anchor = (
        first.evidence,
        first.solution,
        first.findings,
        first.solution.point,
    )
    epochs, union, best = joined(first, history)
    present = history.present if any(e.switches == history.present for e in epochs) else union.switches
    fitted, unaided = best.point.network, best

    trusted, notes = vet(Knowledge(config), best.point, certain=not (findings or evidence.unmetered))
    if trusted:
        best = polish(fit(best.point.posterior.with_terms(terms_of(trusted, fitted)).at(fitted)))
        if not epochs:
            findings = verdict.findings(replace(solution, fit=best), sources, names)
    if present != history.present or not all(epoch_fits(best.point, k + 1) for k in range(len(epochs))):
        findings.append(verdict.states_disagree())

    service = union.service(present) if epochs else None
    models = {POSITIVE: Model.of(_final(best, evidence, config, POSITIVE), service)}
    for sequence in evidence.other_sequences:
        other = fit_other_sequence(posterior_of(evidence, config, sequence, anchor), anchor)
        if not evidence.drifts:  # the drift has been learned of the positive sequence only
            findings += verdict.contradictions(other.point, sources, names, _PARTS[sequence])
        findings += verdict.undetermined(other.point, names, _PARTS[ZERO]) if sequence == ZERO else ()
        others = tuple((evidence.alike(epoch, sequence), epoch.switches) for epoch in epochs)
        alike = Union(other.point, union.switches, others)
        other = fit(alike.start()) if present != union.switches else _final(other, evidence, config, sequence)
        models[sequence] = Model.of(other, alike.service(present) if present != union.switches else None)

    rounded = [verdict.voltages_rounded(evidence.rounded)] if evidence.rounded else []
    unmetered = tuple(names[bus] for bus in evidence.near_unmetered_load(anchor))
    findings += [verdict.unmetered_load(unmetered)] if unmetered else []
    findings += [verdict.untransposed_lines()] if evidence.untransposed else []
    of_sensors, sensor_notes = sensor_findings.report(evidence, anchor, first.swing, names)

    lines, shown = anchor.network.ends[anchor.network.lines].tolist(), models[POSITIVE].network
    certainty = dict(zip(map(tuple, lines), solution.standing.certainty.tolist(), strict=True))
    draft = Draft(
        buses=np.arange(len(names)),
        models=models,
        unaided=Model.of(unaided, service) if trusted and config.records.baseline else models[POSITIVE],
        certainty={
            line: certainty.get(tuple(shown.ends[line].tolist()), 1.0) for line in shown.lines.tolist()
        },
        findings=[
            *rounded,
            *history.findings,
            *of_sensors,
            *findings,
            *verdict.voltage_level(evidence.levels, config),
        ],
        notes=[*history.notes, *sensor_notes, *notes, *_omissions(evidence, best.point, config)],
        unmetered_load=unmetered,
        outlook=outlook(models[POSITIVE], config),
        calibrated=best.point,
        swing=first.swing,
    )
    return _Default(draft, trusted, evidence, union, fitted if epochs else union.anchor.network)


def _shows_a_weak_coupling(found: _Default) -> bool:
    """One that neither the transformers nor the temperature account for."""
    evidence, models, anchor = found.evidence, found.draft.models, found.union.anchor
    if evidence.unmetered or evidence.untransposed or evidence.phase_gains or found.draft.swing:
        return False
    if evidence.coupled or NEGATIVE not in models:
        return evidence.coupled
    return not exceeds_noise(anchor) and lines_differ(anchor, models[NEGATIVE].point)


def _final(pooled: Fit, evidence: Evidence, config: Config, sequence: int) -> Fit:
    """With each sample's own covariance, if that is asked for."""
    estimator = config.estimator
    if estimator.covariance == "pooled" or estimator.is_dense or not _can_be_exact(evidence, pooled.point):
        return pooled
    posterior = replace(pooled.point.posterior, observations=evidence.sample_by_sample(sequence))
    return fit(posterior.at(pooled.point.network))


def _can_be_exact(evidence: Evidence, point: Point) -> bool:
    return evidence.keeps_samples_apart and not point.posterior.others and point.network.calibration is None


def _omissions(evidence: Evidence, point: Point, config: Config) -> list[Note]:
    notes = []
    if config.feeder.phases == 3 and ZERO not in evidence.other_sequences:
        message = (
            "No current of the zero sequence has flowed, so its impedances and the phase matrix are unknown."
        )
        notes.append(Note(code="no_zero_sequence", subject="admittance_zero", message=message))
    if config.estimator.covariance == "exact" and not _can_be_exact(evidence, point):
        message = (
            "The covariances are pooled. Each sample's own needs ideal transformers, and no unmetered load, "
            "coupled sequences, drift, switching or sensor that was out."
        )
        notes.append(Note(code="covariance_pooled", subject="estimator.covariance", message=message))
    return notes
