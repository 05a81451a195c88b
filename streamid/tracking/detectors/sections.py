"""Detects a change in a section's impedance, which unmetered load hides from the check of single samples.

The fit finds such a step in hindsight (see `estimation/check/changes.py`). It counts once the samples after
it give a better model on their own.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from msgspec import structs

from streamid.estimation.estimator import Outcome, WarmStart
from streamid.estimation.prepare.history import History
from streamid.tracking.references.base import Reference
from streamid.tracking.states import SUPERSEDED

_MOST_CHANGES = 3
"""The changes that one estimate looks for."""


def since_last_change(
    reference: Reference, history: History, estimate: Callable[[History], Outcome]
) -> Outcome:
    """Return the estimate. If a section has changed, report that, and set the earlier samples aside."""
    window, journal = reference.context.window, reference.context.journal
    outcome = estimate(history)
    for _ in range(_MOST_CHANGES):
        if (time := outcome.changed_at) is None:
            break
        numbers, labels = np.arange(window.oldest, window.total), window.labels
        is_earlier = (labels >= 0) & (window.starts(numbers) <= time)
        window.relabel(numbers[is_earlier], SUPERSEDED)
        reference.warm_start, later = WarmStart(), _remaining(reference, history)
        after = later and estimate(later)
        # A wrong circuit can seem to change too, but it fits the later samples no better.
        if not after or (outcome.estimate.verdict == "poor_fit" and after.estimate.verdict != "good"):
            window.relabel(numbers[is_earlier], labels[is_earlier])
            break
        journal.report_change(time)
        events = journal.since(after.estimate.window.start)
        outcome = replace(after, estimate=structs.replace(after.estimate, events=events))
    return outcome


def _remaining(reference: Reference, before: History) -> History | None:
    """Return the history of the samples that are left, with the findings and the notes of the earlier one."""
    if not (later := reference.history()):
        return None
    assert before.span
    span = structs.replace(before.span, samples=len(reference.context.window) - sum(later.left_out.values()))
    return replace(later, span=span, findings=before.findings, notes=before.notes)
