"""Damped Gauss-Newton descent, for any cost that can predict what a step would gain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Generic, Protocol, TypeVar

from streamid.arrays import Array
from streamid.estimation.solver.budget import is_spent

TOLERANCE = 1e-3
"""The descent has converged when the next step promises to lower the cost by less than this.

That fall in the cost is called the gain. A gain of 1 is a step of one standard deviation.
"""
MAX_STEPS = 40
_GAIN_HIDDEN_BY_ROUNDING = 0.1
"""A descent that stalls with a smaller gain has converged, since rounding can hide that much of the cost."""
_POLISH_TOLERANCE = 1e-9
"""The gain below which `polished` stops."""
_MAX_POLISHED_PARAMETERS = 1000
"""A fit with more parameters is not polished.

Its steps are expensive, and the tolerance is shared among so many parameters that little of it shows.
"""
_RETREATS = ((0.0, 1.0), (0.0, 0.5), (0.0, 0.2), (1e-4, 0.2), (1e-2, 0.05), (1.0, 0.01))
"""The damping and the relative length of each try at a step, in the order in which they are tried."""


class Iterate(Protocol):
    """A point of the descent, with its cost and the slope there."""

    @property
    def cost(self) -> float: ...

    @property
    def gain(self) -> float:
        """The fall in the cost that a full step promises."""

    @property
    def slope(self) -> Array: ...


P = TypeVar("P", bound=Iterate)


class Stop(Enum):
    """Why a descent has ended."""

    CONVERGED = "the next step would gain less than the tolerance"
    STALLED = "no step lowers the cost"
    HOPELESS = "the fit cannot become better than the best so far"
    CLOSED_FORM = "the solution has a closed form"
    STEP_LIMIT = "the limit on steps was reached"


@dataclass(frozen=True)
class Fit(Generic[P]):
    """The result of a descent."""

    point: P
    stop: Stop
    steps: int
    gain_left: float
    """The fall in the cost that one more step promised."""


def descend(
    point: P,
    advance: Callable[[P, float, float], P],
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    is_hopeless: Callable[[P], bool] = lambda point: False,
    curved: bool = False,
) -> Fit[P]:
    """Return the result of Gauss-Newton steps from `point`. No step that raises the cost is taken.

    `advance` takes a point, a damping and a length, and returns the point after that step. In a `curved`
    valley, a step that had to be shortened foretells that the next will be too, so the next step skips the
    first tries.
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
        for retreat, (damping, length) in enumerate(_RETREATS[first:], first):
            trial = advance(point, damping, length)
            if trial.cost < point.cost:
                first = max(retreat - 1, 0) * curved
                break
        else:
            return Fit(
                point, Stop.CONVERGED if gain < _GAIN_HIDDEN_BY_ROUNDING else Stop.STALLED, steps, gain
            )
        point, steps = trial, steps + 1


def polished(result: Fit[P], full_step: Callable[[P], P]) -> Fit[P]:
    """Return a converged result after further steps that are too small to show in the cost.

    These steps make the result independent of where the descent started.
    """
    point, gain = result.point, result.gain_left
    while (
        result.stop is Stop.CONVERGED
        and gain > _POLISH_TOLERANCE
        and point.slope.shape[0] <= _MAX_POLISHED_PARAMETERS
    ):
        nearer = full_step(point)
        if not nearer.gain < gain / 2:
            break
        point, gain = nearer, nearer.gain
    return replace(result, point=point, gain_left=gain)
