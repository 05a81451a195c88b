"""Checks that the residuals' drift is small enough to be temperature, and reports the temperature swing."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complexes, Floats, Integers, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.estimate import Note, Reason
from streamid.estimation.check.evidence import Evidence, worst_meters
from streamid.estimation.check.regulators import hidden_regulator
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.bands import TIME_SCALES, Scale
from streamid.estimation.solver.algebra import as_complex

_MAX_DRIFT_SHARE = 0.03
"""The share of the voltage drops that may drift, beyond a temperature that all lines share."""
_MIN_SAMPLES_PER_BUS = 4
"""With fewer samples, the loads can seem to explain most of a change in the grid."""
_PER_KELVIN = 0.004
"""The relative change in a conductor's resistance for each kelvin."""


def findings(evidence: Evidence) -> Iterator[Reason | Note]:
    fit, anchor = evidence.fit, evidence.fit.anchor
    if swing := anchor.swing:
        message = (
            f"The resistances moved together by ±{100 * swing:.2g} %, as in ±{swing / _PER_KELVIN:.2g} K. "
            "They are given at their mean, and r_sigma includes the swing that a whole day is likely to have."
        )
        yield Note(code="temperature", subject="lines", message=message)
    # Unmetered load is slow too, and the check of the drops speaks for it.
    if anchor.has_loads or not fit.has_slow_noise or hidden_regulator(evidence):
        return
    voltages = np.flatnonzero((fit.proposal.metering.kind == VOLTAGE) & anchor.tableau.is_used)
    sizes, drops = _drift_and_drops(fit, voltages)
    share = float(np.sqrt(sizes.sum() / drops))
    worst = worst_meters(fit, voltages, sizes, 3)
    message = f"The voltage drops drift by {100 * share:.2g} %, most of all at bus {worst}."
    if share > _MAX_DRIFT_SHARE:
        advice = "Temperature cannot explain that. Look for switching, a faulty sensor or load without a PMU."
        yield Code.UNEXPLAINED_DRIFT.because(f"{message} {advice}")
    elif len(anchor.table) < _MIN_SAMPLES_PER_BUS * (len(fit.proposal.metered_buses) + 8):
        yield Code.DRIFT_UNSURE.because(f"{message} More data will tell whether that is harmless.")
    else:
        advice = "Temperature and errors that vary with load do that. The sigmas allow for it."
        yield Note(code="drift", subject="lines", message=f"{message} {advice}")


def _drift_and_drops(fit: Fit, voltages: Integers) -> tuple[Floats, float]:
    """Return the sum of squares of each voltage's drift, and that of all the voltage drops, per unit."""
    anchor, predictor = fit.anchor, fit.anchor.predictor
    is_same_phase = predictor.metering.phase[voltages, None] == predictor.metering.phase[voltages]

    def squares(rows: Complexes) -> Floats:
        """Return each voltage's sum of squares, measured from the mean of all voltages in its phase."""
        rows = rows / predictor.mean[voltages]
        return np.asarray(
            np.sum(np.abs(rows - rows @ (is_same_phase / is_same_phase.sum(axis=0))) ** 2, axis=0)
        )

    bands = [anchor.bands[scale] for scale in TIME_SCALES if scale in anchor.bands]
    fast, *slower = (
        squares(predictor.in_channels(as_complex(to_host(band.residuals)))[:, voltages]) for band in bands
    )
    drift = sum(slower) - fast * sum(band.freedom for band in bands[1:]) / anchor.bands[Scale.FAST].freedom
    is_current = np.pad(
        predictor.metering.kind[predictor.input_channels] != VOLTAGE, (0, len(predictor.inputs))
    )
    to_drops = (
        predictor.to_states[:, anchor.tableau.node_of_channel[voltages]]
        * is_current[: len(predictor.inputs), None]
    )
    drops = sum(
        squares(to_host(band.drivers)[:, predictor.inputs] @ to_drops).sum() for band in anchor.bands.values()
    )
    return np.maximum(drift, 0), float(drops) + 1e-300
