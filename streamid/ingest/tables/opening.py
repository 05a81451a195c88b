"""Opens a recording's files, and works out which of them may have which channels."""

from collections.abc import Callable, Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePath
from typing import NamedTuple

from streamid.config.inputs import Input
from streamid.config.schema import Config
from streamid.config.wiring import Source, Wiring, file_wiring
from streamid.errors import InputError, listing
from streamid.ingest.mapping import Channel, Recipe
from streamid.ingest.tables.long import LongTable, headings
from streamid.ingest.tables.native import is_native_heading, native_wiring
from streamid.ingest.tables.sheet import Sheet
from streamid.ingest.tables.table import Table
from streamid.ingest.tables.time_columns import TimeColumns, is_time_heading
from streamid.ingest.tables.wide import WideTable, channel_in
from streamid.textual.text import Lookup, folded

_Names = Mapping[Source, Mapping[str, int]]


class Opened(NamedTuple):
    tables: list[Table]
    wiring: Wiring
    phases: int
    places: dict[Channel, int]
    """Of every channel that a bus needs."""


def open_tables(paths: Sequence[Path], config: Config, *, has_other_meters: bool = False) -> Opened:
    """Files in our own columns need no mapping, and are read as they are even where there is one."""
    if not paths:
        return Opened([], {}, config.feeder.phases, {})
    wiring = file_wiring(config)
    places, names = _index(wiring)
    plain = (k for k, table in enumerate(config.inputs) if table.format == "wide" and not table.has_channels)
    native = Source(next(plain, len(config.inputs)))
    options = [*config.inputs, Input(format="wide")]
    sheets, sources = [], []
    for path in paths:
        sources.append(_sources(path, names))
        own = [options[source.input] for source in (*sources[-1], native)]
        mapped = [name for source in sources[-1] for name in names[source]]
        sheets.append(Sheet(path, own[0].encoding, [*config.bus_names, *mapped], _recogniser(own, mapped)))

    is_native = any(map(is_native_heading, sheets[0].names)) and not _shown(
        sheets[0], sources[0], options, names
    )
    if wiring and not is_native:
        tables = [
            _required(sheet, own, options, names, places) for sheet, own in zip(sheets, sources, strict=True)
        ]
        return Opened([table for own in tables for table in own], wiring, config.feeder.phases, places)
    for sheet in sheets:  # a missing time is the first thing to say of a file that is no table
        TimeColumns.of(sheet, options[native.input].time_column)
    wiring, phases = native_wiring(
        sheets, config, options[native.input], native, has_other_meters=has_other_meters
    )
    places, names = _index(wiring)
    whole = [channel.name for channel in places if channel.part]
    return Opened(
        [WideTable(sheet, options[native.input], names[native], whole) for sheet in sheets],
        wiring,
        phases,
        places,
    )


def _index(wiring: Wiring) -> tuple[dict[Channel, int], _Names]:
    channels = dict.fromkeys(channel for terms in wiring.values() for channel in Recipe.of(terms).channels)
    names: dict[Source, dict[str, int]] = {}
    for place, channel in enumerate(channels):
        names.setdefault(channel.source, {}).setdefault(channel.name, place)
    return {channel: place for place, channel in enumerate(channels)}, names


def matches(path: Path, pattern: str) -> bool:
    """Return whether the path ends as the pattern does, in any case of letters."""
    parts, wanted = ([folded(part) for part in each.parts] for each in (path.absolute(), PurePath(pattern)))
    return len(wanted) <= len(parts) and all(map(fnmatchcase, parts[-len(wanted) :], wanted))


def _sources(path: Path, names: _Names) -> list[Source]:
    sources = [source for source in names if matches(path, source.where)]
    for source in sources:
        if len(alike := [repr(other.where) for other in sources if other.input == source.input]) > 1:
            raise InputError(
                f"{path}: input[{source.input + 1}].files: it is ambiguous, as it matches {listing(alike)}"
            )
    return sources


def _recogniser(options: Sequence[Input], names: Sequence[str]) -> Callable[[str], bool]:
    stated = [
        name for own in options for name in (own.time_column, *headings(own) * (own.format == "long")) if name
    ]
    lookup = Lookup([*stated, *names])
    return lambda cell: is_native_heading(cell) or is_time_heading(cell) or bool(channel_in(cell, lookup))


def _shown(sheet: Sheet, sources: list[Source], options: Sequence[Input], names: _Names) -> list[Source]:
    """Those of the sources of which the header shows something."""

    def shows(source: Source) -> bool:
        own = options[source.input]
        lookup = Lookup(headings(own) if own.format == "long" else names[source])
        return any(channel_in(heading, lookup) for heading in sheet.names)

    return list(filter(shows, sources))


def _required(
    sheet: Sheet, sources: list[Source], options: Sequence[Input], names: _Names, places: Collection[Channel]
) -> list[Table]:
    if not sources:
        patterns = listing([repr(where) for where in dict.fromkeys(source.where for source in names)])
        raise InputError(f"{sheet.path}: its name matches the `files` of no [[input]]: {patterns}")
    shown = _shown(sheet, sources, options, names)
    if not shown and options[sources[0].input].format == "wide":
        wanted, found = (
            listing([repr(name) for name in names[sources[0]]], 3),
            listing(list(map(repr, sheet.names))),
        )
        raise sheet.fault(sheet.header, f"expected columns such as {wanted}, but found {found[:300]}")
    return [
        WideTable(
            sheet, own, names[source], [one.name for one in places if one.part and one.source == source]
        )
        if (own := options[source.input]).format == "wide"
        else LongTable(sheet, own, names[source])
        for source in shown or sources
    ]
