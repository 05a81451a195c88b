"""Puts the estimate together."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from streamid.circuit.modes import NEGATIVE, POSITIVE, ZERO
from streamid.estimate import Admittance, Difference, Estimate, Line, Meter, Outlook, Solve, Span
from streamid.estimation.check.checks import Checked
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.unmetered_load import buses_near_unmetered_load
from streamid.estimation.check.verdict import Judgement
from streamid.estimation.paper.methods import as_configured
from streamid.estimation.propose.search.anchoring import Topology
from streamid.estimation.report.comparison import compared_with_records
from streamid.estimation.report.consequences import consequences
from streamid.estimation.report.differences import wrong_file_notes
from streamid.estimation.report.elements import elements
from streamid.estimation.report.lines import lines_of_equivalent, lines_of_sections
from streamid.estimation.report.outlook import outlook
from streamid.estimation.report.seen import Draft, Informed, Seen
from streamid.estimation.report.sensors import sensors
from streamid.estimation.report.shunts import shunts


def report(
    checked: Checked,
    proposers: tuple[str, ...],
    topology: Topology | None,
    earlier: Estimate | None = None,
    *,
    zone: int | None = None,
) -> tuple[Estimate, Informed]:
    """Return the estimate, and the positive-sequence network among its buses.

    The paper's methods start from the search's `topology`. An update takes its outlook and its consequences
    from the `earlier` estimate, from which it has hardly moved. If the fit is of one `zone` of a feeder,
    it has neither, and only zone 0 lists the elements that it has not fitted.

    Raises FloatingPointError if a number is not finite.
    """
    evidence = checked.evidence
    config, proposal, anchor = evidence.config, evidence.proposal, evidence.fit.anchor
    forecast = earlier.outlook if earlier else outlook(evidence) if zone is None else None
    draft = Draft(Seen.of(evidence), checked.reasons, checked.notes, forecast)
    seen, findings, notes, forecast = as_configured(draft, evidence.fit.vetted.trusted, topology, config)
    sums = [
        array.sum() for array in (*seen.matrices.values(), *(e.covariance for e in seen.equivalents.values()))
    ]
    if not np.isfinite([seen.objective, seen.misfit, evidence.model.root.sum(), *sums]).all():
        raise FloatingPointError("the estimate is not finite")

    sites, unmetered = proposal.site_names(config), buses_near_unmetered_load(evidence)
    names, has_sections = tuple(sites[bus] for bus in seen.buses), proposal.provenance.has_sections
    tables = {sequence: Admittance.from_array(matrix) for sequence, matrix in seen.matrices.items()}
    lines = lines_of_sections(evidence) if has_sections else lines_of_equivalent(seen, evidence, unmetered)
    verdict, reasons = Judgement.of(findings)
    compared = compared_with_records(evidence, lines, reasons)
    history = evidence.history.with_left_out(
        "bad_data", sum(int(np.sum(~epoch.is_kept)) for epoch in evidence.fit.epochs)
    )
    start, end = (datetime.fromtimestamp(time, UTC) for time in (anchor.start, anchor.end))
    volts = float(anchor.rms[anchor.reference_channel])
    baseline = config.records.baseline if has_sections else None
    estimate = Estimate(
        format=1,
        feeder=config.feeder.name or "feeder",
        nominal_kv=config.feeder.nominal_kv or float(f"{volts * 3**0.5 / 1000:.3g}"),
        frequency_hz=config.feeder.hertz,
        verdict=verdict,
        misfit=seen.misfit,
        window=history.span or Span(start=start, end=end, samples=int(anchor.is_kept.sum())),
        buses=names,
        sources=_sources(evidence),
        admittance=tables[POSITIVE],
        admittance_zero=tables.get(ZERO),
        admittance_negative=tables.get(NEGATIVE),
        admittance_phase=None if seen.by_phase is None else Admittance.from_array(seen.by_phase),
        lines=lines,
        elements=()
        if config.estimator.is_dense
        else elements(evidence, compared.parts, only_fitted=bool(zone)),
        shunts=shunts(seen, evidence),
        sensors=sensors(evidence),
        meters=_meters(evidence) if has_sections else (),
        positions={baseline.circuit.buses[bus].name: position for bus, position in baseline.positions.items()}
        if baseline
        else {},
        records=str(Path(config.records.file).absolute()) if baseline and config.records.file else None,
        left_out=history.left_out,
        reasons=reasons,
        notes=(*notes, *wrong_file_notes(compared.differences, config)),
        unmetered_load=unmetered,
        solve=Solve(
            method=config.estimator.method,
            solver=config.estimator.solver,
            backend=anchor.device.name,
            stop=seen.stop.name.lower(),
            message=seen.stop.value,
            steps=seen.steps,
            objective=seen.objective,
            proposers=proposers,
            kernel=seen.kernel,
        ),
        outlook=forecast and _oriented_as_lines(forecast, lines),
        differences=compared.differences,
        consequences=earlier.consequences
        if earlier and _places_of(earlier.differences) == _places_of(compared.differences)
        else consequences(evidence, (zone is None and compared.differences) or (), compared.parts),
        events=history.events,
    )
    return estimate, seen.positive


def _places_of(differences: Sequence[Difference] | None) -> set[tuple[str, str, str]]:
    return {(difference.kind, difference.from_bus, difference.to_bus) for difference in differences or ()}


def _sources(evidence: Evidence) -> tuple[str, ...]:
    """Return the names of the source buses.

    With few meters, the nearest metered bus stands for the source.
    """
    proposal, sites = evidence.proposal, evidence.proposal.site_names(evidence.config)
    if not proposal.provenance.has_sections:
        return tuple(sites[bus] for bus in proposal.sources)
    order = [*proposal.sources, *proposal.circuit.upstream_step, *sites]
    return (next(sites[bus] for bus in order if bus in sites),)


def _meters(evidence: Evidence) -> tuple[Meter, ...]:
    """Return the meters, each with the name that the circuit gives to its bus."""
    pmus, buses = evidence.config.buses, evidence.proposal.buses
    return tuple(
        Meter(
            name=pmus[meter.pmu].name,
            bus=buses[meter.bus].name,
            toward=getattr(pmus[meter.pmu], "toward", None),
        )
        for meter in {meter.pmu: meter for meter in evidence.proposal.metering.meters}.values()
    )


def _oriented_as_lines(forecast: Outlook, lines: Sequence[Line]) -> Outlook:
    """Return the outlook with each of its lines running the same way as in `lines`."""
    listed = {(line.from_bus, line.to_bus) for line in lines}
    turned = (
        replace(measurement, from_bus=measurement.to_bus, to_bus=measurement.from_bus)
        if (measurement.to_bus, measurement.from_bus) in listed
        else measurement
        for measurement in forecast.worth_measuring
    )
    return replace(forecast, worth_measuring=tuple(turned))
