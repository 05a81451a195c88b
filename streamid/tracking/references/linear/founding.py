"""The first relations of a state of the grid, from samples that may hold spikes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Flags
from streamid.estimation.propose.search.cleaning.response import Response
from streamid.tracking.references.linear.relations import Relations, leverage
from streamid.tracking.references.linear.timing import Timing

SPARE_SAMPLES = 30
"""Beyond one for each bus, before relations are learned."""
_MOST_TRIMMED = 0.5
"""Of the spare samples."""
_PATIENCE = 4
"""Several spikes can hide each other, so this many more are trimmed than stand out."""


@dataclass(frozen=True)
class Founded:
    response: Response
    timing: Timing | None = None

    @cached_property
    def relations(self) -> Relations:
        return Relations.of(self.response, self.timing)

    @classmethod
    def of(cls, rows: Complexes, source: int, own_clocks: Flags) -> "Founded":
        timing = Timing.of(rows, own_clocks, source) if own_clocks.any() else None
        rows = timing.retimed(rows) if timing else rows
        # Magnitudes alone have to give both parts of each coefficient.
        response = Response.of(rows, len(rows) - len(own_clocks) * bool(timing), source)
        return cls(response, timing)


def fitting_rows(rows: Complexes, source: int, own_clocks: Flags) -> tuple[Flags, Founded]:
    """Trim the rows that stand out, and then take back all that fit the rest. With what those found."""
    kept, founded = np.ones(len(rows), dtype=np.bool_), Founded.of(rows, source, own_clocks)
    # A residual without its imaginary part has a longer tail.
    limit = (np.log(rows.size // 2) + 3) * (1 + own_clocks.any())
    room = int(_MOST_TRIMMED * founded.response.freedom)
    while worst := _standing_out(rows[kept], founded, limit)[:room]:
        kept[np.flatnonzero(kept)[worst]], room = False, room - len(worst)
        founded = Founded.of(rows[kept], source, own_clocks)
    if kept.all() or not (back := ~kept & (founded.relations.misfit(rows).excess < 1)).any():
        return kept, founded
    return kept | back, Founded.of(rows[kept | back], source, own_clocks)


def _standing_out(rows: Complexes, founded: Founded, limit: float) -> list[int]:
    """The worst rows up to the first that is beyond the limit, each judged without those before it."""
    response, timing = founded.response, founded.timing
    basis = (timing.retimed(rows, None) if timing else rows) @ response.influence
    left, room = response.left, 1 - leverage(rows, response.influence, timing)
    worst: list[int] = []
    gone = np.zeros((len(rows), 0), dtype=np.complex128)
    for _ in range(min(_PATIENCE + 1, response.freedom)):
        squares = np.abs(left) ** 2
        share = np.max(squares / (squares.sum(axis=0) + 1e-300), axis=1) / np.maximum(room, 1e-9)
        share[worst] = 0
        worst.append(row := int(share.argmax()))
        if share[row] * (response.freedom - gone.shape[1]) > limit:
            return worst
        # Leaving a row out takes one direction from the space of the residuals.
        way = (np.arange(len(rows)) == row) - basis @ basis[row].conj() - gone @ gone[row].conj()
        way /= np.linalg.norm(way) + 1e-300
        left, room, gone = left - np.outer(way, way.conj() @ left), room - np.abs(way) ** 2, np.c_[gone, way]
    return []
