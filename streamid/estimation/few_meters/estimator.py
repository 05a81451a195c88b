"""From the samples of few meters to an estimate: place the meters, fit, judge and report."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.modes import NEGATIVE, POSITIVE, ZERO
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.estimate import Estimate, Event, Note, Reason, Solve, Span
from streamid.estimation.diagnosis.reasons import Code, Judgement
from streamid.estimation.diagnosis.verdict import too_few
from streamid.estimation.few_meters import checks, differences, elements, kirchhoff, report
from streamid.estimation.few_meters.directions import pointed, reversals
from streamid.estimation.few_meters.discovery.surrogate import discover
from streamid.estimation.few_meters.fit import Fitted, fit
from streamid.estimation.few_meters.prior import Prior, classes_of
from streamid.estimation.few_meters.readings import Readings
from streamid.estimation.few_meters.sections import between_meters
from streamid.estimation.few_meters.siting import Siting, on_record
from streamid.estimation.report.setting import span_of
from streamid.estimation.solver.gauss_newton import Stop

LEAST_STEPS = 3
"""That an estimate can be made from at all."""


@dataclass(frozen=True)
class MeterHistory:
    """What tracking tells this estimator."""

    epochs: tuple[Readings, ...]
    """The latest comes last."""
    switched: frozenset[int] = frozenset()
    """The elements that are not as on record now."""
    sure: frozenset[int] = frozenset()
    """Those of them that no other could have been mistaken for."""
    span: Span | None = None
    findings: tuple[Reason, ...] = ()
    notes: tuple[Note, ...] = ()
    events: tuple[Event, ...] = ()
    left_out: dict[str, int] = field(default_factory=dict)

    @property
    def anchor(self) -> Readings:
        """The epoch with the most to say of where the meters are."""
        return max(self.epochs, key=lambda own: len(own) * own.heard.sum() ** 2)


class Placement(NamedTuple):
    siting: Siting
    signs: Floats
    """[meters, phases] Those that put the currents right."""
    doubts: list[Reason]


@dataclass(frozen=True)
class Draft:
    history: MeterHistory
    placement: Placement
    fitted: Fitted


def drafted(history: MeterHistory, config: Config) -> Draft:
    if config.estimator.is_dense:
        raise InputError("estimator.method: the paper's methods need an injection meter at every bus")
    placement = placed(history.anchor, config)
    moved = history.switched.union(*(epoch.switched for epoch in history.epochs))
    tolerance = config.records.tolerance if config.records.baseline else None
    prior = Prior(placement.siting.skeleton(moved), classes_of(config), tolerance)
    epochs = [epoch.signed(placement.signs) for epoch in history.epochs]
    return Draft(history, placement, fit(prior, placement.siting.sites, epochs, config))


def placed(readings: Readings, config: Config) -> Placement:
    if config.records.baseline:
        siting, signs = pointed(on_record(config), readings)
        return Placement(siting, signs, [*_phases_not_on_record(siting, config)])
    found, half = discover(readings, config), len(readings) // 2
    halves = [own for own in (readings[:half], readings[half:]) if len(own.followed) >= LEAST_STEPS]
    others, doubts = [discover(own, config).above for own in halves] or [{}], []

    def is_doubted(bus: str, upper: str) -> bool:
        """A half may lack the evidence for that upper bus, but may not name another in its place."""
        return any(
            upper not in own.get(bus, ()) and not {*own.get(bus, [""])} <= {*found.above[bus]}
            for own in others
        )

    if unsure := [bus for bus, above in found.above.items() if above and is_doubted(bus, above[0])]:
        message = (
            f"The window's halves do not agree on which meter is above bus {listing(unsure)}. Wait for more "
            "data, or give records."
        )
        doubts.append(Code.TOPOLOGY_UNCERTAIN.because(message))
    return Placement(found.siting, found.signs, doubts)


def _phases_not_on_record(siting: Siting, config: Config) -> Iterator[Reason]:
    pairs = zip(siting.sites, config.buses, strict=True)
    if names := [pmu.name for site, pmu in pairs if config.feeder.phases == 3 and site.phases != pmu.phases]:
        yield Code.MODEL_MISMATCH.because(
            f"Meter {listing(names)} reads a phase that the records do not have at its bus. That phase is "
            "left out. Correct the records, or the meter's `phases`."
        )


def document(draft: Draft, config: Config) -> Estimate:
    history, (siting, signs, doubts), fitted = draft.history, draft.placement, draft.fitted
    posterior, baseline, anchor = fitted.posterior, config.records.baseline, history.anchor
    skeleton, circuit = posterior.prior.skeleton, fitted.circuit(history.switched)
    heard = np.any([epoch.heard for epoch in history.epochs], axis=0)
    sites = [site for site in siting.sites if heard[site.meter]]
    sections = list(between_meters(posterior, circuit, sites))
    buses = list(dict.fromkeys(site.bus for site in sites))
    names = {site.bus: config.buses[site.meter].site for site in sites}
    head = min(buses, key=lambda bus: len(siting.above(bus)))

    needed = (
        max((own.needed for state in fitted.states for own in state.regressions), default=LEAST_STEPS) + 1
    )
    findings = [*history.findings, *doubts, *checks.findings(fitted, sections, config)]
    for state, epoch in zip(fitted.states, history.epochs, strict=True):
        if state.regressions and len(epoch) >= needed:
            findings += kirchhoff.findings(state.regressions[0].drop.response, epoch, config)
    if len(anchor) < needed:
        findings.append(too_few(len(anchor), needed, len(buses)))
    if absent := [name for k, name in enumerate(config.bus_names) if k not in {site.meter for site in sites}]:
        findings.append(
            Code.BUS_MISSING.because(
                f"Meter {listing(absent)} gave too few usable samples, and is left out. Check that PMU."
            )
        )
    verdict, reasons = Judgement.of(findings)

    wrong = None
    if baseline and len(anchor) >= needed:
        wrong = [
            *differences.of_switches(posterior, history.switched, history.sure),
            *differences.of_impedances(
                posterior, sections, config.records.least_difference, verdict == "good"
            ),
        ]
    chains = {k for own in wrong or () for k in own.chains} | {skeleton.chain_of[k] for k in history.switched}
    phases = {site.meter: site.phases for site in sites}
    stop, loaded = (
        Stop.CONVERGED if fitted.is_settled else Stop.STEP_LIMIT,
        report.near_unmetered_load(fitted),
    )
    matrices = report.admittances(
        fitted, circuit, [skeleton.numbers[bus] for bus in buses], config.feeder.phases
    )
    volts = siting.circuit.buses[head].volts
    return Estimate(
        format=1,
        feeder=config.feeder.name or "feeder",
        nominal_kv=config.feeder.nominal_kv or float(f"{volts * 3**0.5 / 1000:.3g}"),
        frequency_hz=config.feeder.hertz,
        verdict=verdict,
        misfit=max((checks.misfit(own) for alike in fitted.weighed for own in alike), default=0.0),
        window=history.span or span_of(anchor.span[0, 0], anchor.span[-1, 1], len(anchor)),
        buses=tuple(names.values()),
        sources=(names[head],),
        admittance=matrices[POSITIVE],
        admittance_zero=matrices.get(ZERO),
        admittance_negative=matrices.get(NEGATIVE),
        admittance_phase=matrices.get(None),
        lines=tuple(report.lines(sections, {skeleton.numbers[bus]: names[bus] for bus in buses})),
        elements=elements.on_record(fitted, circuit, sections, chains)
        if baseline
        else tuple(elements.discovered(circuit, sections)),
        shunts=(),
        sensors=tuple(report.sensors(fitted, sites, anchor, config)),
        meters=tuple(report.meters(config, siting.circuit, sites)),
        positions={baseline.circuit.buses[bus].name: own for bus, own in baseline.positions.items()}
        if baseline
        else {},
        records=str(Path(config.records.file).absolute()) if baseline and config.records.file else None,
        left_out=history.left_out,
        reasons=reasons,
        notes=(*history.notes, *reversals(signs, [phases.get(k, "") for k in range(len(signs))], config)),
        unmetered_load=tuple(name for bus, name in names.items() if bus in loaded),
        solve=Solve(
            method="map",
            solver="newton",
            backend="cpu",
            stop=stop.name.lower(),
            message=stop.value,
            steps=fitted.rounds,
            objective=float(posterior.deviation @ posterior.deviation),
        ),
        differences=None if wrong is None else tuple(own.difference for own in wrong),
        events=history.events,
    )
