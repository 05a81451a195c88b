"""Checks that the samples of the other epochs fit the same lines as the samples of the longest epoch."""

from collections.abc import Iterator

from scipy.special import chdtri

from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import FALSE_ALARM
from streamid.estimation.check.verdict import STATES_DIFFER

_VARIANCE_ALLOWANCE = 2.0
"""A factor on the variance. The noise is learned from the longest epoch, and the noise that an angle error
causes grows with the current."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    """Yield a reason for each other epoch whose residuals are too large.

    The check is skipped if there is unmetered load, since such load differs from one epoch to the next.
    """
    fit = evidence.fit
    if fit.is_sketch or fit.anchor.has_loads:
        return
    for epoch, bands in zip(fit.epochs[1:], fit.rows[1:], strict=True):
        squares = sum(float(epoch.device.xp.sum(rows.whitened**2)) for rows in bands.values())
        equations = sum(rows.weight.equations * epoch.bands[scale].freedom for scale, rows in bands.items())
        squares -= fit.improvement + fit.left_by_taps(epoch.number, bands.values())
        if squares > _VARIANCE_ALLOWANCE * max(fit.misfit, 1) * chdtri(max(equations, 1), FALSE_ALARM):
            yield STATES_DIFFER
