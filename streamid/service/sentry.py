"""A second process that only checks samples, for a feeder whose solves are so long that checks would wait.

It is started when one first is, since it needs a copy of the window. The solver still checks each sample in
its turn. An event that both find has the same id, and is published once.
"""

import logging

from msgspec.structs import replace

from streamid.config.schema import Config
from streamid.estimate import Event
from streamid.service.solver import Solver
from streamid.storage.memory import Memory

log = logging.getLogger(__name__)


class Sentry:
    def __init__(self, config: Config, patience_seconds: float = 20) -> None:
        self._config = replace(config, estimator=replace(config.estimator, backend="cpu", threads=1))
        self._patience = patience_seconds
        self._checker: Solver | None = None
        self._given = 0
        """The number of the first sample that it has not been given."""

    def tend(self, solver: Solver, memory: Memory) -> tuple[Event, ...]:
        """The events that it has found since the last call."""
        if not (checker := self._checker):
            if solver.busy_seconds <= self._patience or not solver.lacks_samples(memory):
                return ()
            log.info("A solve has taken over %g s, so a second process checks the samples", self._patience)
            checker = self._checker = Solver(self._config)
        answer = checker.collect()
        if not checker.busy and self._given < memory.window.total:
            checker.begin(memory, estimate=False, on_events=False)
            self._given = memory.window.total
        return answer.events if answer else ()

    def close(self) -> None:
        if self._checker:
            self._checker.close()
