"""The readings of meters without angles that the daemon keeps. They may arrive in any order, however late.

They are kept by the day, each day in a few batches that never change. So a late reading costs a merge within
its own day, and the state file and the solver need only be told which batches are new.
"""

import math
import secrets
from collections import Counter

import numpy as np

from streamid.ingest.meters.batch import Batch

_DAY = 86_400
MAX_READINGS = 30_000_000
"""The most readings that are kept in memory, at 20 bytes each."""
_MAX_DAYS = 1000
_MAX_SIZE_RATIO = 2
"""A day's last two batches are merged unless the earlier is over this many times as large."""


class ReadingWindow:
    """The daemon's recent readings. It is bounded by counts, so a gap or a wrong clock cannot empty it."""

    def __init__(self, hours: float | None = None) -> None:
        self.hours = hours
        """The hours of readings to keep, or None until the meters' reporting interval is known."""
        self._days = dict[int, list[int]]()
        self.batches = dict[int, Batch]()
        """The batches of readings, each under a random key. Those of one day are in order of arrival."""
        self.keys = frozenset[int]()
        self.meters = set[str]()
        self.dropped = Counter({"replaced": 0, "expired": 0})

    def __len__(self) -> int:
        return sum(map(len, self.batches.values()))

    def add(self, batch: Batch) -> None:
        """Take these readings in. A reading replaces an earlier one of the same channel and time."""
        days = (batch.time // _DAY).astype(np.int64)
        order = np.argsort(days, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(days[order])) + 1) if len(batch) else ():
            parts, keys = [batch[rows]], self._days.setdefault(int(days[rows[0]]), [])
            while keys and len(self.batches[keys[-1]]) <= _MAX_SIZE_RATIO * sum(map(len, parts)):
                parts.insert(0, self.batches.pop(keys.pop()))
            joined = Batch.concatenate(parts).without_repeats()
            self.dropped["replaced"] += sum(map(len, parts)) - len(joined)
            keys.append(key := secrets.randbits(63))
            self.batches[key] = joined
        self._note(batch)
        self.trim()

    def restore(self, key: int, batch: Batch) -> None:
        """Put back a batch of readings that has been read from the state file."""
        self._days.setdefault(int(batch.time[0] // _DAY), []).append(key)
        self.batches[key] = batch
        self._note(batch)

    def trim(self) -> None:
        """Drop the oldest days of readings, as long as enough readings remain to fill the window."""
        sizes = {day: sum(len(self.batches[key]) for key in keys) for day, keys in self._days.items()}
        needed = (math.ceil(self.hours / 24) + 1) * max(sizes.values(), default=0) if self.hours else math.inf
        surplus = {*sorted(sizes, key=sizes.__getitem__)[: max(len(sizes) - _MAX_DAYS, 0)]}
        total = sum(size for day, size in sizes.items() if day not in surplus)
        for day in sorted(sizes.keys() - surplus):
            if total - sizes[day] < needed and total <= MAX_READINGS:
                break
            surplus.add(day)
            total -= sizes[day]
        for key in (key for day in surplus for key in self._days.pop(day)):
            self.dropped["expired"] += len(self.batches.pop(key))
        if self.keys != self.batches.keys():
            self.keys = frozenset(self.batches)

    def _note(self, batch: Batch) -> None:
        self.meters.update(heading.rpartition(".")[0] for heading in batch.headings)
        self.keys = frozenset(self.batches)
