"""The positions of the switches on record: how they move, and how a restart recovers them.

What is stored says whether a switch is open or closed, and not whether it differs from the records. So it
stays true when the records are corrected.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from streamid.circuit.circuit import Circuit
from streamid.estimate import Difference, Ends, Estimate, Event
from streamid.tracking.states import Switched


class Reported(NamedTuple):
    """A switching that an earlier run has published. The times are in Unix seconds."""

    time: float
    detected: float
    switched: Switched


class _Move(NamedTuple):
    event: Event
    branch: int
    others: frozenset[int]
    """The other branches that it may have been."""

    @property
    def closes(self) -> bool:
        return self.event.kind == "line_closed"


def recalled(
    circuit: Circuit, events: Iterable[Event], last: Estimate | None, start: float
) -> tuple[Switched, list[Reported]]:
    """Return how the switches differed from the records at the time `start`, and the switchings since."""
    # An event names only two buses. If several branches join them, it is about the one that can switch.
    in_order = sorted(circuit.branches.items(), key=lambda item: item[1].can_switch)
    numbers = {frozenset(circuit.buses[bus].name for bus in branch.ends): k for k, branch in in_order}

    def branches(named: Iterable[Ends | Event | Difference]) -> list[int]:
        keys = (frozenset((item.from_bus or "", item.to_bus or "")) for item in named)
        return [numbers[key] for key in keys if key in numbers]

    moves = list[_Move]()
    for event in (event for event in events if event.kind in ("line_opened", "line_closed")):
        if candidates := branches(event.candidates or [event]):
            branch = _likeliest(candidates, event.kind == "line_closed", moves, circuit)
            moves.append(_Move(event, branch, frozenset(candidates) - {branch}))

    differences = [found for found in (last and last.differences) or () if found.kind.startswith("line_")]
    # A line that is "missing" from the records is closed in the grid.
    is_closed = {k: found.kind == "line_missing" for found in differences for k in branches([found])}
    sure = {*branches(found for found in differences if found.confirmed)}
    for move in moves:
        # A switch that the last estimate found as on record is left to the records, which may be newer.
        is_news = not last or move.event.detected > last.window.end
        if is_news or is_closed.keys() & {move.branch, *move.others}:
            is_closed = {k: closed for k, closed in is_closed.items() if k not in move.others}
            is_closed[move.branch] = move.closes
            sure = sure - {move.branch} if move.event.candidates else sure | {move.branch}
    later = [move for move in moves if move.event.time.timestamp() > start]
    is_closed |= {move.branch: not move.closes for move in reversed(later)}
    sure |= {move.branch for move in later if not move.event.candidates}
    moved = frozenset(k for k, closed in is_closed.items() if closed != circuit.branches[k].closed)
    return Switched(moved, moved & sure), [
        _reported(list(group)) for _, group in groupby(later, lambda move: move.event.time)
    ]


def _likeliest(candidates: list[int], closes: bool, earlier: list[_Move], circuit: Circuit) -> int:
    """Guess which switch has moved, of several that the meters cannot tell apart.

    The best guess is a switch that this event moves back. The next best is one that the records already have
    in its new position, since they may have been corrected after the event.
    """
    was_closed = {move.branch: move.closes for move in earlier}
    return min(
        candidates, key=lambda k: (was_closed.get(k, closes) == closes, circuit.branches[k].closed != closes)
    )


def _reported(moves: list[_Move]) -> Reported:
    event, sure = moves[0].event, frozenset(move.branch for move in moves if not move.event.candidates)
    switched = Switched(frozenset(move.branch for move in moves), sure)
    return Reported(event.time.timestamp(), event.detected.timestamp(), switched)
