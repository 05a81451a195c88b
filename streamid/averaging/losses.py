"""What the averager could not use, in words that name the devices."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.arrays import Integers
from streamid.averaging.alignment import Drop
from streamid.errors import listing

_EXPLANATIONS = {
    Drop.INVALID: "a value or the time is missing or impossible",
    Drop.FLAGGED: (
        'the status word reports bad data or an unlocked clock; set angles = "own" if the clock runs free'
    ),
    Drop.DUPLICATE: "they repeat an instant; check feeder.frames_per_second",
    Drop.LATE: "they are behind most buses; check the clock, or raise window.wait_seconds",
    Drop.AHEAD: "they are far ahead of most buses; check the clock",
    Drop.INCOMPLETE: "another bus has no frame at their instants",
    Drop.FROZEN: "they repeat the last value while the other buses move; check the PMU",
}


def losses(dropped: Integers, absences: Integers, buses: Sequence[str]) -> Iterator[tuple[str, str]]:
    """A cause and a sentence for each kind of loss, from counts as `Averager` keeps them."""
    if absences.any():
        yield "absent", f"Samples lack usable frames from {_worst(absences, buses)}"
    for cause in Drop:
        if total := dropped[cause].sum():
            # The buses that lose frames this way are the ones that did report.
            whose = "" if cause is Drop.INCOMPLETE else f" from {_worst(dropped[cause], buses)}"
            yield cause.label, f"Dropped {total} frames{whose}: {_EXPLANATIONS[cause]}"


def _worst(counts: Integers, buses: Sequence[str]) -> str:
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return "bus " + listing([f"{buses[bus]!r} ({counts[bus]})" for bus in order])
