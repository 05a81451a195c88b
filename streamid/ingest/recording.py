"""Reads CSV files as rows of all buses, in the order of time. See docs/reference/recordings.md."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from streamid.config.loading import with_laterals, with_voltages_alone
from streamid.config.schema import Config
from streamid.errors import InputError, listing, suggestion
from streamid.estimate import Note
from streamid.ingest.frame_rate import with_frame_rate
from streamid.ingest.frames import Rows
from streamid.ingest.mapping import Recipe, to_polar
from streamid.ingest.meters.files import read_meters
from streamid.ingest.tables.clock import Clock
from streamid.ingest.tables.long import LongTable
from streamid.ingest.tables.native import heading_parts
from streamid.ingest.tables.opening import open_tables
from streamid.ingest.tables.scrutiny import Scrutiny
from streamid.ingest.tables.spool import IN_MEMORY_BYTES, Spool
from streamid.ingest.tables.wide import WideTable, channel_in
from streamid.textual.text import Lookup, folded
from streamid.textual.times import iso_8601

log = logging.getLogger(__name__)

_LONGEST_GAP = 366 * 86_400
_STRAY = 600
OnProgress = Callable[[float], None]
"""Gets the share of the work that is done."""


class Recording:
    def __init__(self, paths: Sequence[Path], config: Config) -> None:
        """Read the headers, and all that the files have of meters without angles."""
        self.origin = listing(list(map(str, paths)), 2)
        self.meters, paths = read_meters(paths, config)
        """The readings of the smart meters and SCADA points. All other attributes concern the PMUs."""
        self.notes = list[Note]()
        """Warnings about the units and the rounding of the PMUs' values, added while the rows are read."""
        self._without_angles = {*self.meters.readings, *self.meters.left_out}
        self._tables, self._wiring, self.phases, self._places = open_tables(
            paths,
            config.without(self._without_angles).pmus,
            has_other_meters=bool(self.meters.readings)
            or (len(config.pmus.buses) == 1 and bool(config.records.file or config.buses[1:])),
        )
        self._require_known_units()
        # Which channels a long table has is known only at its end.
        self._is_open = any(isinstance(table, LongTable) for table in self._tables)
        self.buses = tuple(self._wiring) if self._is_open else self._found_buses()

    @contextmanager
    def read(
        self, config: Config, on_progress: OnProgress = lambda share: None
    ) -> Iterator[tuple[Config, Iterator[Rows]]]:
        """Checks every cell. Then gives the configuration, with its frame rate and phases, and the rows."""
        if not (self._tables and (config.pmus.buses or not self.meters.readings)):
            yield config, iter(())
            return
        Clock.settle([table.clock for table in self._tables])
        size, done = sum(table.sheet.size for table in self._tables), 0

        def on_read(more: int) -> None:
            nonlocal done
            on_progress((done := done + more) / size / 2)

        with SpooledTemporaryFile(IN_MEMORY_BYTES) as file:
            spool = Spool(file, len(self._places))
            for table in self._tables:
                for block in table.blocks(on_read):
                    spool.add(table.sheet.path, table.places, block)
            if self._is_open:
                self._found_buses()
            _set_strays_aside(spool)
            if others := self._others():
                log.warning("%s: passing over %s", self.origin, listing(list(map(repr, others))))
            laterals = {bus: own[0].lateral for bus, own in self._wiring.items() if own[0].lateral}
            config = with_laterals(with_frame_rate(config, spool.first_times), laterals)
            pmus = config.pmus.buses
            alone = {bus.name for bus in pmus if bus.has_current and len(self._wiring[bus.name]) == 1}
            config = with_voltages_alone(config, alone)
            yield config, self._rows(spool, config.pmus, on_progress)

    def _found_buses(self) -> tuple[str, ...]:
        """Those with all their channels. To have only some is an error."""
        found = set().union(*(table.found for table in self._tables))
        others = self._others()
        lacking = {
            bus: [channel for channel in Recipe.of(terms).channels if self._places[channel] not in found]
            for bus, terms in self._wiring.items()
        }
        faults, absences = list[str](), list[str]()
        for bus, channels in ((bus, channels) for bus, channels in lacking.items() if channels):
            source, name, _ = channels[0]
            files = "no file" if source.where == "*" else f"no file that matches {source.where!r}"
            is_absent = bool(found) and len(channels) == len(Recipe.of(self._wiring[bus]).channels)
            text = f"{self.origin}: {files} has {name!r}, of bus {bus!r}{suggestion(name, others, 0.7)}"
            (absences if is_absent else faults).append(text)
        if faults:
            raise InputError("\n".join(faults[:10]))
        for text in absences[:10]:
            log.warning("%s", text)
        return tuple(bus for bus, channels in lacking.items() if not channels)

    def _others(self) -> list[str]:
        """The columns and signals that no bus uses."""
        used = Lookup({channel.name for channel in self._places})
        others = dict.fromkeys(name for table in self._tables for name in table.others)
        meters = Lookup(self._without_angles)
        return [
            name for name in others if not (channel_in(name, used) or meters.find(heading_parts(name)[0]))
        ]

    def _require_known_units(self) -> None:
        """A row of units may say kV or kA where the configuration does not."""
        plain = {
            self._places[channel]
            for terms in self._wiring.values()
            for term in terms
            if abs(term.factor) <= 1
            for channel in Recipe.of([term]).channels
        }
        for table in (table for table in self._tables if isinstance(table, WideTable)):
            for row in table.sheet.captions:
                for column in (
                    k for place, k in table.columns.items() if place in plain and k < len(row.cells)
                ):
                    if folded(row.cells[column]).strip("[]()") in ("kv", "ka"):
                        expected = "V or A, unless an [[input]] sets voltage_unit or current_unit"
                        raise table.sheet.bad_cell(row, column, expected)

    def _rows(self, spool: Spool, config: Config, on_progress: OnProgress) -> Iterator[Rows]:
        scrutiny = Scrutiny(
            [self._wiring[bus] for bus in config.bus_names], self._places, config, self.origin
        )
        scrutiny.notes, last = self.notes, np.zeros(0)
        for instants in spool.instants(config.frame_rate):
            scrutiny.examine(instants)
            polar = np.empty((len(instants.time), len(config.buses), 4 * self.phases))
            for steps, buses, places in scrutiny.alike:
                polar[:, buses] = to_polar(steps, instants.values[:, places], self.phases)
            time = np.r_[last, instants.time]
            for k in np.flatnonzero(np.diff(time) > _LONGEST_GAP)[:1]:
                log.warning("%s: the times leap from %s to %s", self.origin, *map(iso_8601, time[k : k + 2]))
            last = time[-1:]
            yield Rows(instants.time, polar, instants.weight)
            on_progress((1 + spool.reached) / 2)


def _set_strays_aside(spool: Spool) -> None:
    """Files that lie far from the time which most files share. The other buses are not to be missed there."""
    if not (spans := spool.spans()):
        return
    start, end = np.median(list(spans.values()), axis=0).tolist()
    if 2 * sum(own[0] <= end and own[1] >= start for own in spans.values()) <= len(spans):
        return
    strays = {path for path, own in spans.items() if own[1] < start - _STRAY or own[0] > end + _STRAY}
    for path, rows in spool.discard(strays).items():
        log.warning(
            "%s: it runs from %s to %s, and most files from %s to %s. Check that device's clock. "
            "Its %d rows are not used.",
            *(path, *map(iso_8601, (*spans[path], start, end)), rows),
        )
