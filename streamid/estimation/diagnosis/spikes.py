"""Finds the samples with a wrong value that is too small for the tracker's rough circuit to show."""

import numpy as np

from streamid.arrays import Flags
from streamid.estimation.fitting.whole import Sight
from streamid.estimation.search.by_phase.feeder import FittedFeeder

_SIGMAS, _AT_ONCE = 12, 60
_MOST = 0.05
"""Of the samples. More are no accidents."""


def spikes(feeder: FittedFeeder) -> Flags:
    """[samples] Of the anchor: where some residual leaves both its neighbours, and they agree."""
    layout = feeder.layout
    sight = Sight(feeder.fit.belief, layout.service(layout.anchor, to_fit=True), None)
    steps = np.diff(sight.residuals(feeder.nodes.samples), axis=0)
    # The noise of an angle grows with the current, so each hour or so has its own.
    for own in np.array_split(steps, max(len(steps) // _AT_ONCE, 1)):
        own /= np.maximum(np.median(np.abs(own), axis=0), 1)
    into, out_of = np.vstack([-steps[:1], steps]), np.vstack([steps, -steps[-1:]])
    found = np.any(np.minimum(np.abs(into), np.abs(out_of)) > _SIGMAS + 2 * np.abs(into + out_of), axis=1)
    return np.asarray(found & (found.mean() < _MOST))
