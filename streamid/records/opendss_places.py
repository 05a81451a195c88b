"""Where an OpenDSS circuit has its loads, and where its buses are drawn."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamid.circuit.circuit import Load
from streamid.circuit.elements import THREE_PHASES
from streamid.errors import InputError, listing
from streamid.records.opendss_script import Command
from streamid.textual.text import read_text

log = logging.getLogger(__name__)

_BETWEEN_CELLS = re.compile(r"[\s,;]+")


def loads(engine: Any, commands: Sequence[Command], places: Mapping[str, int]) -> Iterator[Load]:
    """Adds them to the engine's circuit. Those that cannot be placed are named in a warning."""
    refused = []
    for text, origin in commands:
        try:
            engine.Text.Command(text)
        except Exception:  # the engine's own, or of a text that it cannot encode
            refused.append(origin)
    for own in engine.Loads:
        name, *nodes = engine.CktElement.BusNames()[0].lower().split(".")
        phases = "".join(phase for node, phase in enumerate(THREE_PHASES, 1) if str(node) in nodes)
        power = 1000 * complex(own.kW(), own.kvar())
        if name in places and math.isfinite(abs(power)):
            yield Load(places[name], phases or THREE_PHASES[: engine.CktElement.NumPhases()], power)
        else:
            refused.append(f"load.{own.Name()}")
    if refused:
        log.warning("passing over loads on record that cannot be read or placed: %s", listing(refused))


def positions(
    files: Sequence[Path], master: Path, places: Mapping[str, int]
) -> Iterator[tuple[int, tuple[float, float]]]:
    """From these files, or else from one beside the master that has the usual name."""
    usual = (path for path in sorted(master.parent.iterdir()) if "buscoord" in path.name.lower())
    for path in files or [*usual][:1]:
        try:
            found = dict(_placed(read_text(path, "!", places), places))
        except InputError as error:
            log.warning("%s", error)
            continue
        if not found:
            log.warning("%s: it places no bus; each row needs a bus's name, then east and north", path)
        yield from found.items()


def _placed(text: str, places: Mapping[str, int]) -> Iterator[tuple[int, tuple[float, float]]]:
    for row in text.splitlines():
        name, *cells = (cell.strip("\"'") for cell in _BETWEEN_CELLS.split(row.strip()))
        with suppress(KeyError, ValueError):  # as OpenDSS, which passes over comments and other buses
            east, north = map(float, cells[:2])
            if math.isfinite(east + north):
                yield places[name.lower()], (east, north)
