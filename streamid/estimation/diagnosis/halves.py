"""Whether the two halves of the window give the same impedances, within their sigmas.

In coordinates in which the posterior is white, let A be the information of the first half, and u its slope
at the best fit to all. Under the model, u has the covariance A − A². What exceeds that is an error which the
model does not know of, whatever the noise is taken to be. So the test costs no second fit.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from streamid.arrays import Floats, to_host
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.metering.readings import Anchor
from streamid.estimation.solver.likelihood import Likelihood

_FALSE_ALARM = 1e-3
"""A false one widens the error bars by a third or so, and leaves the verdict alone."""
_SEEN_BY_BOTH = 0.02
"""The variance of u. It is a quarter where the halves know equally much, and 0 where one knows nothing."""


def disagreement(fitted: CircuitFit, data: Anchor) -> float:
    """How many times too narrow the error bars are, or 1 if the halves agree."""
    point = fitted.point
    kinds = (point.likelihoods[0], False), (fitted.steps, True)
    halves = [own for whole, of_steps in kinds if whole and (own := _of_first_half(whole, data, of_steps))]
    if not halves:
        return 1.0
    first = 2 * fitted.circuit.offsets[list(fitted.circuit.branches)]
    modes = point.root @ np.linalg.qr(point.root[np.r_[first, first + 1]].T)[0]
    slope = sum(slope for slope, _ in halves) @ modes / point.dispersion
    pull = sum(information @ modes for _, information in halves) / point.dispersion
    whitened = point.root.T @ pull
    variance, turn = np.linalg.eigh(modes.T @ pull - whitened.T @ whitened)
    seen = variance > _SEEN_BY_BOTH
    squares, freedom = float(np.sum((slope @ turn[:, seen]) ** 2 / variance[seen])), np.count_nonzero(seen)
    return float(np.sqrt(squares / freedom)) if freedom and squares > chdtri(freedom, _FALSE_ALARM) else 1.0


def _of_first_half(whole: Likelihood, data: Anchor, of_steps: bool) -> tuple[Floats, Floats] | None:
    """Its slope and its information. The rest of its likelihood is large, and is let go."""
    if not (rows := data.first_half(of_steps=of_steps)):
        return None
    half = Likelihood(whole.solved, replace(rows, noise=whole.readings.noise), like=whole)
    return half.slope, to_host(half.information)
