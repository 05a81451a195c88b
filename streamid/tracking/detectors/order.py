"""Works out why samples misfit one after another, by asking one detector after another.

The simplest causes are tried first. A run that ends by itself, before any is found, was bad data.
"""

from streamid.estimate import Reason
from streamid.estimation.check.verdict import Code
from streamid.textual.times import utc_minute
from streamid.tracking.detectors import grid, operation, sensors
from streamid.tracking.detectors.diagnosis import Diagnosis, Finding

_CAUSES = (
    sensors.poor_clock,
    operation.stale_reference,
    grid.change_at_one_bus,
    operation.tap,
    sensors.faulty_sensor,
    grid.switched_lines,
    operation.drift,
)


def explain(diagnosis: Diagnosis) -> bool:
    """Return whether some detector explains the run, which has then ended."""
    if len(diagnosis.run.numbers) < 2:
        return False
    for detector in (grid.known_state, *(_CAUSES if diagnosis.is_due else ()), grid.unnamed_change):
        if (finding := detector(diagnosis)) is not Finding.NOT_THIS:
            return finding is Finding.EXPLAINED
    return False


def doubt(diagnosis: Diagnosis) -> Reason | None:
    """Return what an estimate has to say while the run is unexplained."""
    start = utc_minute(diagnosis.run.start)
    if diagnosis.run.is_announced:
        return Code.GRID_CHANGED.because(
            f"The grid changed at {start}, and these are the lines from before. Wait for the new ones."
        )
    if diagnosis.is_harmless():
        return None
    return Code.CHANGE_SUSPECTED.because(
        f"The samples since {start} do not fit these lines. The next few will tell why."
    )
