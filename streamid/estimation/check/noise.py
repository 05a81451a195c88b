"""Checks that the learned noise is plausible for working sensors, and agrees with the configuration."""

from collections.abc import Iterator

import numpy as np

from streamid.averaging.samples import VOLTAGE
from streamid.estimate import Note, Reason
from streamid.estimation.check.evidence import Evidence, worst_meters
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.bands import Scale

_KINDS, _KEYS = ("voltage", "current"), ("magnitude_sigma", "angle_sigma")
_MAX_INFLATION = 22, 60
"""For voltages and for currents, the largest factor by which correlation between frames raises the variance
of their mean. Public data reach 19, and the currents' noise is learned only roughly."""
_MAX_NOISE_PU = 0.01
"""Noise of this size is as large as the voltage drops along a feeder."""


def findings(evidence: Evidence) -> Iterator[Reason | Note]:
    fit, metering = evidence.fit, evidence.proposal.metering
    if fit.is_sketch:
        return
    anchor, variance = fit.anchor, fit.noise[Scale.FAST].sensors
    voltages = np.flatnonzero((metering.kind == VOLTAGE) & anchor.tableau.is_used)
    shares = np.sqrt(variance[voltages].sum(axis=1) / anchor.frames) / anchor.rms[voltages]
    if (is_wild := shares > _MAX_NOISE_PU).any():
        yield Code.NOISE_EXCEEDED.because(
            f"A sample's voltage has a noise of {100 * shares.max():.2g} %, which no working sensor has, "
            f"at bus {worst_meters(fit, voltages[is_wild], shares[is_wild])}. Check that PMU and its wiring."
        )
    factors = variance / fit.sensors.expected
    is_contradicted = (
        fit.sensors.is_stated & ~np.isclose(factors, 1, rtol=0.01) & anchor.tableau.is_used[:, None]
    )
    for kind, cause in np.ndindex(2, 2):
        if not len(wrong := np.flatnonzero(is_contradicted[:, cause] & (metering.kind == kind))):
            continue
        key, factor = f"sensors.{_KINDS[kind]}.{_KEYS[cause]}", float(np.median(factors[wrong, cause]))
        where = worst_meters(fit, wrong, np.abs(np.log(factors[wrong, cause])))
        message = (
            f"The samples are {factor**0.5:.2g} times as noisy as {key} says, at bus {where}. "
            "The learned noise is used."
        )
        if factor > min(anchor.frames, _MAX_INFLATION[kind]) and not (fit.drifts or anchor.has_loads):
            yield Code.NOISE_EXCEEDED.because(f"{message} Check that key and rated_current, or leave it out.")
        else:
            hint = " Correlation between frames can do that." * (factor > 1)
            yield Note(code="noise_contradicted", subject=key, message=message + hint)
