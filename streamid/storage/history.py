"""The lines of past estimates, thinned so that any length of time takes the same room."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.estimate import Estimate, Verdict

MOST_POINTS = 200
_CHANGE_WEIGHT = 20


class Point(NamedTuple):
    number: int
    """Of its estimate, among all that were made."""
    time: float
    verdict: Verdict
    lines: tuple[tuple[str, str], ...]
    """Each with its buses sorted."""
    values: Floats
    """[lines, 4] R, X and their sigmas."""


class LineHistory:
    def __init__(self, span: int) -> None:
        """It reaches back that many estimates."""
        self._span = span
        self.points: tuple[Point, ...] = ()
        """Replaced and never changed, so other threads may read it."""

    def add(self, estimate: Estimate, number: int | None = None) -> None:
        """The first estimates of all are passed over, since they are wild."""
        if any(reason.code == "too_few_samples" for reason in estimate.reasons):
            return
        last = self.points[-1] if self.points else None
        number = (last.number + 1 if last else 0) if number is None else number
        pairs = tuple(
            (min(own.from_bus, own.to_bus), max(own.from_bus, own.to_bus)) for own in estimate.lines
        )
        values = np.array([(own.r_ohm, own.x_ohm, own.r_sigma, own.x_sigma) for own in estimate.lines])
        pairs = last.lines if last and last.lines == pairs else pairs  # one copy for them all
        new = Point(number, estimate.window.end.timestamp(), estimate.verdict, pairs, values)
        points = [*(point for point in self.points if point.number > number - self._span), new]
        if len(points) > MOST_POINTS:
            del points[min(range(1, len(points) - 1), key=lambda k: _loss(points[k - 1], points[k + 1]))]
        self.points = tuple(points)


def _loss(before: Point, after: Point) -> int:
    """Of dropping the point between these."""
    has_changed = before.lines is not after.lines or before.verdict != after.verdict
    return (after.number - before.number) * (_CHANGE_WEIGHT if has_changed else 1)
