"""Checks that enough current has flowed to measure the lines."""

from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from streamid.averaging.samples import CURRENT
from streamid.circuit.circuit import Pair
from streamid.circuit.modes import POSITIVE_MODE, ZERO, ZERO_MODE
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.prepare.bands import Scale

_MAX_SWITCH_SHARE = 0.05
"""The standard deviation of a switch's impedance may be at most this share of the median line's impedance.
Otherwise the switch may really be a line."""
_MIN_SNR = 10
"""A bus is loaded if its current's mean square exceeds the variance of its noise by this factor."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    """Yield a reason if too little current has flowed to measure a line, a switch, or any section at all.

    An idle spur is no obstacle to `good`. A lightly loaded line is one, since it could pass for a switch.
    """
    model, provenance = evidence.model, evidence.proposal.provenance
    if provenance.has_sections:
        if not any(section.is_determined() for section in FittedSection.between_meters(evidence.unaided)):
            yield Code.IMPEDANCE_UNDETERMINED.because(
                "No section has been measured. That takes a voltage at each of its ends, and a current that "
                "passes through it and varies. `streamid plan` shows where a meter would help."
            )
        return
    branches = model.circuit.branches
    buses = model.circuit.buses
    metered = len(evidence.proposal.metered_buses)
    spurs = idle_spurs(model.between.keys(), idle_buses(evidence))
    carrying = [k for pair, k in model.between.items() if pair not in spurs and pair[1] < metered]
    # A regulator may have next to no impedance, and a winding may keep the zero sequence from a line.
    lines = [
        k for k in carrying if branches[k].warms or (branches[k].has_ratio and provenance.saw_one_sequence)
    ]
    has_zero = (
        provenance.saw_one_sequence and ZERO in provenance.other_sequences and not model.circuit.has_ratios
    )
    for mode, of_what in [(POSITIVE_MODE, ""), (ZERO_MODE, " of the zero sequence")][: 1 + has_zero]:
        if weak := [k for k in lines if model.wald(k, mode) < CERTAIN]:
            yield _too_little_current(evidence.named(weak), of_what)
    sizes = [abs(line.ohms) / buses[line.ends[1]].volts ** 2 for line in branches.values() if line.warms]
    limit = _MAX_SWITCH_SHARE * np.median(sizes or np.inf)
    switches = (
        k for k in carrying if model.identified_branch(k).kind == "switch" and not provenance.saw_one_sequence
    )
    if uncertain_switches := [
        k
        for k in switches
        if evidence.unaided.sigma(k)[POSITIVE_MODE].max() > limit * buses[branches[k].ends[1]].volts ** 2
    ]:
        yield _too_little_current(evidence.named(uncertain_switches))


def idle_spurs(lines: Collection[Pair], idle: Collection[int]) -> set[Pair]:
    """Return the lines beyond which all buses are `idle`. A feeder that is idle throughout has no spurs."""
    spurs = set[Pair]()
    while rest := set(lines) - spurs:
        lines_at = Counter(bus for pair in rest for bus in pair)
        if not (tips := {bus for bus, count in lines_at.items() if count == 1 and bus in idle}):
            return spurs
        spurs |= {pair for pair in rest if tips.intersection(pair)}
    return set()


def idle_buses(evidence: Evidence) -> set[int]:
    """Return the metered buses whose currents are nothing but noise."""
    anchor, metering = evidence.fit.anchor, evidence.proposal.metering
    is_loaded = anchor.rms**2 * anchor.frames > _MIN_SNR * evidence.fit.noise[Scale.FAST].sensors.sum(axis=1)
    return {*evidence.proposal.metered_buses} - {
        *metering.bus[is_loaded & (metering.kind == CURRENT)].tolist()
    }


def _too_little_current(lines: str, of_what: str = "") -> Reason:
    return Code.IMPEDANCE_UNDETERMINED.because(
        f"Too little current{of_what} has flowed to measure {lines}. More data will help."
    )
