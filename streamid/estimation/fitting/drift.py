"""Allows for errors that wander, such as a sensor's gain in the sun.

What the loads do not explain of the residuals is the same whatever the circuit, so it can be taken as noise
without hiding a wrong one. In the samples it does not average out, and counts many times. The steps from one
sample to the next are nearly free of it, and are fitted too.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Floats
from streamid.estimation.diagnosis.residuals import exceeds
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.metering.allowances import DRIFT_DISCOUNT, drift_weight
from streamid.estimation.metering.readings import Anchor
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.estimation.solver.likelihood import Likelihood, Readings
from streamid.estimation.solver.posterior import Stretch
from streamid.linalg import triangular_factor

_EDGE = 1.25
"""On the largest variance that noise alone would show in any direction."""
_MOST_HIDDEN = 30
"""A drift's variance, over the part of it that the loads do not explain. Both follow the hour of the day."""


def allowing_for_drift(fitted: CircuitFit, data: Anchor) -> CircuitFit:
    posterior, anchor = fitted.point.posterior, fitted.point.likelihoods[0]
    if not (data.drifts or exceeds(anchor.value, anchor.equations)) or not data.steps:
        return fitted
    if not (data.drifts or len(_excess(anchor, data.causes(anchor)))):
        return fitted
    (tableau, levels), *others = posterior.stretches
    steps, weight = Likelihood(anchor.solved, data.steps), drift_weight(levels.samples)
    steps_readings = _with_noise(data.steps, _excess(steps, data.causes(steps)))
    fitted = replace(fitted, has_steps=True)

    def refitted(noise: Floats) -> CircuitFit:
        stretches = (
            Stretch(tableau, _with_noise(levels, weight * noise)),
            *others,
            Stretch(tableau, steps_readings),
        )
        return fitted.refitted(
            replace(posterior, stretches=stretches, discount=DRIFT_DISCOUNT).at(fitted.point.parameters)
        )

    fitted = refitted(_excess(anchor, data.causes(anchor)))
    if exceeds((anchor := fitted.point.likelihoods[0]).value, anchor.equations):
        white = Likelihood(anchor.solved, replace(levels, noise=data.steps.noise))
        regressors = data.causes(white)
        unexplained, whole = (_excess(white, own) for own in (regressors, regressors[:, :0]))
        if _size(whole, white) < _MOST_HIDDEN * _size(unexplained, white):
            return refitted(whole)
    return fitted


def _size(patterns: Floats, likelihood: Likelihood) -> float:
    return float(
        np.sum(
            (as_real(as_complex(patterns) @ likelihood.solved.relations) @ likelihood.weighting.whitener) ** 2
        )
    )


def _excess(likelihood: Likelihood, causes: Floats) -> Floats:
    """[patterns, 2 channels] The noise that is left beyond what was expected."""
    count, width = causes.shape[1], likelihood.whitened.shape[1]
    correction, freedom = likelihood.weighting.correction, likelihood.readings.samples - count
    if freedom < width:
        return correction[:0]
    left = triangular_factor(np.hstack([causes, likelihood.whitened]))[count:, count:]
    variance, patterns = np.linalg.eigh(left.T @ left / freedom)
    large = variance > _EDGE * (1 + np.sqrt(width / freedom)) ** 2
    return np.asarray((np.sqrt(variance[large] - 1) * patterns[:, large]).T @ correction)


def _with_noise(readings: Readings, patterns: Floats) -> Readings:
    return replace(readings, noise=np.vstack([readings.noise, patterns]))
