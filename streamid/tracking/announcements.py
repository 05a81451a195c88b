"""The difference between two models of the grid, as events."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamid.errors import line_name
from streamid.estimate import EventKind
from streamid.estimation.fit.facts import ohms_text
from streamid.estimation.propose.search.cleaning.observations import Levels
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.journal import Journal

LEAST_IMPEDANCE_STEP = 0.1
"""Of a line's impedance. Resistance alone moves this much in 25 K."""
LEAST_SHUNT_STEP = 0.005
"""Of the feeder's largest current."""


class Difference(NamedTuple):
    kind: EventKind
    ends: tuple[int, int]
    before: complex
    after: complex
    """Admittances."""


def differences(before: Network, after: Network, levels: Levels, *, values: bool = True) -> list[Difference]:
    """Those that are large enough to report. Two separate fits are compared by their topologies alone."""
    old, new = (-network.grounded_matrix() for network in (before, after))
    found = [Difference("line_closed", ends, 0, new[ends]) for ends in _pairs(after.joined & ~before.joined)]
    found += [Difference("line_opened", ends, old[ends], 0) for ends in _pairs(before.joined & ~after.joined)]
    if not values:
        return found
    # A cable takes its charging with it.
    switched = {bus for difference in found for bus in difference.ends}
    for ends in _pairs(before.joined & after.joined):
        if abs(old[ends] / new[ends] - 1) > LEAST_IMPEDANCE_STEP:
            found.append(Difference("impedance_changed", ends, old[ends], new[ends]))
    amperes = np.abs(new[:-1, -1] - old[:-1, -1]) * levels.nominal_volts / levels.rms_current.max()
    for bus in np.flatnonzero(amperes > LEAST_SHUNT_STEP).tolist():
        if bus not in switched or amperes[bus] > 10 * LEAST_SHUNT_STEP:
            found.append(Difference("shunt_changed", (bus, before.buses), old[bus, -1], new[bus, -1]))
    return found


def announce(
    journal: Journal, found: Sequence[Difference], time: float, buses: Sequence[str], volts: float
) -> None:
    for kind, (a, b), before, after in found:
        if kind == "shunt_changed":
            kvar = 3 * volts**2 * (after - before).imag / 1000
            journal.add(kind, time, f"The shunt at bus {buses[a]} stepped by {kvar:+.3g} kvar.", bus=buses[a])
            continue
        line = buses[a], buses[b]
        if kind == "impedance_changed":
            what = f"went from {ohms_text(1 / before)} to {ohms_text(1 / after)}"
        else:
            what = f"closed, with {ohms_text(1 / after)}" if after else "opened"
        journal.add(kind, time, f"Line {line_name(line)} {what}.", line=line)


def _pairs(joined: np.ndarray) -> Iterator[tuple[int, int]]:
    return ((a, b) for a, b in np.argwhere(np.triu(joined)).tolist())
