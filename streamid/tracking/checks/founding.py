"""The first reference of a state of the grid, from samples that may hold spikes."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.estimation.metering.response import Response
from streamid.tracking.checks.reference import Reference

SPARE_SAMPLES = 30
"""Beyond one for each bus, before a reference is made."""
_MOST_TRIMMED = 0.5
"""Of the spare samples."""
_PATIENCE = 4
"""Several spikes can hide each other, so this many more are trimmed than stand out."""


class Founded(NamedTuple):
    response: Response
    fitting: Flags
    """[rows]"""


def found(rows: Complexes, source: int) -> Founded:
    """Trim the rows that stand out most, one by one, and then take back all that fit the rest."""
    buses, kept, calm = rows.shape[1] // 2, np.ones(len(rows), dtype=np.bool_), 0
    response = Response.of(rows, len(rows), source)
    for _ in range(int(_MOST_TRIMMED * response.freedom)):
        squares = np.abs(response.left) ** 2
        room = 1 - np.sum(np.abs(rows[kept] @ response.influence) ** 2, axis=1)
        share = np.max(squares / (squares.sum(axis=0) + 1e-300), axis=1) / np.maximum(room, 1e-9)
        calm = 0 if share.max() * response.freedom > np.log(buses * len(rows)) + 3 else calm + 1
        if calm > _PATIENCE:
            break
        kept[np.flatnonzero(kept)[share.argmax()]] = False
        response = Response.of(rows[kept], int(kept.sum()), source)
    kept |= Reference.of(response).misfit(rows).excess < 1
    return Founded(Response.of(rows[kept], int(kept.sum()), source), kept)
