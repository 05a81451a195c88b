"""The readings of all meters without angles in some files, in volts, watts and vars."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import Quantity
from streamid.config.quantities import Quantities
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.estimate import Note
from streamid.ingest.meters.repeats import usual_hold_seconds, without_stuck_runs
from streamid.ingest.meters.series import Series, in_order, steps_of_register, sum_of
from streamid.ingest.meters.tables import Channel, MeterTable, open_meter_tables
from streamid.ingest.tables.clock import Clock
from streamid.textual.text import folded

log = logging.getLogger(__name__)

_MIN_COVERED_SHARE = 0.95
"""A meter has long gaps if its readings cover less than this share of the time that the best meter's do."""
_FACTORS = {"kV": 1e3, "kW": 1e3, "kvar": 1e3, "MW": 1e6, "Mvar": 1e6}
_WATT_SECONDS = {"Wh": 3600.0, "varh": 3600.0, "kWh": 3.6e6, "kvarh": 3.6e6}
_CONFLICTS = "repeat a time with another value"
_Losses = defaultdict[str, Counter[str]]
"""For each cause, how many readings of each meter are not used."""


class MeterReadings(NamedTuple):
    quantities: Quantities
    series: dict[str, Series]
    """By the name of each quantity, such as "v_mag" or "p"."""

    @property
    def seconds(self) -> float:
        """The longest interval of the quantities that are used."""
        return max(series.seconds for series in self.used)

    @property
    def used(self) -> list[Series]:
        return [self.series[name] for name in self.quantities.names]


class Found(NamedTuple):
    readings: dict[str, MeterReadings]
    """By the meters' names."""
    left_out: list[str]
    """The meters that have no usable voltage."""
    notes: list[Note]
    others: list[Path]
    """The files that may hold phasors."""


class _Part(NamedTuple):
    """Readings of one channel from one file, in the order of that file's rows."""

    table: MeterTable
    time: Floats
    value: Floats


def read_meters(paths: Sequence[Path], config: Config) -> Found:
    """Return what these files have of meters without angles."""
    tables, others = open_meter_tables(paths, config)
    Clock.settle([table.clock for table in tables])
    spellings = {folded(name): name for name in config.bus_names}
    parts = defaultdict[str, defaultdict[Quantity, list[_Part]]](lambda: defaultdict(list))
    for table in tables:
        for (meter, quantity), time, value in _channels(table):
            parts[spellings.setdefault(folded(meter), meter)][quantity].append(_Part(table, time, value))
        if table.others and table.is_mapped:
            log.warning("%s: passing over %s", table.sheet.path, listing(list(map(repr, table.others))))
    losses: _Losses = defaultdict(Counter)
    totals = dict[str, dict[str, Series]]()
    for meter, channels in parts.items():
        terms = defaultdict[str, list[Series]](list)
        for quantity, pieces in channels.items():
            terms[quantity.name].append(_series(quantity, pieces, meter, losses))
        totals[meter] = {name: sum_of(each) for name, each in terms.items()}
    return _usable(totals, losses, listing([str(table.sheet.path) for table in tables], 2), others)


def meters_in_arrays(time: Floats, columns: Mapping[tuple[str, str], Floats], origin: str) -> Found:
    """Return the meters of these values [instants], which are listed by the meter and the quantity."""
    losses: _Losses = defaultdict(Counter)
    totals = defaultdict[str, dict[str, Series]](dict)
    for (meter, name), values in columns.items():
        totals[meter][name], conflicts = in_order(time, values, lambda instant: [instant])
        losses[_CONFLICTS][meter] += conflicts
    return _usable(totals, losses, origin, [])


def _usable(
    totals: Mapping[str, Mapping[str, Series]], losses: _Losses, origin: str, others: list[Path]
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
            losses["are of no use without the rest of their kind"][meter] += sum(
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
    if empty and not (readings or others):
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
    return Found(_with_long_gaps_marked(readings), empty, notes, others)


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


def _channels(table: MeterTable) -> Iterator[tuple[Channel, Floats, Floats]]:
    """Yield each channel of the file with its times and its values."""
    # A file may have a PMU's frames too, in rows where these channels are empty.
    blocks = [
        (block.time[is_used], block.first[is_used], block.values[is_used])
        for block in table.blocks(lambda size: None)
        for is_used in [~np.isnan(block.values).all(axis=1)]
    ]
    if not blocks:
        return
    time, first, values = map(np.concatenate, zip(*blocks, strict=True))
    order = np.argsort(first, kind="stable")
    starts, bounds = np.unique(first[order], return_index=True)
    for start, rows in zip(starts.tolist(), np.split(order, bounds[1:]), strict=False):
        times, columns = time[rows], values[rows].T
        for place, column in zip(table.places.tolist(), columns, strict=True):
            yield table.channels[int(start) + place], times, column


def _series(quantity: Quantity, parts: Sequence[_Part], meter: str, losses: _Losses) -> Series:
    """Return one channel's readings as means in volts, watts or vars, and count those that are left out."""
    time, value = np.concatenate([part.time for part in parts]), np.concatenate([p.value for p in parts])
    series, conflicts = in_order(time, value, parts[0].table.clock.folds)
    losses[_CONFLICTS][meter] += conflicts
    if quantity.register:
        series, resets = steps_of_register(series)
        losses["are where a register was reset"][meter] += resets
    elif parts[0].table.is_stamped_at_end:
        series = series._replace(start=series.start - series.seconds)
    factor = _FACTORS.get(quantity.unit or "", 1.0)
    if quantity.unit in _WATT_SECONDS:
        factor = _WATT_SECONDS[quantity.unit] / (series.seconds or np.nan)
    return series._replace(value=series.value * factor * (-1 if quantity.export else 1))
