"""Writes fitted models out in names and ohms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from msgspec.structs import replace
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from streamid.arrays import Integers
from streamid.config.schema import Config
from streamid.estimate import (
    Admittance,
    Channel,
    Estimate,
    Impedance,
    Line,
    Note,
    Outlook,
    Reason,
    Sensor,
    Shunt,
    Solve,
    Span,
)
from streamid.estimation.diagnosis.differences import differences, doubts_of_the_file
from streamid.estimation.diagnosis.residuals import impedance_sigma
from streamid.estimation.diagnosis.verdict import Judgement
from streamid.estimation.history import History
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.sequences import NEGATIVE, POSITIVE, ZERO, phase_matrix
from streamid.estimation.nodal.model import Model
from streamid.estimation.nodal.posterior import Point


@dataclass(frozen=True)
class Draft:
    """All that an estimate says, by indices and in siemens."""

    buses: Integers
    """Those that the models keep, among the configured ones."""
    models: Mapping[int, Model]
    """By sequence."""
    unaided: Model
    """Of the positive sequence among all the buses, without any record of a value."""
    certainty: Mapping[int, float]
    """Of each branch of the positive sequence that is to be listed as a line."""
    findings: Sequence[Reason]
    notes: Sequence[Note]
    unmetered_load: tuple[str, ...]
    outlook: Outlook | None
    calibrated: Point
    """The fit that gives the transformers' errors."""
    swing: float
    """Of the resistances with temperature, as a share."""


def document(draft: Draft, measurements: Measurements, history: History, config: Config) -> Estimate:
    model, summary = draft.models[POSITIVE], measurements.summary
    if not all(
        np.isfinite([m.objective, m.point.cost, m.covariance.sum()]).all() for m in draft.models.values()
    ):
        raise FloatingPointError("the estimate is not finite")
    names = tuple(config.bus_names[bus] for bus in draft.buses)
    matrices = {sequence: fitted.network.matrix() for sequence, fitted in draft.models.items()}
    tables = {sequence: Admittance.from_array(matrix) for sequence, matrix in matrices.items()}
    phases = (
        Admittance.from_array(phase_matrix(matrices[ZERO], matrices[POSITIVE])) if ZERO in tables else None
    )
    start, end = (datetime.fromtimestamp(time, UTC) for time in (summary.start, summary.end))
    verdict, reasons = Judgement.of(draft.findings)
    lines = _lines(draft, int(np.searchsorted(draft.buses, measurements.sources[0])), names)
    wrong = differences(_impedances(draft.unaided, draft.swing), lines, reasons, config)
    return Estimate(
        format=1,
        feeder=config.feeder.name or "feeder",
        nominal_kv=config.feeder.nominal_kv
        or float(f"{measurements.levels.nominal_volts * 3**0.5 / 1000:.3g}"),
        frequency_hz=config.feeder.hertz,
        verdict=verdict,
        misfit=model.point.misfit,
        window=history.span or Span(start=start, end=end, samples=summary.samples),
        buses=names,
        sources=tuple(config.bus_names[bus] for bus in measurements.sources),
        admittance=tables[POSITIVE],
        admittance_zero=tables.get(ZERO),
        admittance_negative=tables.get(NEGATIVE),
        admittance_phase=phases,
        lines=lines,
        shunts=_shunts(model, names),
        sensors=_sensors(draft.calibrated, measurements, config),
        left_out=history.left_out,
        reasons=reasons,
        notes=(*draft.notes, *doubts_of_the_file(wrong, config)),
        unmetered_load=draft.unmetered_load,
        solve=Solve(
            method=config.estimator.method,
            solver=config.estimator.solver,
            backend=measurements.device.name,
            stop=model.stop.name.lower(),
            message=model.stop.value,
            steps=model.steps,
            objective=model.objective,
        ),
        outlook=draft.outlook and _as_listed(draft.outlook, lines),
        differences=wrong,
        events=history.events,
    )


