"""What has been learned of the sensors, and of what drifts, that an engineer should hear of."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.averaging.samples import VOLTAGE
from streamid.circuit.modes import POSITIVE
from streamid.errors import line_name, listing
from streamid.estimate import Note, Reason
from streamid.estimation.diagnosis.reasons import Code
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.metering.gains import SIGMA_OF_CLASS
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.regulators import regulated_line
from streamid.estimation.nodal.network import Network
from streamid.estimation.search.anchoring import Topology

_KINDS = ("voltage", "current")
_KEYS = ("magnitude_sigma", "angle_sigma")
_CORRELATED = np.array([22, 60])
"""The most by which correlation between frames raises the variance of their mean. Public data reach 19, and
the currents' noise is learned only roughly."""
_MOST_NOISE = 0.01
"""Of the voltage. It is as much as the drops along a feeder."""
_TEMPERATURE = 0.03
"""The share of the voltage drops that may drift, beyond a temperature that all lines share."""
_TO_JUDGE_DRIFT = 4
"""Samples for each bus. With fewer, the loads can seem to explain most of a change in the grid."""
_PER_KELVIN = 0.004
_CLASS_SIGMAS = 6
_BEST_CLASS = 0.02
"""An error within this is no fault, however much better the other transformers are."""


def report(topology: Topology, fitted: CircuitFit, buses: Sequence[str]) -> tuple[list[Reason], list[Note]]:
    measurements, swing = topology.measurements, topology.swing
    found = [
        *_of_noise(measurements, buses),
        *_of_drift(measurements, topology.found.solution.point.network, fitted, buses),
        *_of_classes(measurements, fitted, buses),
    ]
    if swing:
        message = (
            f"The resistances moved together by ±{100 * swing:.2g} %, as in ±{swing / _PER_KELVIN:.2g} K. "
            "They are given at their mean, and r_sigma includes that swing."
        )
        found.append(Note(code="temperature", subject="lines", message=message))
    return [f for f in found if isinstance(f, Reason)], [f for f in found if isinstance(f, Note)]


def beyond_any_sensor(shares: Floats, buses: Sequence[str]) -> Iterator[Reason]:
    """`shares` [buses] are the noise of a sample's voltage, per unit."""
    if shares.max() > _MOST_NOISE:
        yield Code.NOISE_EXCEEDED.because(
            f"A sample's voltage has a noise of {100 * shares.max():.2g} %, which no working sensor has, "
            f"at {_worst(shares > _MOST_NOISE, shares, buses)}. Check that PMU and its wiring."
        )


def _of_noise(measurements: Measurements, buses: Sequence[str]) -> Iterator[Reason | Note]:
    if (noise := measurements.noise) is None:
        return
    levels = measurements.levels
    shares = np.sqrt(levels.noise_variance[VOLTAGE] * levels.samples / levels.frames) / levels.nominal_volts
    yield from beyond_any_sensor(shares, buses)
    explicable = np.minimum(measurements.levels.frames / measurements.levels.samples, _CORRELATED)
    for kind, cause in np.argwhere(noise.contradicted.any(axis=1)).tolist():
        key, factor = f"sensors.{_KINDS[kind]}.{_KEYS[cause]}", noise.factor[kind, :, cause]
        wrong = noise.contradicted[kind, :, cause]
        message = (
            f"The samples are {np.sqrt(np.median(factor[wrong])):.2g} times as noisy as {key} says, at "
            f"{_worst(wrong, np.abs(np.log(factor)), buses)}. The learned noise is used."
        )
        if np.median(factor[wrong]) > explicable[kind] and not len(noise.drift):
            yield Code.NOISE_EXCEEDED.because(f"{message} Check that key and rated_current, or leave it out.")
        else:
            hint = " Correlation between frames can do that." * bool(np.median(factor[wrong]) > 1)
            yield Note(code="noise_contradicted", subject=key, message=message + hint)


def of_regulator(line: tuple[int, int], buses: Sequence[str]) -> Reason:
    return Code.REGULATOR.because(
        f"The voltage steps across {line_name((buses[line[0]], buses[line[1]]))}, as at a "
        "regulator, which the model lacks. Do not trust that line, or watch each side as a feeder.",
    )


def _of_drift(
    measurements: Measurements, network: Network, fitted: CircuitFit, buses: Sequence[str]
) -> Iterator[Reason | Note]:
    levels = measurements.levels
    drift = measurements.drift[:, : len(buses)] / levels.mean[VOLTAGE]
    if line := regulated_line(network, measurements.tap_patterns, only_moving=fitted.circuit.has_ratios):
        yield of_regulator(line, buses)
    elif len(drift):
        size = np.linalg.norm(drift - drift.mean(axis=1, keepdims=True), axis=0)
        observations = measurements.plain(POSITIVE).calibrated(network.calibration)
        drops = float(observations.device.xp.linalg.vector_norm(observations.potential[:, :-1]))
        share = np.linalg.norm(size) * levels.nominal_volts * np.sqrt(levels.frames) / drops
        where = _worst(size >= np.sort(size)[-min(3, len(size))], size, buses)
        message = f"The voltage drops drift by {100 * share:.2g} %, most of all at {where}."
        if share > _TEMPERATURE:
            advice = "That is no temperature. Look for switching, a faulty sensor or load without a PMU."
            yield Code.UNEXPLAINED_DRIFT.because(f"{message} {advice}")
        elif levels.samples < _TO_JUDGE_DRIFT * (len(buses) + 8):
            yield Code.DRIFT_UNSURE.because(f"{message} More data will tell whether that is harmless.")
        else:
            advice = "Temperature and errors that vary with load do that. The sigmas allow for it."
            yield Note(code="drift", subject="lines", message=f"{message} {advice}")


def _of_classes(measurements: Measurements, fitted: CircuitFit, buses: Sequence[str]) -> Iterator[Reason]:
    found = fitted.classes[~measurements.adjustments.loose].max(initial=0)
    if found and not measurements.stated.transformer_class.any():
        message = f"The transformers are of class {found:.2g} or so, and not ideal as stated."
        yield Code.CLASS_EXCEEDED.because(f"{message} Correct transformer_class, or leave it out.")
    yield from beyond_their_class(fitted, buses)


def beyond_their_class(fitted: CircuitFit, buses: Sequence[str]) -> Iterator[Reason]:
    point = fitted.point
    sigma = np.maximum(
        fitted.by_channel(point.posterior.prior.sigma), _BEST_CLASS * SIGMA_OF_CLASS[:, None, None]
    )
    excess = np.abs(fitted.by_channel(point.parameters) / sigma).max(axis=(1, 3))
    for kind, sigmas in zip(_KINDS, excess, strict=True):
        if sigmas.max() > _CLASS_SIGMAS:
            yield Code.CLASS_EXCEEDED.because(
                f"The {kind} transformer errs far beyond its class at "
                f"{_worst(sigmas > _CLASS_SIGMAS, sigmas, buses)}. Check its ratio, and transformer_class."
            )


def _worst(chosen: Flags, size: Floats, buses: Sequence[str]) -> str:
    return "bus " + listing([buses[bus] for bus in np.argsort(-size) if chosen[bus]])
