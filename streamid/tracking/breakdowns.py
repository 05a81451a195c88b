"""Keeps samples that no circuit can produce from blocking the estimates.

Such samples can make a matrix singular, or a number infinite. They stay in the window for days, and over
restarts, so trying again would not help. Instead, the estimate is made from a part of the window.
"""

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from streamid.arrays import Integers
from streamid.errors import InputError
from streamid.estimate import Reason
from streamid.estimation.check.verdict import Code
from streamid.textual.times import utc_minute
from streamid.tracking.states import BAD, UNSETTLED
from streamid.window.rolling import Window

log = logging.getLogger(__name__)

T = TypeVar("T")
BREAKDOWNS = ArithmeticError, ValueError
"""What a numerical breakdown raises. `LinAlgError` is a ValueError, and so is SciPy's refusal of a NaN."""
_MIN_SAMPLES = 16


def from_solvable_samples(window: Window, estimate: Callable[[tuple[Reason, ...]], T]) -> T:
    """Call `estimate` on the whole window. If that breaks down, leave out one part after another.

    `estimate` is given the reasons that it must report. The window's labels are left as they were. Raises
    InputError if no part can be solved.
    """
    try:
        return estimate(())
    except InputError:
        raise
    except BREAKDOWNS as error:
        cause = f"{type(error).__name__}: {error}"
    log.warning("The window's samples cannot be solved together (%s), so parts of it are tried", cause)
    labels = window.labels
    for places in _parts_to_leave_out(np.flatnonzero(labels >= 0)):
        numbers = window.oldest + places
        start, end = window[numbers[[0, -1]]].span.diagonal()
        reason = Code.SAMPLES_UNSOLVABLE.because(
            f"The samples from {utc_minute(start)} to {utc_minute(end)} are left out, since with them the "
            "equations had no solution. Look for meters that then read values which no grid can have."
        )
        window.relabel(numbers, BAD)
        try:
            return estimate((reason,))
        except BREAKDOWNS:
            continue
        finally:
            window.relabel(numbers, labels[places])
    raise InputError(f"no circuit can produce these samples ({cause}). Check the meters and their mapping")


def discard_unchecked(window: Window, *, has_model: bool) -> None:
    """Mark as bad the samples whose check has broken down, which are all samples if there is no model yet."""
    labels = window.labels
    window.relabel(
        window.oldest + np.flatnonzero((labels == UNSETTLED) | ((labels >= 0) & (not has_model))), BAD
    )


def _parts_to_leave_out(places: Integers) -> Iterator[Integers]:
    """Yield the earlier half, the later half, and then all but ever fewer of the latest samples."""
    kept = len(places) // 2
    if kept:
        yield from (places[:-kept], places[-kept:])
    while (kept := kept // 2) >= _MIN_SAMPLES:
        yield places[:-kept]