def _lines(draft: Draft, source: int, buses: tuple[str, ...]) -> tuple[Line, ...]:
    """Each runs away from the source, and they are listed as a walk from it meets them."""
    network = draft.models[POSITIVE].network
    listed = network.without(np.setdiff1d(np.arange(len(network)), list(draft.certainty)))
    walk = depth_first_order(coo_array(listed.joined), source)[0]
    rank = np.argsort(np.concatenate([walk, np.setdiff1d(np.arange(network.buses), walk)]))
    impedances = {sequence: _impedances(model, draft.swing) for sequence, model in draft.models.items()}
    beside_both, unmetered = listed.joined.astype(float) @ listed.joined, set(draft.unmetered_load)
    lines = {}
    for branch, certainty in draft.certainty.items():
        a, b = network.ends[branch].tolist()
        near, far = sorted((a, b), key=lambda bus: rank[bus])
        own = impedances[POSITIVE][a, b]
        lines[rank[far], rank[near]] = Line(
            from_bus=buses[near],
            to_bus=buses[far],
            r_ohm=own.r_ohm,
            x_ohm=own.x_ohm,
            r_sigma=own.r_sigma,
            x_sigma=own.x_sigma,
            certainty=certainty,
            may_be_equivalent=bool(beside_both[a, b]) or {buses[a], buses[b]} <= unmetered,
            zero=impedances.get(ZERO, {}).get((a, b)),
        )
    return tuple(lines[place] for place in sorted(lines))


def _as_listed(outlook: Outlook, lines: Sequence[Line]) -> Outlook:
    """Its lines run the same way as in the list of lines, whatever the order of the buses."""
    listed = {(line.from_bus, line.to_bus) for line in lines}
    turned = (
        replace(m, from_bus=m.to_bus, to_bus=m.from_bus) if (m.to_bus, m.from_bus) in listed else m
        for m in outlook.worth_measuring
    )
    return replace(outlook, worth_measuring=tuple(turned))


def _impedances(model: Model, swing: float) -> dict[tuple[int, int], Impedance]:
    lines = model.network.lines
    admittance = model.network.admittance[lines]
    sigmas = impedance_sigma(admittance, model.covariance[lines])
    sigmas[:, 0] = np.hypot(sigmas[:, 0], swing * (1 / admittance).real)
    return {
        (a, b): Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=sigma[0], x_sigma=sigma[1])
        for (a, b), ohms, sigma in zip(
            model.network.ends[lines].tolist(), (1 / admittance).tolist(), sigmas.tolist(), strict=True
        )
    }


def _shunts(model: Model, buses: tuple[str, ...]) -> tuple[Shunt, ...]:
    network = model.network
    sigma = np.sqrt(np.abs(np.diagonal(model.covariance, axis1=1, axis2=2)))
    return tuple(
        Shunt(
            bus=buses[network.ends[branch, 0]],
            g_siemens=float(network.admittance[branch].real),
            b_siemens=float(network.admittance[branch].imag),
            g_sigma=float(sigma[branch, 0]),
            b_sigma=float(sigma[branch, 1]),
        )
        for branch in sorted(network.shunts, key=lambda branch: network.ends[branch, 0])
    )


def _sensors(point: Point, measurements: Measurements, config: Config) -> tuple[Sensor, ...]:
    channels, factors = measurements.channels, point.network.calibration
    gain = np.ones((config.feeder.phases, *channels.sign.shape)) / (1 + 0j if factors is None else factors)
    sigma = point.factor_sigma
    if evened := measurements.phase_gains:
        gain, sigma = gain / evened.factors, np.hypot(sigma, evened.sigma)
    noise = np.sqrt(channels.weights(measurements.levels.rating))
    columns = {
        "ratio_error": np.abs(gain) - 1,
        "ratio_sigma": sigma[..., 0],
        "phase_error": np.angle(gain),
        "phase_sigma": sigma[..., 1],
        "transformer_class": point.posterior.prior.gains.classes * np.sqrt(config.feeder.phases),
        "magnitude_noise": noise[..., 0],
        "angle_noise": noise[..., 1] * channels.angle_sigma,
    }

    table = np.stack(np.broadcast_arrays(*columns.values()), axis=-1).transpose(2, 0, 1, 3).tolist()
    phases = ("a", "b", "c") if config.feeder.phases == 3 else (None,)

    def channel(values: list[float]) -> Channel:
        return Channel(**dict(zip(columns, values, strict=True)))

    return tuple(
        Sensor(bus=name, phase=phase, voltage=channel(voltage), current=channel(current))
        for name, by_phase in zip(config.bus_names, table, strict=True)
        for phase, (voltage, current) in zip(phases, by_phase, strict=True)
    )
