"""The readings of meters without angles, once those that cannot be used have been taken out."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from streamid.arrays import Floats
from streamid.config.quantities import Quantities
from streamid.errors import InputError, listing
from streamid.estimate import Note
from streamid.ingest.meters.repeats import usual_hold_seconds, without_stuck_runs
from streamid.ingest.meters.series import Series, in_order

log = logging.getLogger(__name__)

_MIN_COVERED_SHARE = 0.95
"""A meter has long gaps if its readings cover less than this share of the time that the best meter's do."""
CONFLICTS = "repeat a time with another value"
Losses = defaultdict[str, Counter[str]]
"""For each cause, how many readings of each meter are not used."""


class MeterReadings(NamedTuple):
    quantities: Quantities
    series: dict[str, Series]
    """The meter's series of readings, by the name of each quantity, such as "v_mag" or "p"."""

    @property
    def seconds(self) -> float:
        """The longest interval of the quantities that are used."""
        return max(series.seconds for series in self.used)

    @property
    def used(self) -> list[Series]:
        return [self.series[name] for name in self.quantities.names]


class Found(NamedTuple):
    """The readings of all smart meters and SCADA points, with notes on those that cannot be used."""

    readings: dict[str, MeterReadings]
    """The readings of each usable meter, by its name."""
    left_out: list[str]
    """The meters that are not used, such as those that have no usable voltage."""
    notes: list[Note]


class Column(NamedTuple):
    """The readings of one quantity of one meter, in any order. NaN is a missing value."""

    meter: str
    quantity: str
    time: Floats
    value: Floats


def meters_in_columns(columns: Iterable[Column], origin: str, *, has_pmus: bool) -> Found:
    """Return the meters that have these readings, which are in volts, watts and vars."""
    losses: Losses = defaultdict(Counter)
    totals = defaultdict[str, dict[str, Series]](dict)
    for meter, name, time, values in columns:
        totals[meter][name], conflicts = in_order(time, values, lambda instant: [instant])
        losses[CONFLICTS][meter] += conflicts
    return usable_meters(totals, losses, origin, has_pmus=has_pmus)


def columns_of(meters: Mapping[str, MeterReadings]) -> list[Column]:
    """Return each voltage and power series that the estimator uses from these meters."""
    return [
        Column(name, quantity, meter.series[quantity].start, meter.series[quantity].value)
        for name, meter in meters.items()
        for quantity in meter.quantities.names
    ]


def usable_meters(
    totals: Mapping[str, Mapping[str, Series]], losses: Losses, origin: str, *, has_pmus: bool
) -> Found:
    """Return the meters without the readings that cannot be used, and report all that has been left out."""
    readings, stuck = dict[str, MeterReadings](), Counter[str]()
    for meter, channels in totals.items():
        series = dict[str, Series]()
        for name, total in ((name, total) for name, total in channels.items() if name[0] != "i"):
            moving = without_stuck_runs(total, is_voltage=name[0] == "v")
            stuck[meter] += len(total.start) - len(moving.start)
            series |= {name: moving} if len(moving.start) > 1 else {}
        if quantities := Quantities.of(series):
            hold = max(usual_hold_seconds(series[name]) for name in quantities.voltages)
            readings[meter] = MeterReadings(quantities._replace(hold_seconds=hold), series)
            losses["lack the other phases or the active power that they belong with"][meter] += sum(
                len(series[name].start) for name in series.keys() - quantities.names
            )
        else:
            losses["are of meters that have no voltage"][meter] += sum(len(s.start) for s in series.values())
    for cause, counts in ((cause, +counts) for cause, counts in losses.items() if counts.total()):
        meters = listing([repr(meter) for meter, _ in counts.most_common()])
        log.warning(
            "%s: %d readings %s, and are not used: those of %s", origin, counts.total(), cause, meters
        )
    empty, notes = [meter for meter in totals if meter not in readings], list[Note]()
    if empty and not (readings or has_pmus):
        raise InputError(
            f"{origin}: no meter has a voltage that varies; found {listing(list(map(repr, empty)))}"
        )
    if stuck := +stuck:
        message = (
            f"A channel of meter {listing([meter for meter, _ in stuck.most_common()])} stays at one "
            f"value for hours. Those {stuck.total()} readings are not used. Check that meter and its link."
        )
        notes.append(Note(code="values_stuck", subject="meters", message=message))
    if empty:
        message = (
            f"Meter {listing(empty)} has no usable voltage, and is left out. Its load counts as unmetered."
        )
        notes.append(Note(code="meter_unused", subject="recording", message=message))
    return Found(_with_long_gaps_marked(readings), empty, notes)


def _with_long_gaps_marked(readings: dict[str, MeterReadings]) -> dict[str, MeterReadings]:
    covered = {
        name: min(len(series.start) * series.seconds for series in meter.used)
        for name, meter in readings.items()
    }
    least = _MIN_COVERED_SHARE * max(covered.values(), default=0)
    return {
        name: meter._replace(quantities=meter.quantities._replace(has_long_gaps=covered[name] < least))
        for name, meter in readings.items()
    }
