"""Names the lines between live and dead buses. Such a line is open, as when its fuse has blown."""

from collections.abc import Callable, Sequence

import numpy as np

from streamid.arrays import Flags
from streamid.circuit.circuit import Pair
from streamid.errors import line_name
from streamid.tracking.announcements import Difference
from streamid.tracking.journal import Journal


class Cuts:
    """The lines that have been reported open because one of their ends was dead."""

    def __init__(self, buses: Sequence[str], journal: Journal) -> None:
        self._buses, self._journal = buses, journal
        self._dead, self._since, self._samples = np.zeros(len(buses), dtype=np.bool_), 0.0, 0
        """The buses that are dead, when they last changed, and how many samples have followed that change."""
        self._open: set[Pair] = set()

    def follow(
        self, dead: Flags, time: float, wiring: Callable[[], Sequence[Pair]], *, is_settled: bool
    ) -> None:
        """Take note of the dead buses in the sample that starts at `time`.

        `is_settled` says whether that sample fits the model. A line has closed again only if it does, since
        the buses may be fed by another way.
        """
        self._samples += 1
        if not np.array_equal(dead, self._dead):
            self._dead, self._since, self._samples = dead, time, 0
        if dead.any() and self._samples == 1:
            for pair in sorted({(min(pair), max(pair)) for pair in wiring()} - self._open):
                if dead[pair[0]] != dead[pair[1]]:
                    self._report(pair, is_open=True)
        for pair in sorted(self._open) if is_settled else ():
            if not dead[list(pair)].any():
                self._report(pair, is_open=False)

    def without_known(self, changes: list[Difference]) -> list[Difference]:
        """Return these changes, less the openings that are reported already. Those lines stay open."""
        known = [change for change in changes if change.kind == "line_opened" and change.ends in self._open]
        self._open -= {change.ends for change in known}
        return [change for change in changes if change not in known]

    def _report(self, pair: Pair, *, is_open: bool) -> None:
        self._open ^= {pair}
        line = self._buses[pair[0]], self._buses[pair[1]]
        message = f"Line {line_name(line)} {'opened' if is_open else 'closed'}."
        self._journal.report_change(self._since)
        self._journal.add("line_opened" if is_open else "line_closed", self._since, message, line=line)
