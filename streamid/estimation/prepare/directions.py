"""Which way each meter points, from how the voltages answer its current.

More load beyond a meter lowers the voltages there against that of the source. That holds whichever way the
power flows, so solar panels do not mislead it.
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
"""Of a usual line's impedance. No line is far enough from it to turn a sign."""
_CLEAR = 5
"""Sigmas."""
_IDLE = 1e-3
"""Of the largest meter's changes."""
_FEEDS = 0.7
"""Of the largest power at any other meter. An injection that large at the head is no load there."""


def swings(readings: Readings) -> Floats:
    """[steps, meters, phases] The changes in the voltages' magnitudes, per unit."""
    return np.asarray(
        readings.steps(np.abs(readings.voltage)) / np.where(readings.volts > 0, readings.volts, 1)
    )


def steadiest(readings: Readings) -> int:
    """The meter that is nearest to the source, of those with the most phases."""
    phases = np.count_nonzero(readings.volts, axis=1)
    size = np.sum(spread(swings(readings)) ** 2, axis=1)
    return int(np.argmin(np.where(phases == phases.max(), size, np.inf)))


def loadlike(readings: Readings, head: int) -> Floats:
    """[meters, phases] The evidence, in sigmas, that more load beyond a meter raises its reading."""
    voltage, is_live = swings(readings), readings.volts > 0
    others = voltage.sum(axis=1, keepdims=True) / np.maximum(is_live.sum(axis=0), 1)
    sag = (voltage[:, [head]] - (voltage + others) / 2) * is_live[head]
    # As an admittance, since a steady load's current follows its voltage.
    admittance = readings.current / np.where(readings.voltage == 0, 1, readings.voltage)
    load = (readings.steps(admittance) * LINE_ANGLE).real
    size = spread(load) * readings.volts**2
    load *= size > _IDLE * size.max()
    products = np.prod([np.clip(own, -3 * spread(own), 3 * spread(own)) for own in (sag, load)], axis=0)
    return np.asarray(products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-300))


def of_meters(evidence: Floats) -> Floats:
    """[meters] 1, −1, or 0 where its phases together do not show."""
    pooled = evidence.sum(axis=1) / np.sqrt(np.maximum(np.count_nonzero(evidence, axis=1), 1))
    return np.asarray(np.sign(pooled) * (np.abs(pooled) > _CLEAR))


def power(readings: Readings) -> Floats:
    """[meters] Volt-amperes in a phase, as a root mean square."""
    squares = np.mean(np.abs(readings.current) ** 2, axis=0) * readings.volts**2
    return np.asarray(np.sqrt(squares.sum(axis=1) / np.maximum(np.count_nonzero(readings.volts, axis=1), 1)))


def feeds(readings: Readings, meter: int, evidence: Floats) -> bool:
    """Whether an injection meter above all others reads the current from above, and not just a load."""
    sizes = power(readings)
    return bool(of_meters(evidence)[meter] > 0 or sizes[meter] > _FEEDS * np.delete(sizes, meter).max() > 0)


def pointed(siting: Siting, readings: Readings) -> tuple[Siting, Floats]:
    """With its feed, if it has one, and the signs [meters, phases] that put the currents right."""
    heard = [site for site in siting.sites if readings.heard[site.meter]]
    head = min(heard, key=lambda site: (len(siting.above(site.bus)), -len(site.phases)))
    evidence = loadlike(readings, head.meter)
    at_head = [site.meter for site in heard if (site.bus, site.reads) == (siting.head, "injection")]
    if at_head and feeds(readings, at_head[0], evidence):
        siting = siting.with_feed()
    return siting, signs_for(siting, evidence)


def signs_for(siting: Siting, evidence: Floats) -> Floats:
    """[meters, phases] Those that make each meter read as its site says."""
    expected = np.zeros(len(evidence))
    expected[[site.meter for site in siting.sites]] = [siting.downstream_sign(site) for site in siting.sites]
    return signs(evidence, expected)


def signs(evidence: Floats, expected: Floats) -> Floats:
    """[meters, phases] −1 where the evidence is clearly against the sign [meters] that was expected."""
    found = np.where(np.abs(evidence) > 1.5 * _CLEAR, np.sign(evidence), of_meters(evidence)[:, None])
    return np.where(found * expected[:, None] < 0, -1.0, 1.0)


def reversals(signs: Floats, phases: Sequence[str], config: Config) -> Iterator[Note]:
    for pmu, own, present in zip(config.buses, signs, phases, strict=True):
        if wrong := [phase for phase in present if own[THREE_PHASES.index(phase)] < 0]:
            part = "" if len(wrong) == len(present) else f" in phase {' and '.join(wrong)}"
            stated = f"toward bus {pmu.toward}" if isinstance(pmu, Meter) else "as current_direction says"
            message = (
                f"Meter {pmu.name} points the wrong way{part}: its current is reversed, and does not count "
                f"{stated}. The estimate has turned it round. Correct its wiring or "
                "its configuration."
            )
            yield Note(code="meter_reversed", subject=pmu.name, message=message, bus=pmu.name)
