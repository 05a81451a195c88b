"""Checks that the samples of the other states of the grid fit the same lines as those of the longest one."""

from collections.abc import Iterator

from scipy.special import chdtri

from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import FALSE_ALARM
from streamid.estimation.check.verdict import STATES_DIFFER

_ALLOWANCE = 2.0
"""On the variance. The noise is learned from the longest epoch, and that of an angle grows
with the current."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    """Unmetered load differs from one state to the next, so that says nothing where there is any."""
    fit = evidence.fit
    if fit.is_sketch or fit.anchor.has_loads:
        return
    for epoch, bands in zip(fit.epochs[1:], fit.rows[1:], strict=True):
        squares = sum(float(epoch.device.xp.sum(rows.whitened**2)) for rows in bands.values())
        equations = sum(rows.weight.equations * epoch.bands[scale].freedom for scale, rows in bands.items())
        if squares - fit.improvement - fit.left_by_taps > _ALLOWANCE * fit.dispersion * chdtri(
            max(equations, 1), FALSE_ALARM
        ):
            yield STATES_DIFFER
