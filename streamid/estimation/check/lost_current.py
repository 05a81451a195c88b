"""Checks Kirchhoff's current law, wherever the proposal has no unmetered load to take up what is lost."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import to_host
from streamid.averaging.samples import CURRENT
from streamid.estimate import Reason
from streamid.estimation.check.evidence import worst_meters
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.bands import Scale

_NONLINEAR_SHARE = 3e-3
"""The share of a current by which the errors of its transformers may vary with the load."""
_MIN_SLOW_TO_FAST = 4
"""The least ratio of the slow changes' variance to the fast changes' that indicates a load. For noise the
ratio is 1, and for most loads it is far more."""


def findings(fit: Fit) -> Iterator[Reason]:
    anchor, predictor = fit.anchor, fit.anchor.predictor
    # A search has looked for such load itself, with no circuit.
    if Scale.SLOW not in anchor.bands or fit.proposal.provenance.near_unmetered_load is not None:
        return
    fast, slow = (
        np.sum(to_host(anchor.bands[scale].residuals) ** 2, axis=0).reshape(2, -1).sum(axis=0)
        for scale in (Scale.FAST, Scale.SLOW)
    )
    channels = predictor.output_channels
    counts = [anchor.bands[scale].freedom for scale in (Scale.FAST, Scale.SLOW)]
    is_supply = np.array([meter.reads == "supply" for meter in predictor.metering.meters])[
        predictor.metering.meter
    ]
    shares = np.sqrt(slow / anchor.frames / len(anchor.table)) / (anchor.rms[channels] + 1e-30)
    is_lost = (channels >= 0) & ((predictor.metering.kind == CURRENT) & is_supply)[channels]
    if (
        is_lost := is_lost
        & (shares > _NONLINEAR_SHARE)
        & (slow / counts[1] > _MIN_SLOW_TO_FAST * fast / counts[0])
    ).any():
        yield Code.UNMETERED_LOAD.because(
            f"The current at {worst_meters(fit, channels[is_lost], shares[is_lost])} differs from the sum "
            f"of the metered loads by {100 * shares[is_lost].max():.2g} %, which changes slowly. "
            "Look for load without a PMU."
        )
