"""Finds which way each meter's current points, from how the voltages respond to that current.

More load downstream of a meter lowers the voltages there relative to the source. That holds whichever way the
power flows, so solar panels do not mislead the test.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.elements import THREE_PHASES
from streamid.config.schema import Config, Meter
from streamid.estimate import Note
from streamid.estimation.prepare.readings import Readings, spread
from streamid.metering.siting import Siting

LINE_ANGLE = np.exp(1j * np.radians(50))
"""The angle of a typical line's impedance, as a unit phasor. No line differs enough to reverse a sign."""
_CLEAR_SIGMAS = 5
"""The evidence for a direction is clear beyond this many standard deviations."""
_IDLE_SHARE = 1e-3
"""A phase is idle if its changes of load are below this share of the largest at any meter."""
_FEED_POWER_SHARE = 0.7
"""An injection at the head is the feeder's supply, and not a load, if its power exceeds this share of the
largest power at any other meter."""


def magnitude_steps(readings: Readings) -> Floats:
    """Return [steps, meters, phases] the changes in the voltages' magnitudes, per unit."""
    return np.asarray(
        readings.steps(np.abs(readings.voltage)) / np.where(readings.volts > 0, readings.volts, 1)
    )


def steadiest(readings: Readings) -> int:
    """Return the meter with the steadiest voltage, and so nearest the source, of those with most phases."""
    phases = np.count_nonzero(readings.volts, axis=1)
    size = np.sum(spread(magnitude_steps(readings)) ** 2, axis=1)
    return int(np.argmin(np.where(phases == phases.max(), size, np.inf)))


def evidence_of_load(readings: Readings, head: int) -> Floats:
    """Return [meters, phases] the evidence that more load downstream of a meter raises its reading.

    The evidence is in standard deviations.
    """
    voltage, is_live = magnitude_steps(readings), readings.volts > 0
    mean_swing = voltage.sum(axis=1, keepdims=True) / np.maximum(is_live.sum(axis=0), 1)
    sag = (voltage[:, [head]] - (voltage + mean_swing) / 2) * is_live[head]
    # As an admittance, since a steady load's current follows its voltage.
    admittance = readings.current / np.where(readings.voltage == 0, 1, readings.voltage)
    load = (readings.steps(admittance) * LINE_ANGLE).real
    size = spread(load) * readings.volts**2
    load *= size > _IDLE_SHARE * size.max()
    products = np.prod(
        [np.clip(series, -3 * spread(series), 3 * spread(series)) for series in (sag, load)], axis=0
    )
    return np.asarray(products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-300))


def of_meters(evidence: Floats) -> Floats:
    """Return [meters] the sign of the evidence pooled over each meter's phases, or 0 if it is unclear."""
    pooled = evidence.sum(axis=1) / np.sqrt(np.maximum(np.count_nonzero(evidence, axis=1), 1))
    return np.asarray(np.sign(pooled) * (np.abs(pooled) > _CLEAR_SIGMAS))


def power(readings: Readings) -> Floats:
    """Return [meters] the root mean square of each meter's volt-amperes per phase."""
    squares = np.mean(np.abs(readings.current) ** 2, axis=0) * readings.volts**2
    return np.asarray(np.sqrt(squares.sum(axis=1) / np.maximum(np.count_nonzero(readings.volts, axis=1), 1)))


def feeds(readings: Readings, meter: int, evidence: Floats) -> bool:
    """Return whether an injection meter at the head reads the supply from upstream, and not just a load."""
    sizes = power(readings)
    return bool(
        of_meters(evidence)[meter] > 0 or sizes[meter] > _FEED_POWER_SHARE * np.delete(sizes, meter).max() > 0
    )


def with_current_directions(siting: Siting, readings: Readings) -> tuple[Siting, Floats]:
    """Return the siting with any feed marked, and the signs [meters, phases] that correct the currents."""
    heard = [site for site in siting.sites if readings.heard[site.meter]]
    head = min(heard, key=lambda site: (len(siting.above(site.bus)), -len(site.phases)))
    evidence = evidence_of_load(readings, head.meter)
    at_head = [s.meter for s in heard if (s.bus, s.reads, s.is_customer) == (siting.head, "injection", False)]
    if at_head and feeds(readings, at_head[0], evidence):
        siting = siting.with_feed()
    # A small load moves its own voltage less than the others' loads do, so it is tested against the records.
    evidence[[site.meter for site in siting.sites if site.labels and site.reads == "injection"]] = 0
    for site in (site for site in siting.sites if site.labels):
        evidence[site.meter] = evidence[site.meter].sum() / np.sqrt(3 * len(site.labels))
    return siting, signs_for(siting, evidence)


def signs_for(siting: Siting, evidence: Floats) -> Floats:
    """Return [meters, phases] the signs that make each meter's current point the way that its site says."""
    expected = np.zeros(len(evidence))
    expected[[site.meter for site in siting.sites]] = [siting.downstream_sign(site) for site in siting.sites]
    return signs(evidence, expected)


def signs(evidence: Floats, expected: Floats) -> Floats:
    """Return [meters, phases] −1 where the evidence clearly opposes the `expected` sign [meters], else 1."""
    found = np.where(np.abs(evidence) > 1.5 * _CLEAR_SIGMAS, np.sign(evidence), of_meters(evidence)[:, None])
    return np.where(found * expected[:, None] < 0, -1.0, 1.0)


def reversals(signs: Floats, phases: Sequence[str], config: Config) -> Iterator[Note]:
    """Yield a note for each meter whose current is reversed in some phase."""
    for pmu, pmu_signs, present in zip(config.buses, signs, phases, strict=True):
        if wrong := [phase for phase in present if pmu_signs[THREE_PHASES.index(phase)] < 0]:
            part = "" if len(wrong) == len(present) else f" in phase {' and '.join(wrong)}"
            stated = f"toward bus {pmu.toward}" if isinstance(pmu, Meter) else "as current_direction says"
            stated = "what is drawn as positive" if pmu.quantities and not isinstance(pmu, Meter) else stated
            message = (
                f"Meter {pmu.name} points the wrong way{part}: its current is reversed, and does not count "
                f"{stated}. The estimate has corrected its sign. Correct its wiring or "
                "its configuration."
            )
            yield Note(code="meter_reversed", subject=pmu.name, message=message, bus=pmu.name)
