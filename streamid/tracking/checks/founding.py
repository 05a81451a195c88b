"""The first reference of a state of the grid, from samples that may hold spikes."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.estimation.metering.response import Response
from streamid.tracking.checks.reference import Reference
from streamid.tracking.checks.timing import Timing

SPARE_SAMPLES = 30
"""Beyond one for each bus, before a reference is made."""
_MOST_TRIMMED = 0.5
"""Of the spare samples."""
_PATIENCE = 4
"""Several spikes can hide each other, so this many more are trimmed than stand out."""


class Founded(NamedTuple):
    response: Response
    reference: Reference

    @classmethod
    def of(cls, rows: Complexes, source: int, own_clocks: Flags) -> "Founded":
        timing = Timing.of(rows, own_clocks, source) if own_clocks.any() else None
        rows = timing.retimed(rows) if timing else rows
        # Magnitudes alone have to give both parts of each coefficient.
        response = Response.of(rows, len(rows) - len(own_clocks) * bool(timing), source)
        return cls(response, Reference.of(response, timing))


def fitting_rows(rows: Complexes, source: int, own_clocks: Flags) -> Flags:
    """Trim the rows that stand out most, one by one, and then take back all that fit the rest."""
    buses, kept, calm = rows.shape[1] // 2, np.ones(len(rows), dtype=np.bool_), 0
    response, reference = Founded.of(rows, source, own_clocks)
    for _ in range(int(_MOST_TRIMMED * response.freedom)):
        squares, room = np.abs(response.left) ** 2, 1 - reference.leverage(rows[kept])
        share = np.max(squares / (squares.sum(axis=0) + 1e-300), axis=1) / np.maximum(room, 1e-9)
        # A residual without its imaginary part has a longer tail.
        limit = (np.log(buses * len(rows)) + 3) * (1 + own_clocks.any())
        calm = 0 if share.max() * response.freedom > limit else calm + 1
        if calm > _PATIENCE:
            break
        kept[np.flatnonzero(kept)[share.argmax()]] = False
        response, reference = Founded.of(rows[kept], source, own_clocks)
    return np.asarray(kept | (reference.misfit(rows).excess < 1))
