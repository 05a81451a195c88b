"""Checks the voltages for faults that leave no residual: a wrong unit, or too few digits."""

from collections.abc import Iterator

import numpy as np

from streamid.averaging.samples import VOLTAGE
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.rounding import rounded_parts

MIN_LIVE_VOLTS = 40
_NOMINAL_RANGE_PU = 0.75, 1.3
"""The accepted range, per unit of the nominal voltage. A mistake of √2 or √3 either way falls outside."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    metering, anchor = evidence.proposal.metering, evidence.fit.anchor
    parts = rounded_parts(evidence.history.anchor.source, int(metering.pmu[anchor.reference_channel]))
    if rounded := [part for part in parts if part != "angles" or not metering.own_clocks.any()]:
        yield Code.VOLTAGES_ROUNDED.because(
            f"The voltages' {' and '.join(rounded)} differ between buses by the same amounts "
            "while the loads change. They have too few digits, or come from one sensor. The lines are a "
            "guess: give each bus's own voltage, with every digit."
        )
    volts = anchor.rms[(metering.kind == VOLTAGE) & anchor.tableau.is_used]
    kv = evidence.config.feeder.nominal_kv
    # A feeder may have several voltage levels, of which one should be the nominal one.
    volts = float(volts[np.abs(np.log(volts * 3**0.5 / 1000 / kv + 1e-30)).argmin()] if kv else volts.max())
    if kv and not _NOMINAL_RANGE_PU[0] < (share := volts * 3**0.5 / 1000 / kv) < _NOMINAL_RANGE_PU[1]:
        found = f"{share:.3g} times those of feeder.nominal_kv"
    elif not kv and volts < MIN_LIVE_VOLTS:
        found = "too low for a feeder"
    else:
        return
    yield Code.VOLTAGE_LEVEL.because(
        f"The voltages are {volts:.4g} V, {found}, and the impedances scale with them. They must be "
        "volts RMS, line to neutral: check the units in [[input]], or set feeder.nominal_kv to match."
    )
