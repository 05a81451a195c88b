"""Reads the meters without angles in some files, and converts their values to volts, watts and vars."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.config.inputs import Quantity
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.ingest.meters.readings import CONFLICTS, Found, Losses, usable_meters
from streamid.ingest.meters.series import Series, in_order, steps_of_register, sum_of
from streamid.ingest.meters.tables import Channel, MeterTable, open_meter_tables
from streamid.ingest.tables.clock import Clock
from streamid.textual.text import folded

log = logging.getLogger(__name__)

_FACTORS = {"kV": 1e3, "kW": 1e3, "kvar": 1e3, "MW": 1e6, "Mvar": 1e6}
_WATT_SECONDS = {"Wh": 3600.0, "varh": 3600.0, "kWh": 3.6e6, "kvarh": 3.6e6}


class _Part(NamedTuple):
    """Readings of one channel from one file, in the order of that file's rows."""

    table: MeterTable
    time: Floats
    value: Floats


def read_meters(paths: Sequence[Path], config: Config) -> tuple[Found, list[Path]]:
    """Return what these files have of meters without angles, and the files that may hold phasors."""
    tables, others = open_meter_tables(paths, config)
    Clock.settle([table.clock for table in tables])
    spellings = {folded(name): name for name in config.bus_names}
    parts = defaultdict[str, defaultdict[Quantity, list[_Part]]](lambda: defaultdict(list))
    for table in tables:
        for (meter, quantity), time, value in _channels(table):
            parts[spellings.setdefault(folded(meter), meter)][quantity].append(_Part(table, time, value))
        if table.others and table.is_mapped:
            log.warning("%s: passing over %s", table.sheet.path, listing(list(map(repr, table.others))))
    losses: Losses = defaultdict(Counter)
    totals = dict[str, dict[str, Series]]()
    for meter, channels in parts.items():
        terms = defaultdict[str, list[Series]](list)
        for quantity, pieces in channels.items():
            terms[quantity.name].append(_series(quantity, pieces, meter, losses))
        totals[meter] = {name: sum_of(each) for name, each in terms.items()}
    origin = listing([str(table.sheet.path) for table in tables], 2)
    return usable_meters(totals, losses, origin, has_pmus=bool(others)), others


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


def _series(quantity: Quantity, parts: Sequence[_Part], meter: str, losses: Losses) -> Series:
    """Return one channel's readings as means in volts, watts or vars, and count those that are left out."""
    time, value = np.concatenate([part.time for part in parts]), np.concatenate([p.value for p in parts])
    series, conflicts = in_order(time, value, parts[0].table.clock.folds)
    losses[CONFLICTS][meter] += conflicts
    if quantity.register:
        series, resets = steps_of_register(series)
        losses["are where a register was reset"][meter] += resets
    elif parts[0].table.is_stamped_at_end:
        series = series._replace(start=series.start - series.seconds)
    factor = _FACTORS.get(quantity.unit or "", 1.0)
    if quantity.unit in _WATT_SECONDS:
        factor = _WATT_SECONDS[quantity.unit] / (series.seconds or np.nan)
    return series._replace(value=series.value * factor * (-1 if quantity.export else 1))
