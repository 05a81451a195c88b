"""Puts the rows of any number of files, in any order, into the order of time, in bounded memory.

Each block is sorted and written to a temporary file, and the time of one row in so many is kept in memory.
Those marks cut all time into stretches of about equal size, and say which part of each block belongs to one.
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.errors import InputError
from streamid.ingest.frames import SLOT_ROUNDING
from streamid.ingest.tables.table import Block
from streamid.textual.times import iso_8601

log = logging.getLogger(__name__)

IN_MEMORY_BYTES = 32 * 2**20
_CELLS_TO_A_MARK = 4096
_CELLS_AT_ONCE = 250_000


class Instants(NamedTuple):
    time: Floats
    weight: Floats
    values: Floats
    """[instants, channels] NaN where no file has one."""


class _Run(NamedTuple):
    path: Path
    places: Integers
    offset: int
    rows: int
    stride: int
    marks: Floats
    end: float


@dataclass
class _Repeats:
    first_row: int
    first_time: float
    rows: int = 0
    differing: int = 0


class Spool:
    def __init__(self, file: IO[bytes], channels: int) -> None:
        self._file, self._channels = file, channels
        self._runs: list[_Run] = []
        self._repeats: dict[Path, _Repeats] = {}
        self.first_times = np.zeros(0)
        """Some in a row, which show the frame rate."""
        self.reached = 0.0
        """The share of the time's stretches that has been given out."""

    def add(self, path: Path, places: Integers, block: Block) -> None:
        table = np.column_stack(block)[np.argsort(block.time, kind="stable")]
        stride, offset = _CELLS_TO_A_MARK // len(places) + 1, self._file.tell()
        try:
            self._file.write(table.tobytes())
            self._file.flush()
        except OSError as error:
            place = f"{tempfile.gettempdir()}: {error.strerror}"
            raise InputError(f"{path}: no room to sort it in {place}; set TMPDIR to another folder") from None
        self._runs.append(
            _Run(path, places, offset, len(table), stride, table[::stride, 0].copy(), table[-1, 0])
        )
        if len(self.first_times) < 100 and len(times := np.unique(block.time)) > len(self.first_times):
            self.first_times = times[:1000]

    def spans(self) -> dict[Path, tuple[float, float]]:
        """The first and the last time of each file."""
        spans: dict[Path, tuple[float, float]] = {}
        for run in self._runs:
            start, end = spans.get(run.path, (np.inf, -np.inf))
            spans[run.path] = min(start, float(run.marks[0])), max(end, run.end)
        return spans

    def discard(self, paths: Collection[Path]) -> dict[Path, int]:
        """Only if they hold under half of the channels, and so give no sample. Returns the rows of each."""
        runs, rows = [run for run in self._runs if run.path in paths], Counter[Path]()
        if 2 * len({place for run in runs for place in run.places.tolist()}) < self._channels:
            self._runs = [run for run in self._runs if run.path not in paths]
            for run in runs:
                rows[run.path] += run.rows
        return rows

    def instants(self, rate: float) -> Iterator[Instants]:
        """Times that share a slot are one instant. Of several values for it, the first counts."""
        marks = np.sort(_slots(np.concatenate([run.marks for run in self._runs]), rate))
        edges = [*np.unique(marks[:: _CELLS_AT_ONCE // _CELLS_TO_A_MARK]).tolist(), np.inf]
        starts, ends = _slots(np.array([(run.marks[0], run.end) for run in self._runs]), rate).T
        for done, (start, stop) in enumerate(pairwise(edges), 1):
            runs = [self._runs[k] for k in np.flatnonzero((starts < stop) & (ends >= start))]
            parts = [self._read(run, start, stop, rate) for run in runs]
            slots = np.unique(np.concatenate([_slots(part[:, 0], rate) for part in parts]))
            self.reached = done / (len(edges) - 1)
            # Files that have few of the channels make a table far larger than themselves.
            for some in np.array_split(slots, len(slots) * self._channels // (2 * _CELLS_AT_ONCE) + 1):
                yield self._table(runs, parts, some, rate)
        for path, repeats in self._repeats.items():
            causes = " Check feeder.frames_per_second, the digits of the times, and the time zone."
            log.warning(
                "%s: %d rows repeat an instant, first row %d (%s), and are not used. %d of them differ.%s",
                *(path, repeats.rows, repeats.first_row, iso_8601(repeats.first_time), repeats.differing),
                causes * bool(repeats.differing),
            )

    def _read(self, run: _Run, start: float, stop: float, rate: float) -> Floats:
        first, last = np.searchsorted(_slots(run.marks, rate), [start, stop]).tolist()
        first, last = max(first - 1, 0) * run.stride, min(last * run.stride, run.rows)
        width = len(Block._fields) - 1 + len(run.places)
        self._file.seek(run.offset + 8 * width * first)
        table = np.frombuffer(self._file.read(8 * width * (last - first))).reshape(-1, width)
        return table[slice(*np.searchsorted(_slots(table[:, 0], rate), [start, stop]))]

    def _table(self, runs: list[_Run], parts: list[Floats], slots: Floats, rate: float) -> Instants:
        time, weight = np.full((2, len(slots)), np.inf)
        values = np.full((len(slots), self._channels), np.nan)
        for run, part in zip(runs, parts, strict=True):
            own = _slots(part[:, 0], rate)
            inside = slice(*np.searchsorted(own, [slots[0], slots[-1] + 1]))
            block, rows = (
                Block._make([*part[inside, :4].T, part[inside, 4:]]),
                np.searchsorted(slots, own[inside]),
            )
            np.minimum.at(time, rows, block.time)
            np.minimum.at(weight, rows, block.weight)
            if len(run.places) == self._channels and np.diff(rows).all() and np.isnan(values[rows]).all():
                values[rows] = block.values[:, np.argsort(run.places)]  # as is usual, with no repeat
                continue
            starts = rows * self._channels + block.first.astype(np.int64)
            cells, flat = starts[:, None] + run.places, values.reshape(-1)
            is_first = np.zeros(len(rows), dtype=np.bool_)
            is_first[np.unique(starts, return_index=True)[1]] = True
            empty = np.isnan(flat[cells]) & is_first[:, None]
            flat[cells[empty]] = block.values[empty]
            if (unused := ~empty & ~np.isnan(block.values)).any():
                k = int(unused.any(axis=1).argmax())
                repeats = self._repeats.setdefault(run.path, _Repeats(int(block.number[k]), block.time[k]))
                repeats.rows += int(unused.any(axis=1).sum())
                repeats.differing += int((unused & (flat[cells] != block.values)).any(axis=1).sum())
        return Instants(time, weight, values)


def _slots(time: Floats, rate: float) -> Floats:
    return np.floor(time * rate + SLOT_ROUNDING)
