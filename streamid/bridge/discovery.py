"""Asks devices what they have: a list of their channels, and a configuration to start from."""

import cmath
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from threading import Event
from typing import NamedTuple

from rich.console import Console

from streamid.bridge.connection import Connection, Target
from streamid.config.inputs import AN_ADDRESS, endpoint
from streamid.errors import InputError, UnreachableError
from streamid.ingest.c37118 import Configuration, Data
from streamid.ingest.frames import UNLOCKED, UNTRUSTED
from streamid.outputs.table import table
from streamid.textual.times import iso_8601

_PHASE_LETTERS = ("abc", "123", "rst")
_PREAMBLE = """\
# A start, guessed from the names of the channels. Check it, and then run `streamid bridge`.
# A [[bus]] reads the current that enters the grid there. If a device reads the current in a line, as at a
# recloser, write [[meter]] for its [[bus]], and fill in the two keys below its name.
# docs/reference/inputs.md has the keys for sums, ratios and line-to-line voltages.
"""
_AS_METER = [
    '# bus = "?"   # where it stands',
    '# toward = "?"   # a bus that its current is positive toward',
]
_WITHOUT_CURRENT = [
    "no_load = true   # it reports no current, so this must be true",
    '# bus = "?"   # or else, as a [[meter]] of the voltage alone, where it stands',
]
_UNLOCKED_CLOCK = '# angles = "own"   # its clock is unlocked, and without this key its frames are dropped'


class Found(NamedTuple):
    target: Target
    configuration: Configuration
    data: Data


def addressed(addresses: Sequence[str], ids: Sequence[int]) -> list[tuple[Target, int | None]]:
    for address in addresses:
        try:
            endpoint(address)
        except ValueError:
            raise InputError(f"{address!r} is not {AN_ADDRESS}") from None
    if len(ids) not in (0, 1, len(addresses)):
        raise InputError(f"--id: give one, or one for each of the {len(addresses)} addresses")
    return [(Target(address), ids[k % len(ids)] if ids else None) for k, address in enumerate(addresses)]


def ask(target: Target, id_: int | None) -> Found:
    """Raises UnreachableError."""
    try:
        with closing(Connection(target, [id_]).frames(Event())) as frames:
            return Found(target, *next(frames)[1:])
    except OSError as error:
        raise UnreachableError(f"{target}: {error.strerror or error}") from None


def print_channels(found: Found, console: Console) -> None:
    target, configuration, data = found
    time = iso_8601(data.time)
    console.print(f"{target}: id {configuration.stream}, {configuration.rate:g} frames a second, at {time}")
    rows = []
    for s, (station, (status, phasors)) in enumerate(zip(configuration.stations, data.stations, strict=True)):
        state = f"status {status:#06x}{', NOT TO BE TRUSTED' * bool(status & UNTRUSTED)}"
        console.print(f"  {station.name}: id {station.id}, {station.hertz} Hz, {station.notation}, {state}")
        for c, (channel, phasor) in enumerate(zip(station.channels, phasors, strict=True)):
            kind, unit = ("current", "A") if channel.is_current else ("voltage", "V")
            name = configuration.names.get((s, c), f"{channel.name} (no name of its own)")
            rows.append(
                (name, kind, f"{abs(phasor):.3f} {unit}", f"{math.degrees(cmath.phase(phasor)):.3f}°")
            )
    console.print(table(("Channel", "Kind", "Magnitude", "Angle"), rows, names=2))


def starting_configuration(devices: Sequence[Found]) -> str:
    """With a bus for each station that has a voltage."""
    first, buses, inputs = devices[0].configuration, list[str](), list[str]()
    names: set[str] = set()
    for target, configuration, data in devices:
        places = [f"{key} = {_quoted(value)}" for key, value in target._asdict().items() if value]
        inputs += ["", "[[input]]", 'format = "c37.118"', *places, f"id = {configuration.stream}"]
        for s, station in enumerate(configuration.stations):
            voltages, currents = (
                list(_phasors(configuration, s, is_current)) for is_current in (False, True)
            )
            if not voltages:
                inputs.append(
                    f"# {_quoted(station.name)} has no voltage. Its currents: {', '.join(currents)}"
                )
                continue
            name = station.name or str(station.id)
            while name in names:
                name += f" {station.id}"
            names.add(name)
            buses += ["", "[[bus]]", f"name = {_quoted(name)}"]
            buses += _AS_METER if currents else _WITHOUT_CURRENT
            buses += [_UNLOCKED_CLOCK] if data.stations[s].status & UNLOCKED else []
            inputs += ["", "[[input.bus]]", f"name = {_quoted(name)}"]
            for kind, options in (("voltage", voltages), ("current", currents)):
                inputs += [f"{'# ' * bool(k)}{kind}.phasor = {option}" for k, option in enumerate(options)]
    feeder = ["[feeder]", 'name = "feeder"', f"frames_per_second = {first.rate:.17g}"]
    feeder += [f"frequency_hz = {station.hertz}" for station in first.stations[:1]]
    feeder.append("# nominal_kv = ?   # line to line; state it, so that a wrong ratio or unit is noticed")
    feeder.append("phases = 1   # three channels give their positive sequence; 3 keeps them apart")
    if (period := round(1 / first.rate)) > 1 and 60 % period:  # a sample must span a whole number of frames
        feeder += ["", "[window]", f"average_seconds = {period * math.ceil(60 / period)}"]
    return "\n".join([_PREAMBLE, *feeder, *buses, *inputs, ""])


def _phasors(configuration: Configuration, station: int, is_current: bool) -> Iterator[str]:
    """As TOML. Three that differ in the letter of their phase alone come first, and go together."""
    own = {
        configuration.names[station, c]: channel.name.lower()
        for c, channel in enumerate(configuration.stations[station].channels)
        if channel.is_current == is_current and (station, c) in configuration.names
    }
    by_name = {name: key for key, name in own.items()}
    for letters in _PHASE_LETTERS:
        for name in list(own.values()):
            for k in (k for k, letter in enumerate(name) if letter == letters[0]):
                three = [by_name.get(name[:k] + letter + name[k + 1 :], "") for letter in letters]
                if all(key in own for key in three):
                    yield f"[{', '.join(map(_quoted, three))}]"
                    for key in three:
                        del own[key]
    # Of the sequences, the positive one.
    yield from map(_quoted, sorted(own, key=lambda key: not set(own[key]) & set("1+")))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
