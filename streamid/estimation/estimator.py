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
from streamid.estimation.diagnosis import sensor_findings, verdict
from streamid.estimation.diagnosis.outlook import outlook
from streamid.estimation.diagnosis.residuals import epoch_fits, exceeds_noise
from streamid.estimation.diagnosis.vetting import vet
from streamid.estimation.history import Epoch, History
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.sequences import NEGATIVE, POSITIVE, ZERO
from streamid.estimation.nodal.epochs import Union
from streamid.estimation.nodal.fit import Fit, fit, polish
from streamid.estimation.nodal.model import Model
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.paper.methods import check_support, densely
from streamid.estimation.priors.facts import Facts, Record, terms_of
from streamid.estimation.report.document import Draft, document
from streamid.estimation.search.anchoring import anchored, joined
from streamid.estimation.search.other_sequences import fit_other_sequence, lines_differ
from streamid.estimation.search.topology import posterior_of
from streamid.window.rolling import Window

_PARTS = {ZERO: " of the zero sequence", NEGATIVE: " of the negative sequence"}


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    network: Network
    """The anchor's: the warm start for the next estimate."""
    model: Model
    """Of the positive sequence, among the estimate's buses."""
    measurements: Measurements
    union: Union
    fitted: Network
    """Of that union."""
    swing: float


@dataclass(frozen=True)
class _Default:
    draft: Draft
    records: list[Record]
    """Those of values that it has used."""
    measurements: Measurements
    union: Union
    fitted: Network


def estimate(
    data: History | Window, config: Config, warm_start: Network | None = None, device: Device = CPU
) -> Outcome:
    """A window is taken as one clean epoch. Raises InputError if the method cannot use the data."""
    history = History(Epoch(data.part())) if isinstance(data, Window) else data
    measurements = Measurements(history.anchor.source, config, device)
    if config.estimator.is_dense:
        check_support(measurements, config)
    found = _by_default(measurements, history, config, warm_start)
    if _shows_a_weak_coupling(found):
        measurements = Measurements(history.anchor.source, config, device, untransposed=True)
        found = _by_default(measurements, history, config, found.union.anchor.network)
    measurements = found.measurements
    draft = (
        densely(found.draft, found.records, measurements, config)
        if config.estimator.is_dense
        else found.draft
    )
    result, anchor = document(draft, measurements, history, config), found.union.anchor.network
    return Outcome(
        result, anchor, draft.models[POSITIVE], measurements, found.union, found.fitted, draft.swing
    )


def _by_default(
    measurements: Measurements, history: History, config: Config, start: Network | None
) -> _Default:
    sources, names = measurements.sources, config.bus_names
    first = anchored(measurements, history, config, start)
    measurements, solution, findings, anchor = (
        first.measurements,
        first.solution,
        first.findings,
        first.solution.point,
    )
    epochs, union, best = joined(first, history)
    present = history.present if any(e.switches == history.present for e in epochs) else union.switches
    fitted, unaided = best.point.network, best

    trusted, notes = vet(Facts(config), best.point, certain=not (findings or measurements.unmetered))
    if trusted:
        best = polish(fit(best.point.posterior.with_terms(terms_of(trusted, fitted)).at(fitted)))
        if not epochs:
            findings = verdict.findings(replace(solution, fit=best), sources, names)
    if present != history.present or not all(epoch_fits(best.point, k + 1) for k in range(len(epochs))):
        findings.append(verdict.states_disagree())

    service = union.service(present) if epochs else None
    models = {POSITIVE: Model.of(_final(best, measurements, config, POSITIVE), service)}
    for sequence in measurements.other_sequences:
        other = fit_other_sequence(posterior_of(measurements, config, sequence, anchor), anchor)
        if not measurements.drifts:  # the drift has been learned of the positive sequence only
            findings += verdict.contradictions(other.point, sources, names, _PARTS[sequence])
        findings += verdict.undetermined(other.point, names, _PARTS[ZERO]) if sequence == ZERO else ()
        others = tuple((measurements.alike(epoch, sequence), epoch.switches) for epoch in epochs)
        alike = Union(other.point, union.switches, others)
        other = (
            fit(alike.start()) if present != union.switches else _final(other, measurements, config, sequence)
        )
        models[sequence] = Model.of(other, alike.service(present) if present != union.switches else None)

    rounded = [verdict.voltages_rounded(measurements.rounded)] if measurements.rounded else []
    unmetered = tuple(names[bus] for bus in measurements.near_unmetered_load(anchor))
    findings += [verdict.unmetered_load(unmetered)] if unmetered else []
    findings += [verdict.untransposed_lines()] if measurements.untransposed else []
    of_sensors, sensor_notes = sensor_findings.report(measurements, anchor, first.swing, names)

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
            *verdict.voltage_level(measurements.levels, config),
        ],
        notes=[*history.notes, *sensor_notes, *notes, *_omissions(measurements, best.point, config)],
        unmetered_load=unmetered,
        outlook=outlook(models[POSITIVE], config),
        calibrated=best.point,
        swing=first.swing,
    )
    return _Default(draft, trusted, measurements, union, fitted if epochs else union.anchor.network)


def _shows_a_weak_coupling(found: _Default) -> bool:
    """One that neither the transformers nor the temperature account for."""
    measurements, models, anchor = found.measurements, found.draft.models, found.union.anchor
    if measurements.unmetered or measurements.untransposed or measurements.phase_gains or found.draft.swing:
        return False
    if measurements.coupled or NEGATIVE not in models:
        return measurements.coupled
    return not exceeds_noise(anchor) and lines_differ(anchor, models[NEGATIVE].point)


def _final(pooled: Fit, measurements: Measurements, config: Config, sequence: int) -> Fit:
    """With each sample's own covariance, if that is asked for."""
    estimator = config.estimator
    if (
        estimator.covariance == "pooled"
        or estimator.is_dense
        or not _can_be_exact(measurements, pooled.point)
    ):
        return pooled
    posterior = replace(pooled.point.posterior, observations=measurements.sample_by_sample(sequence))
    return fit(posterior.at(pooled.point.network))


def _can_be_exact(measurements: Measurements, point: Point) -> bool:
    return (
        measurements.keeps_samples_apart and not point.posterior.others and point.network.calibration is None
    )


def _omissions(measurements: Measurements, point: Point, config: Config) -> list[Note]:
    notes = []
    if config.feeder.phases == 3 and ZERO not in measurements.other_sequences:
        message = (
            "No current of the zero sequence has flowed, so its impedances and the phase matrix are unknown."
        )
        notes.append(Note(code="no_zero_sequence", subject="admittance_zero", message=message))
    if config.estimator.covariance == "exact" and not _can_be_exact(measurements, point):
        message = (
            "The covariances are pooled. Each sample's own needs ideal transformers, and no unmetered load, "
            "coupled sequences, drift, switching or sensor that was out."
        )
        notes.append(Note(code="covariance_pooled", subject="estimator.covariance", message=message))
    return notes
