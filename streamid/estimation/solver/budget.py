"""A bound on the work of one solve.

Work is counted in floating-point operations, from the shapes of the matrices. So the same data run out at the
same place on any machine. Each loop that could go on for long asks `is_spent` after a round, and never before
its first round, so that even the smallest budget makes headway from one solve to the next.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from streamid.config.schema import Config

_BASE_OPERATIONS, _OPERATIONS_PER_NODE_PAIR = 5e11, 7e6
"""The usual budget is a base and an amount for each pair of nodes. It is a few times what a solve needs."""
_OPERATIONS_PER_CALL = 2e7
"""The interpreter's overhead for each piece of work, counted in operations."""


@dataclass
class Budget:
    """The work that the present solve may still do, in floating-point operations."""

    left: float
    usual: float
    """The budget for a feeder of this size, before the configured factor is applied."""
    resumes: bool = False
    """Whether the previous solve ran out of budget, so that this solve goes on from there."""
    has_run_out: bool = False
    """Whether anything has been cut short."""


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def work_budget(config: Config, *, resumes: bool = False) -> Iterator[Budget]:
    """Hold the work inside the `with` block to the configured budget. Outside, there is no limit."""
    usual = _BASE_OPERATIONS + _OPERATIONS_PER_NODE_PAIR * (len(config.buses) * config.feeder.phases) ** 2
    token = _current.set(budget := Budget(config.estimator.budget * usual, usual, resumes))
    try:
        yield budget
    finally:
        _current.reset(token)


def spend(operations: float) -> None:
    """Charge these floating-point operations to the budget, if a budget is in force."""
    if budget := _current.get():
        budget.left -= operations + _OPERATIONS_PER_CALL


def is_spent() -> bool:
    """Return whether the budget has run out.

    Ask only where there is more work to do, since a yes is recorded and makes the estimate `provisional`.
    """
    budget = _current.get()
    if budget and budget.left <= 0:
        budget.has_run_out = True
    return bool(budget and budget.has_run_out)


def is_overdrawn() -> bool:
    """Return whether the budget has been exceeded by a whole usual budget.

    Work that the next solve could not resume asks this in place of `is_spent`.
    """
    budget = _current.get()
    return bool(budget and budget.left <= -budget.usual and is_spent())


def resumes() -> bool:
    """Return whether the present solve goes on from a solve that ran out of budget."""
    budget = _current.get()
    return bool(budget and budget.resumes)
