"""Reads where the buses of an OpenDSS circuit are drawn."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from streamid.errors import InputError
from streamid.textual.text import read_text

log = logging.getLogger(__name__)

_BETWEEN_CELLS = re.compile(r"[\s,;]+")


def positions(
    files: Sequence[Path], master: Path, places: Mapping[str, int]
) -> Iterator[tuple[int, tuple[float, float]]]:
    """Yield each bus's place, from these files or else from one beside the master that has the usual name."""
    usual = (path for path in sorted(master.parent.iterdir()) if "buscoord" in path.name.lower())
    for path in filter(Path.is_file, files or [*usual][:1]):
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
