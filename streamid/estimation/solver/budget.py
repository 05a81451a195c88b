"""A bound on the work of one solve.

Work is counted in floating-point operations, from the shapes of the matrices. So the same data run out at the
same place on any machine. Each loop that could go on for long asks `is_spent` after a round, and never before
its first, so that even the least budget makes headway from one solve to the next.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from streamid.config.schema import Config

_OF_ANY_FEEDER, _OF_A_PAIR = 5e11, 7e6
"""The usual budget: so much, and so much more for each pair of nodes. It is a few times what one needs."""
_OF_A_CALL = 2e7
"""What the interpreter adds to each piece of work."""


@dataclass
class Budget:
    left: float
    usual: float
    resumes: bool = False
    """Whether the solve before this one ran out, and this one goes on from there."""
    has_run_out: bool = False
    """Whether anything has been cut short."""


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def limited(config: Config, *, resumes: bool = False) -> Iterator[Budget]:
    """The work within it is held to that configuration's budget. Outside, there is no limit."""
    usual = _OF_ANY_FEEDER + _OF_A_PAIR * (len(config.buses) * config.feeder.phases) ** 2
    token = _current.set(budget := Budget(config.estimator.budget * usual, usual, resumes))
    try:
        yield budget
    finally:
        _current.reset(token)


def spend(operations: float) -> None:
    if budget := _current.get():
        budget.left -= operations + _OF_A_CALL


def is_spent() -> bool:
    """To be asked only where there is more to do, since a yes makes the estimate `provisional`."""
    budget = _current.get()
    if budget and budget.left <= 0:
        budget.has_run_out = True
    return bool(budget and budget.has_run_out)


def is_overdrawn() -> bool:
    """For work that could not be resumed. It may go on until the usual budget is spent as well."""
    budget = _current.get()
    return bool(budget and budget.left <= -budget.usual and is_spent())


def resumes() -> bool:
    budget = _current.get()
    return bool(budget and budget.resumes)
