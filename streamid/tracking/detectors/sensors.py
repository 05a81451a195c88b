"""Detects clocks and sensors that have gone wrong, and sensors that are right again."""

from streamid.averaging.samples import Samples
from streamid.tracking.detectors.diagnosis import Diagnosis, Finding
from streamid.tracking.references.base import Reference
from streamid.tracking.sensors.health import PERSISTENT, Exclusion

ERRATIC_RUN = 15
"""A sensor is blamed without a usual cause only after a change of the grid has had this long to be named."""
_OF_THE_WHOLE_METER = "clock_drift", "swapped_phases"
"""The causes that spoil the current as well as the voltage, though that may take a while to show."""


def poor_clock(diagnosis: Diagnosis) -> Finding:
    """Detect meters whose phasors have all turned together. From then on, their angles are not trusted."""
    context, run = diagnosis.context, diagnosis.run
    if (meters := diagnosis.turned_clocks()) is None:
        return Finding.NOT_THIS
    if len(run) <= PERSISTENT:
        return Finding.WAIT
    context.clocks.distrust(meters, run.start)
    diagnosis.retime()
    if diagnosis.reference.is_founded:
        return diagnosis.resume(context.state)
    run.discard()
    return Finding.EXPLAINED


def faulty_sensor(diagnosis: Diagnosis) -> Finding:
    """Detect one meter without which the run fits, and take its faulty channels out of service.

    A meter that was wrong from the start may instead have been mended.
    """
    context, run, faults = diagnosis.context, diagnosis.run, diagnosis.context.faults
    if not (sensor := diagnosis.faulty_sensor()):
        return Finding.NOT_THIS
    bus, channels, cause = sensor
    if len(run) <= (ERRATIC_RUN if cause == "erratic" else PERSISTENT):
        return Finding.WAIT
    if diagnosis.accept_as_repair(sensor):
        faults.recover(bus, run.start, repaired=True)
        return diagnosis.resume(context.state)
    is_whole = cause in _OF_THE_WHOLE_METER or bus in faults.excluded
    if bus not in faults.excluded:
        faults.report(bus, cause, run.start)
    faults.excluded[bus] = Exclusion(cause, channels | (is_whole & channels.any(axis=0)))
    return diagnosis.resume(context.state)


def recovered_sensors(reference: Reference, sample: Samples) -> None:
    """Put back in service the channels that have fitted for some samples in a row, up to this one."""
    context = reference.context
    for bus, exclusion in list(context.faults.excluded.items()):
        fits = not context.silent[bus] and reference.fits_with(sample, exclusion.channels)
        exclusion.since = exclusion.since if exclusion.fitting else float(sample.span[0, 0])
        exclusion.fitting = (exclusion.fitting + 1) * fits
        if exclusion.fitting >= PERSISTENT:
            context.faults.recover(bus, exclusion.since)
