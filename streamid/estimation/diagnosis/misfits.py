"""What the residuals of a fitted circuit say against it.

No model of a real feeder is exact, and enough samples show that. So where the data drift, or load has no
meter, a misfit that is plain but smaller than the noise of a single sample only widens the error bars.
"""

from dataclasses import dataclass

import numpy as np

from streamid.errors import listing
from streamid.estimate import Reason
from streamid.estimation.diagnosis.reasons import CONTRADICTIONS, Code
from streamid.estimation.diagnosis.residuals import Pattern, exceeds
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.metering.readings import Anchor
from streamid.estimation.solver.likelihood import Likelihood


@dataclass(frozen=True)
class Misfits:
    reasons: tuple[Reason, ...]
    widening: float
    """Of the sigmas, if what follows the loads is taken as noise of its own."""

    @classmethod
    def of(cls, fitted: CircuitFit, data: Anchor, penalty: float) -> "Misfits":
        """`penalty` is what a branch must gain to be in the circuit."""
        point, reasons, variance = fitted.point, [], fitted.point.dispersion
        is_rough = fitted.has_steps or data.is_instrumented
        for own in filter(None, (point.likelihoods[0], fitted.steps)):
            pattern = Pattern.of(own.whitened, data.causes(own), own.readings.samples, own.equations)
            is_patterned = pattern.is_clear(point.dispersion, penalty, drifts=fitted.has_steps)
            is_large = exceeds(own.value, own.equations)
            if is_rough and pattern.inside:
                variance = max(variance, pattern.explained / pattern.inside)
            if not (is_patterned or is_large):
                continue
            excess = max(pattern.explained - pattern.inside, own.value - own.equations)
            if is_rough and excess < own.equations / own.readings.samples * data.samples:
                reasons.append(_inexact(_worst(fitted, own)))
            else:
                reasons += [_mismatch(_worst(fitted, own))] * is_patterned
                reasons += [_too_noisy(own, _worst(fitted, own))] * is_large
        return cls(tuple(reasons), float(np.sqrt(variance / point.dispersion)))

    @property
    def contradict(self) -> bool:
        return any(reason.code in CONTRADICTIONS for reason in self.reasons)


def _inexact(worst: str) -> Reason:
    return Code.MODEL_INEXACT.because(
        f"A small part of the residuals follows the loads, most of all at buses {worst}. The sigmas are "
        "widened for it. A junction or a load without a PMU can do that, and so can a sensor's own faults."
    )


def _mismatch(worst: str) -> Reason:
    return Code.MODEL_MISMATCH.because(
        f"The residuals follow the loads, most of all at buses {worst}. Look for a miswired sensor, "
        "transformer errors, switching inside the window, or load without a PMU."
    )


def _too_noisy(likelihood: Likelihood, worst: str) -> Reason:
    return Code.NOISE_EXCEEDED.because(
        f"The residuals are {np.sqrt(likelihood.value / likelihood.equations):.3g} times the noise, most of "
        f"all at buses {worst}. Check [sensors] and rated_current, and look for bad data at those buses."
    )


def _worst(fitted: CircuitFit, likelihood: Likelihood) -> str:
    by_meter = np.r_[likelihood.pull_by_channel(), 0][fitted.metering.places].max(axis=(0, 1))
    return listing([fitted.circuit.buses[bus].name for bus in np.argsort(-by_meter)[:3]])
