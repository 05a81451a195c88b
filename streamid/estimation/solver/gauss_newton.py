"""Damped Gauss-Newton descent, for any cost that can predict what a step would gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Generic, Protocol, TypeVar

from streamid.arrays import Array
from streamid.estimation.solver.budget import is_spent

TOLERANCE = 1e-3
"""On the gain that the next step promises. A gain of 1 is a step of one standard deviation."""
MAX_STEPS = 40
_ROUNDING = 0.1
"""A gain that the rounding of the cost can hide."""
_TRACE = 1e-9
_MOST_POLISHED = 1000
"""Parameters. With more, each step is dear, and the tolerance is shared among so many that little shows."""
Retreats = Sequence[tuple[float, float]]
"""The damping and the length of each try at a step."""
SHORTER = ((0.0, 1.0), (0.0, 0.5), (0.0, 0.2), (1e-4, 0.2), (1e-2, 0.05), (1.0, 0.01))
DAMPED = (*SHORTER[:3], (1e-5, 1.0), (1e-4, 1.0), *SHORTER[3:])
"""For where some directions are barely determined. A step that overshoots along those fails at any length."""


class Iterate(Protocol):
    @property
    def cost(self) -> float: ...

    @property
    def gain(self) -> float:
        """The fall in the cost that a full step promises."""

    @property
    def slope(self) -> Array: ...


P = TypeVar("P", bound=Iterate)


class Stop(Enum):
    CONVERGED = "the next step would gain less than the tolerance"
    STALLED = "no step lowers the cost"
    HOPELESS = "the cost will not fall below the bar"
    CLOSED_FORM = "the solution has a closed form"
    STEP_LIMIT = "the limit on steps was reached"


@dataclass(frozen=True)
class Fit(Generic[P]):
    point: P
    stop: Stop
    steps: int
    gain_left: float
    """What one more step promised."""


def descend(
    point: P,
    advance: Callable[[P, float, float], P],
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    is_hopeless: Callable[[P], bool] = lambda point: False,
    curved: bool = False,
    retreats: Retreats = SHORTER,
) -> Fit[P]:
    """Never raises the cost. `advance` takes a point, a damping and a length, and tries that step.

    In a `curved` valley, a step that had to be shortened foretells that the next will be too.
    """
    steps = first = 0
    while True:
        gain = point.gain
        if gain < tolerance:
            return Fit(point, Stop.CONVERGED, steps, gain)
        if steps >= 2 and is_hopeless(point):
            return Fit(point, Stop.HOPELESS, steps, gain)
        if steps == max_steps or (steps and is_spent()):
            return Fit(point, Stop.STEP_LIMIT, steps, gain)
        for retreat, (damping, length) in enumerate(retreats[first:], first):
            trial = advance(point, damping, length)
            if trial.cost < point.cost:
                first = max(retreat - 1, 0) * curved
                break
        else:
            return Fit(point, Stop.CONVERGED if gain < _ROUNDING else Stop.STALLED, steps, gain)
        point, steps = trial, steps + 1


def polished(result: Fit[P], full_step: Callable[[P], P]) -> Fit[P]:
    """After the steps that are too small to show in the cost, so that the start leaves no trace."""
    point, gain = result.point, result.gain_left
    while result.stop is Stop.CONVERGED and gain > _TRACE and point.slope.shape[0] <= _MOST_POLISHED:
        nearer = full_step(point)
        if not nearer.gain < gain / 2:
            break
        point, gain = nearer, nearer.gain
    return replace(result, point=point, gain_left=gain)
