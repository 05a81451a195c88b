"""Detects normal operation that the reference had not seen yet. None of this is an event."""

from streamid.tracking.detectors.diagnosis import Diagnosis, Finding


def stale_reference(diagnosis: Diagnosis) -> Finding:
    """Detect loads that are unlike those from which the reference was made."""
    return _go_on(diagnosis) if diagnosis.refit() else Finding.NOT_THIS


def tap(diagnosis: Diagnosis) -> Finding:
    """Detect a regulator's move."""
    return _go_on(diagnosis) if diagnosis.accept_as_tap() else Finding.NOT_THIS


def drift(diagnosis: Diagnosis) -> Finding:
    """Detect a misfit that is too weak to matter, or a step of load that no switching explains."""
    return _go_on(diagnosis) if diagnosis.accept_as_drift() else Finding.NOT_THIS


def _go_on(diagnosis: Diagnosis) -> Finding:
    return diagnosis.resume(diagnosis.context.state, is_cut=False)
