"""Keeps the state file a copy of the daemon's memory. A disk that fails costs an alert, and nothing else."""

import logging
import time

from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.logs import Throttle
from streamid.storage.database import DamagedError
from streamid.storage.directory import StateDirectory
from streamid.storage.memory import Memory
from streamid.storage.reading import read_state
from streamid.storage.writing import Progress, write_state

log = logging.getLogger(__name__)

_RETRY_SECONDS = 5


class Keeper:
    def __init__(self, config: Config, memory: Memory) -> None:
        self._config, self._memory = config.pmus, memory
        self.directory = StateDirectory(config)
        self._written: Progress | None = None
        """None until the first write, or after a failed one."""
        self._in_file = Progress()
        self._retry_at = 0.0
        self._throttle = Throttle(log)
        self.failing = False
        self.failures = 0

    @property
    def unsaved_samples(self) -> int:
        window = self._memory.window
        return min(window.total - self._in_file.samples, len(window))

    def restore(self) -> None:
        """Raises InputError for a directory that is in use or unfit, and for a state that is not ours."""
        file, memory = self.directory.file, self._memory
        try:
            self.directory.hold()
            reading = read_state(file, self._config, memory)
            self._in_file = Progress.of(memory)
            if reading.damage:
                self._set_aside(reading.damage)
                self.save()  # at once, since the start may yet fail
        except OSError as error:
            self._failed(f"Cannot read {file}: {error}")
            return
        if reading.unusable:
            log.warning("%d stored samples are of other phases or buses, and are not used", reading.unusable)
        if len(memory.window):
            log.info("Resuming with %d samples from %s", len(memory.window), file)
        if memory.readings.keys:
            log.info("Resuming with %d readings of meters from %s", len(memory.readings), file)

    def save(self, *, last: bool = False) -> None:
        """If anything has changed. After a failure it rests, unless this is the last chance."""
        if time.monotonic() < self._retry_at and not last:
            return
        if (progress := Progress.of(self._memory)) == self._written:
            return
        try:
            self.directory.hold()
            try:
                write_state(self.directory.file, self._config, self._memory, self._in_file)
            except DamagedError as damage:
                self._set_aside(str(damage))
                write_state(self.directory.file, self._config, self._memory, self._in_file)
        except (OSError, InputError, DamagedError) as error:
            self._failed(f"Cannot write {self.directory.file}: {error}")
            return
        if self.failing:
            log.info("The state is being saved again")
        self._written, self._in_file, self.failing = progress, progress, False

    def close(self) -> None:
        self.directory.close()

    def _set_aside(self, damage: str) -> None:
        aside, self._in_file = self.directory.set_aside(), Progress()
        kept = len(self._memory.window)
        log.error(
            "The state file is damaged (%s). It is now %s, and a new one gets %d samples", damage, aside, kept
        )

    def _failed(self, message: str) -> None:
        self._written, self.failing, self.failures = None, True, self.failures + 1
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        self._throttle.warn("state", f"{message}. Estimating goes on from memory")
