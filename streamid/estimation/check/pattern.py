"""Checks whether the residuals follow the loads, as those of a wrong circuit do.

No model of a real feeder is exact, and enough samples show that. So where the data drift, or load has no
meter, a pattern that is plain but small only widens the error bars.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from streamid.arrays import Array, namespace, to_host
from streamid.estimate import Reason
from streamid.estimation.check.evidence import worst_meters
from streamid.estimation.check.significance import Pattern, exceeds
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.bands import TIME_SCALES, Scale
from streamid.estimation.solver.algebra import as_real

_SPARE_ROWS = 20
_MIN_SENSOR_SHARE = 0.95
"""A residual is tested only if at least this share of its variance is the sensors' noise."""
_MIN_SIGNAL_TO_NOISE = 300
"""A mixture of inputs is used only if its variance is at least this multiple of its noise's."""
_UNMETERED_LOAD_ALLOWANCE = 4
"""With unmetered load, the metered loads may explain this many times what chance would, since unmetered loads
follow their voltage and each other."""


class ResidualPattern:
    """The part of a fit's residuals that a regression on the inputs explains."""

    def __init__(self, fit: Fit) -> None:
        self._fit, anchor, rows = fit, fit.anchor, fit.rows[0]
        is_short = anchor.bands[Scale.FAST].freedom < 2 * fit.excitation[0].count + _SPARE_ROWS
        # A slower band with a noise of its own has taken in whatever pattern it had.
        scales = [
            s for s in TIME_SCALES if s in rows and (is_short or rows[s].weight is rows[Scale.FAST].weight)
        ]
        scales = scales[:1] if anchor.has_loads else scales
        xp, count = anchor.device.xp, round(sum(anchor.bands[scale].freedom for scale in scales))
        self._whitened: Array = xp.concat([rows[scale].whitened for scale in scales])
        causes = fit.excitation[0].regressors(xp.concat([rows[scale].inputs for scale in scales]))
        tested = self._whitened
        if anchor.has_loads:
            tested, causes = tested @ _free_of_loads(fit), _far_above_noise(causes)
        self._equations = count * min(rows[Scale.FAST].weight.equations, tested.shape[1])
        pattern = Pattern.of(tested, causes, count, self._equations)
        bands = [rows[scale] for scale in scales]
        if Scale.MEAN in rows and not anchor.has_loads and fit.is_last_step_small:
            bands.append(mean := rows[Scale.MEAN])
            pattern = pattern._replace(
                explained=pattern.explained + float(xp.sum(mean.whitened**2)),
                inside=pattern.inside + mean.weight.equations,
            )
            self._equations += mean.weight.equations
        # The rows are from before the fit's last step, which has taken at most this much out of them.
        taken_out = min(fit.improvement, len(fit.point)) + fit.left_by_taps(0, bands)
        self._pattern = pattern._replace(explained=pattern.explained - taken_out)
        self._is_inexact = fit.drifts or anchor.has_loads

    @property
    def widening(self) -> float:
        """The factor on the error bars, if the part that follows the loads is treated as extra noise."""
        pattern = self._pattern
        is_seen = self._is_inexact and pattern.inside > 0
        return (
            float(np.sqrt(max(pattern.explained / pattern.inside / self._fit.dispersion, 1)))
            if is_seen
            else 1.0
        )

    def findings(self) -> Iterator[Reason]:
        fit, pattern = self._fit, self._pattern
        squares = pattern.explained + pattern.left
        is_patterned = pattern.is_clear(
            fit.dispersion, fit.proposal.provenance.line_penalty, drifts=fit.drifts
        )
        is_large = not fit.anchor.has_loads and exceeds(squares, self._equations)
        if fit.anchor.has_loads:
            is_patterned &= pattern.explained > _UNMETERED_LOAD_ALLOWANCE * pattern.inside
        if not (is_patterned or is_large):
            return
        is_small = max(pattern.explained - pattern.inside, squares - self._equations) < self._equations
        if fit.anchor.has_loads or (self._is_inexact and is_small):
            yield Code.MODEL_INEXACT.because(
                f"A small part of the residuals follows the loads, most of all at buses {self._worst}. "
                "The sigmas are widened for it. A junction or a load without a PMU can do that, "
                "and so can a sensor's own faults."
            )
            return
        if is_patterned:
            yield Code.MODEL_MISMATCH.because(
                f"The residuals follow the loads, most of all at buses {self._worst}. Look for a miswired "
                "sensor, transformer errors, switching inside the window, or load without a PMU."
            )
        if is_large:
            yield Code.NOISE_EXCEEDED.because(
                f"The residuals are {np.sqrt(squares / self._equations):.3g} times the noise, most of all at "
                f"buses {self._worst}. Check [sensors] and rated_current, "
                "and look for bad data at those buses."
            )

    @cached_property
    def _worst(self) -> str:
        """The meters whose channels would explain most of the residuals."""
        anchor, used = self._fit.anchor, np.flatnonzero(self._fit.anchor.tableau.is_used)
        effects = anchor.predictor.to_residuals[used]
        whitened_effects = (
            anchor.device.put(as_real(np.vstack([effects, 1j * effects]))) @ anchor.weights[Scale.FAST].root
        )
        xp, pulls = anchor.device.xp, whitened_effects @ self._whitened.T
        squares, sizes = (
            to_host(xp.vecdot(matrix, matrix)).reshape(2, -1).sum(axis=0)
            for matrix in (pulls, whitened_effects)
        )
        return worst_meters(self._fit, used, squares / (sizes + 1e-300), 3)


def _far_above_noise(causes: Array) -> Array:
    """Return the mixtures of these causes that vary far more than their noise.

    With unmetered load, the noise of each single current is not known, so the weaker mixtures still share
    noise with the residuals.
    """
    ratios, mixtures = namespace(causes).linalg.eigh(causes.T @ causes)
    return causes @ mixtures[:, int(np.count_nonzero(to_host(ratios) < _MIN_SIGNAL_TO_NOISE)) :]


def _free_of_loads(fit: Fit) -> Array:
    """Return the directions [2 outputs, any] of the whitened residuals that unmetered load hardly affects.

    What such load adds may follow the totals that the meters read, since each load has its own power factor.
    """
    anchor, noise = fit.anchor, fit.noise[Scale.FAST]
    root, of_sensors = anchor.weights[Scale.FAST].root, anchor.patterns.sensor_covariance(noise)
    shares, directions = anchor.device.xp.linalg.eigh(root.T @ of_sensors @ root)
    return directions[:, int(np.count_nonzero(to_host(shares) < _MIN_SENSOR_SHARE)) :]
