"""Checks that the fit has converged."""

from collections.abc import Iterator

import numpy as np

from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import UNSETTLED
from streamid.estimation.solver.gauss_newton import Stop


def findings(evidence: Evidence) -> Iterator[Reason]:
    """Yield a reason if an unconverged fit's next step moves a branch by more than a standard deviation.

    A fit that still moves only its gains, its shunts or its priors' widths has settled well enough, unless it
    moves them so far that the means' residuals could not be tested.
    """
    fit, model = evidence.fit, evidence.model
    if fit.stop is Stop.CONVERGED:
        return
    steps = (fit.parameters.basis @ (fit.posterior.mean - fit.posterior.data.point)).reshape(-1, 2)
    are_branches_still = all(
        np.all(np.abs(steps[model.circuit.offsets[k]]) <= model.sigma(k)[0]) for k in model.between.values()
    )
    if not (are_branches_still and (fit.anchor.has_loads or fit.is_last_step_small)):
        yield UNSETTLED
