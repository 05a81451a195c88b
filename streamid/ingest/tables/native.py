"""Our own columns, `<bus>.v_mag` and the like, as a mapping that needs no configuration."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from streamid.config.inputs import Input, Phasor
from streamid.config.quantities import NAMES, Quantities
from streamid.config.schema import Config
from streamid.config.wiring import Source, Wiring, terms
from streamid.errors import InputError, listing, suggestion
from streamid.ingest.tables.numbers import looks_complex
from streamid.ingest.tables.sheet import Sheet
from streamid.textual.text import Lookup, folded

CHANNELS = {
    len(letters): tuple(
        f"{kind}{phase}_{part}" for phase in letters for kind in "vi" for part in ("mag", "ang")
    )
    for letters in ([""], ["a", "b", "c"])
}
"""The columns of a bus, by the number of phases."""
_POLAR = CHANNELS[1] + CHANNELS[3]
_COMPLEX = tuple(dict.fromkeys(channel.partition("_")[0] for channel in _POLAR))
_ALL = _POLAR + _COMPLEX
_ANGLES = tuple(channel for channel in _POLAR if channel.endswith("ang"))
_SPELT_OUT = re.compile(
    r"(.+)\. ?([vi])[ _]?([abc]??)[-. _]?"
    r"(?:(mag(?:nitude)?)(?: ?[(\[][va][)\]])?|(ang(?:le)?)(?: ?[(\[](?:rad|deg|°)[)\]])?)",
    re.IGNORECASE,
)


def channels_of(phases: int, letters: str) -> tuple[str, ...]:
    """The columns of a bus that has these letters, in a feeder of that many phases."""
    return tuple(channel for channel in CHANNELS[phases] if phases == 1 or channel[1] in letters)


def as_native(heading: str) -> str:
    """Such as `650.v_mag` for `650.V Mag` or `650.V_Magnitude (V)`. Any other stays as it is."""
    found = _SPELT_OUT.fullmatch(heading.strip())
    return f"{found[1]}.{found[2]}{found[3]}_{(found[4] or found[5])[:3]}" if found else heading


def is_native_heading(heading: str) -> bool:
    bus, channel = heading_parts(heading)
    return bool(bus) and channel in _ALL


def native_wiring(
    sheets: Sequence[Sheet], config: Config, options: Input, source: Source, *, has_other_meters: bool
) -> tuple[Wiring, int]:
    """With the number of phases. Files have the same buses, as of days, or none in common, as of devices."""
    names, idle = list(config.bus_names), {bus.name for bus in config.buses if not bus.has_current}
    phases, groups = _phases(sheets[0]), dict[frozenset[str], Sheet]()
    stated = {bus.name: bus.phases for bus in config.buses if bus.stated_phases}
    wiring: Wiring = {}
    for sheet in sheets:
        if _phases(sheet) != phases:
            raise InputError(f"{sheet.path} and {sheets[0].path} differ in their number of phases")
        known = Lookup(names)
        buses = _spelt(list(dict.fromkeys(bus for bus, _ in _columns(sheet))), known)
        present = {(buses[bus], channel) for bus, channel in _columns(sheet)}
        lettered = {bus: stated.get(bus) or _letters(bus, present) for bus in buses.values()}
        channels = {bus: channels_of(phases, letters) for bus, letters in lettered.items()}
        if config.meters or has_other_meters:  # beside them, a bus may have a voltage alone
            pointing = {meter.name for meter in config.meters}
            idle |= {*buses.values()} - {bus for bus, channel in present if channel[0] == "i"} - pointing
        _check(sheet, channels, set(buses), present, idle, {meter.name for meter in config.meters})
        own = frozenset(buses.values())
        for other, first in groups.items():
            if own & other and own != other:
                odd = listing(sorted(map(repr, own ^ other)))
                raise InputError(f"{sheet.path} and {first.path} differ in their buses: {odd}")
        groups.setdefault(own, sheet)
        for bus in dict.fromkeys(buses.values()):
            voltage, current = (
                _phasor(kind, phases, _is_complex(bus, kind, present, channels[bus])) for kind in "vi"
            )
            given = replace(options, voltage=voltage, currents=None if bus in idle else (current,))
            own_terms = list(terms(bus, source, given, lettered[bus]))
            if wiring.setdefault(bus, own_terms)[0].lateral != own_terms[0].lateral:
                raise InputError(f"{sheet.path} and {groups[own].path} differ in the phases of bus {bus!r}")
        names = list(dict.fromkeys([*names, *buses.values()]))
    if len(wiring) < (1 if has_other_meters else 2):
        message = "at least two buses are required, each with columns such as '650.v_mag'"
        raise sheets[0].fault(sheets[0].header, f"{message}; map other names in an [[input]]")
    return wiring, phases


def meters_without_angles(sheet: Sheet) -> set[str]:
    """Return the names that have the magnitude of a voltage, and no column that is or resembles an angle."""
    columns = defaultdict[str, set[str]](set)
    for bus, channel in map(heading_parts, sheet.names):
        columns[folded(bus)].add(channel)

    def is_of_phasor(channel: str) -> bool:
        return channel in _COMPLEX or "ang" in channel or bool(suggestion(channel, _ANGLES, 0.8))

    return {
        bus
        for bus, _ in map(heading_parts, sheet.names)
        for channels in [columns[folded(bus)]]
        if bus and Quantities.of(channels) and not any(map(is_of_phasor, channels - {*NAMES}))
    }


def heading_parts(heading: str) -> tuple[str, str]:
    """Return the bus and the channel. The name of a bus keeps its case, and may hold dots."""
    bus, _, channel = as_native(heading).strip().rpartition(".")
    return unicodedata.normalize("NFC", bus), channel.lower()


def _columns(sheet: Sheet) -> list[tuple[str, str]]:
    """The bus and the channel of each. Beside polar ones, a column such as `x.v` may be anything else."""
    named = ((k, heading_parts(name)) for k, name in enumerate(sheet.names) if is_native_heading(name))
    others = meters_without_angles(sheet)
    parts = {k: part for k, part in named if part[0] not in others}
    has_polar = any(channel in _POLAR for _, channel in parts.values())
    return [
        own
        for k, own in parts.items()
        if own[1] in _POLAR or not has_polar or any(looks_complex(row.cells[k]) for row in sheet.head)
    ]


def _is_complex(bus: str, kind: str, present: set[tuple[str, str]], channels: tuple[str, ...]) -> bool:
    own = [channel for channel in channels if channel[0] == kind]
    has_polar = any((bus, channel) in present for channel in own)
    return not has_polar and any((bus, channel.partition("_")[0]) in present for channel in own)


def _letters(bus: str, present: set[tuple[str, str]]) -> str:
    """The phases of which it has any column."""
    named = {channel[1:2] for own, channel in present if own == bus}
    return "".join(phase for phase in "abc" if phase in named) or "abc"


def _phases(sheet: Sheet) -> int:
    """A file may hold the positive sequence beside the phases."""
    return 3 if any(channel.partition("_")[0] not in ("v", "i") for _, channel in _columns(sheet)) else 1


def _spelt(written: list[str], known: Lookup) -> dict[str, str]:
    """As the configuration or an earlier file has them, unless this file has that spelling too."""
    found = {bus: known.find(bus) or bus for bus in written}
    return {bus: bus if name in found else name for bus, name in found.items()}


def _phasor(kind: str, phases: int, is_complex: bool) -> Phasor:
    def names(part: str) -> str | tuple[str, str, str]:
        a, b, c = (f"{{bus}}.{kind}{phase}{part}" for phase in "abc")
        return f"{{bus}}.{kind}{part}" if phases == 1 else (a, b, c)

    return Phasor(phasor=names("")) if is_complex else Phasor(magnitude=names("_mag"), angle=names("_ang"))


def _check(
    sheet: Sheet,
    channels: dict[str, tuple[str, ...]],
    written: set[str],
    present: set[tuple[str, str]],
    idle: set[str],
    meters: set[str],
) -> None:
    """Raise InputError for columns that are missing or misspelt. The buses in `idle` need no current."""
    parts, has_polar = [heading_parts(name) for name in sheet.names], any(own in _POLAR for _, own in present)
    needed = dict.fromkeys(
        (bus, own.partition("_")[0] if _is_complex(bus, own[0], present, wanted) or not has_polar else own)
        for bus, wanted in channels.items()
        for own in wanted
    )
    lacking = [own for own in needed if own not in present and not (own[0] in idle and own[1][0] == "i")]
    misspelt = [
        f"{name!r}{hint}"
        for name, (bus, channel) in zip(sheet.names, parts, strict=True)
        if bus
        and channel not in (*_ALL, *NAMES)
        and (lacking or bus not in written)
        and (hint := suggestion(channel, CHANNELS[_phases(sheet)], 0.7))
    ]
    faults = [f"unknown column {listing(misspelt)}"] if misspelt else []
    if lacking:
        hint = _hint_at_no_current(lacking, present, meters)
        faults.append(
            f"missing column {listing([repr(f'{bus}.{channel}') for bus, channel in lacking])}{hint}"
        )
    if faults:
        raise sheet.fault(sheet.header, "\n".join(faults))


def _hint_at_no_current(
    lacking: list[tuple[str, str]], present: set[tuple[str, str]], meters: set[str]
) -> str:
    """Return how to say that a device has no current, if all the missing columns are whole currents."""
    devices = {bus for bus, _ in lacking}
    has_some = any(bus in devices and channel[0] == "i" for bus, channel in present)
    if has_some or any(channel[0] != "i" for _, channel in lacking):
        return ""
    if devices & meters:
        return "; if a [[meter]] reads only a voltage, take its `toward` away"
    return "; a bus without load needs no_load = true"
