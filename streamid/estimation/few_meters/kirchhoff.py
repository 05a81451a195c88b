"""Holds each current against the one that feeds it. A wrong ratio would otherwise pass for a wrong line.

Where the circuit says that one meter's current is part of another's, a change in it must arrive there whole.
"""

from collections.abc import Iterator

import numpy as np

from streamid.config.schema import Config
from streamid.estimate import Reason
from streamid.estimation.diagnosis.reasons import Code
from streamid.estimation.few_meters.discovery.survey import Survey
from streamid.estimation.few_meters.readings import Readings
from streamid.estimation.few_meters.response import Response
from streamid.estimation.few_meters.siting import Site

_TOLERATED, _SIGMAS = 0.15, 5
"""Of a change: what losses, and loads that follow their voltage, may add to it or take from it."""
_STILL_COMMON = 0.5
"""Of what holding the other phases has taken from a slope: that which may be left in it."""


def findings(response: Response, readings: Readings, config: Config) -> Iterator[Reason]:
    survey, names, faults = (
        Survey(readings, min(response.sites, key=lambda own: response.skeleton.numbers[own.bus]).meter),
        config.bus_names,
        [],
    )
    for upper, parts in _fed_by(response).items():
        if not (meters := [own.meter for own in parts if survey.size[own.meter]]):
            continue
        found, common = survey.shares(upper.meter, meters)
        doubt = _TOLERATED + _SIGMAS * found.sigma
        # What moves all loads together can only raise a slope, unless one meter takes it from another.
        is_wrong = (found.slope > 1 + doubt + _STILL_COMMON * common) | (
            found.slope < 1 - doubt - (len(meters) > 1) * np.minimum(common, 0.5)
        )
        faults += [
            f"{names[meters[k]]} shows {found.slope[k]:.2g} times at {names[upper.meter]}"
            for k in np.flatnonzero(is_wrong)
        ]
    if faults:
        yield Code.SENSOR_FAULT.because(
            f"A change of current at meter {'; one at '.join(faults[:3])}, where it should show once. Check "
            "their current transformers' ratios, where they stand, and the switches between them."
        )


def _fed_by(response: Response) -> dict[Site, list[Site]]:
    """For each meter, those next below it that it reads whole: not round a loop, nor through a delta."""
    lumps, read = response.skeleton.lumps, dict[Site, frozenset[int]]()
    for site in response.sites:
        rows = [k for k, own in enumerate(response.channels) if own.kind and own.site == site]
        shares = np.abs(response.of_channels[rows, : len(lumps)]).max(
            axis=0, initial=0
        ) * response.channel_volts[rows].max(initial=0)
        shares /= np.where(response.lump_volts == 0, np.inf, np.abs(response.lump_volts))
        if shares.any() and np.all((shares < 0.05) | (shares > 0.85)):
            read[site] = frozenset(np.flatnonzero(shares > 0.5).tolist())
    fed: dict[Site, list[Site]] = {}
    for site, own in read.items():
        if above := [other for other in read if own < read[other]]:
            parts = fed.setdefault(min(above, key=lambda other: len(read[other])), [])
            parts += [site] * all(read[part] != own for part in parts)
    return fed
