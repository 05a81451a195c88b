"""The header of a recording: which column holds what."""

import csv
from collections import Counter
from dataclasses import dataclass

from streamid.errors import InputError, listing, suggestion

CHANNELS = {
    len(letters): tuple(
        f"{kind}{phase}_{part}" for phase in letters for kind in "vi" for part in ("mag", "ang")
    )
    for letters in ([""], ["a", "b", "c"])
}
"""The columns of a bus, by the number of phases."""
_DELIMITERS = ",;\t"


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: tuple[str, ...]
    time: int
    frames: int | None
    phases: int
    buses: dict[str, list[int]]
    """The columns of each bus, in the order of CHANNELS."""

    @property
    def unused(self) -> list[str]:
        used = {self.time, self.frames, *(column for columns in self.buses.values() for column in columns)}
        return [name for column, name in enumerate(self.names) if name and column not in used]

    @classmethod
    def parse(cls, line: str, origin: str) -> "Header":
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            names = tuple(cell.strip() for cell in cells)
            if "time" in map(str.lower, names):
                break
        else:
            raise InputError(f"{origin}: expected a header with a column 'time', but found {line[:60]!r}")

        # The name of a bus keeps its case, and may hold dots.
        keys = [(bus, channel.lower()) for bus, _, channel in (name.rpartition(".") for name in names)]
        # A file may hold the positive sequence beside the phases.
        phases = 3 if any(bus and channel in CHANNELS[3] for bus, channel in keys) else 1
        channels = CHANNELS[phases]
        buses = list(dict.fromkeys(bus for bus, channel in keys if bus and channel in CHANNELS[1] + channels))
        if faults := _faults(names, keys, buses, channels):
            raise InputError("\n".join(f"{origin}: {fault}" for fault in faults))
        column = {key: k for k, key in enumerate(keys)}
        columns = {bus: [column[bus, channel] for channel in channels] for bus in buses}
        return cls(delimiter, names, column["", "time"], column.get(("", "frames")), phases, columns)


def _faults(
    names: tuple[str, ...], keys: list[tuple[str, str]], buses: list[str], channels: tuple[str, ...]
) -> list[str]:
    counts = Counter(keys)
    unknown, repeated = [], []
    for name, (bus, channel) in zip(names, keys, strict=True):
        known = CHANNELS[1] + channels if bus else ("time", "frames")
        if channel not in known:
            # Any other column is passed over, but a misspelt "frames" would change the result.
            if hint := suggestion(channel, channels if bus else known, likeness=0.7):
                unknown.append(f"{name!r}{hint}")
        elif counts[bus, channel] > 1:
            repeated.append(repr(name))
    missing = [repr(f"{bus}.{name}") for bus in buses for name in channels if (bus, name) not in counts]
    found = {"unknown column": unknown, "repeated column": repeated, "missing column": missing}
    faults = [f"{kind} {listing(list(dict.fromkeys(items)))}" for kind, items in found.items() if items]
    if not faults and len(buses) < 2:
        faults.append("at least two buses are required, each with columns such as '650.v_mag'")
    return faults
