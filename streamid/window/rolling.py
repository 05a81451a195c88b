"""The rolling window."""

from collections.abc import Callable

import numpy as np

from streamid.arrays import CPU, Device
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.window.summary import Summary, merge, summarise, tabulate

_BLOCKS = 16


class Window:
    """The latest `capacity` samples, in a ring. Samples are numbered in the order of their arrival."""

    def __init__(self, capacity: int, buses: int, phases: int = 1, device: Device = CPU) -> None:
        self.capacity = capacity
        self.device = device
        self.total = 0
        """How many samples have ever been appended."""
        self._ring = Samples.zeros(capacity, buses, phases)
        # A block with fewer samples than columns would be no smaller for being summarised.
        size = max(capacity // _BLOCKS, 8 * buses * phases)
        self._levels, self._steps = _Blocks(size, device), _Blocks(size, device)

    @classmethod
    def of(cls, config: Config, device: Device = CPU) -> "Window":
        return cls(config.window.capacity, len(config.buses), config.feeder.phases, device)

    def __len__(self) -> int:
        return min(self.total, self.capacity)

    @property
    def span(self) -> tuple[float, float] | None:
        """The start of the oldest sample and the end of the newest."""
        if not self.total:
            return None
        oldest, newest = self._oldest % self.capacity, (self.total - 1) % self.capacity
        return float(self._ring.span[oldest, 0]), float(self._ring.span[newest, 1])

    @property
    def _oldest(self) -> int:
        return self.total - len(self)

    def append(self, samples: Samples) -> None:
        self.total += len(samples)
        kept = samples[-self.capacity :]
        self._ring[np.arange(self.total - len(kept), self.total) % self.capacity] = kept

    def since(self, number: int) -> Samples:
        """A copy of the samples from that number on, as far as they are still held."""
        return self._read(max(number, self._oldest), self.total)

    def summary(self) -> Summary:
        """Of all samples held, of which there must be one at least."""
        return self._levels.summary(self._read, self._oldest, self.total)

    def summary_of_steps(self) -> Summary:
        """Of the changes from each sample to the next, of which there must be one at least."""
        return self._steps.summary(
            lambda start, stop: self._read(start, stop + 1).steps(), self._oldest, self.total - 1
        )

    def _read(self, start: int, stop: int) -> Samples:
        return self._ring[np.arange(start, stop) % self.capacity]


class _Blocks:
    """A summary is merged from those of blocks of samples, so the window rolls without subtracting.

    Only the two blocks at its ends are read again each time.
    """

    def __init__(self, size: int, device: Device) -> None:
        self._size, self._device = size, device
        self._blocks: dict[int, Summary] = {}
        self._middle: Summary | None = None

    def summary(self, read: Callable[[int, int], Samples], start: int, stop: int) -> Summary:
        size, device = self._size, self._device
        whole = range(-(-start // size), stop // size)
        if not whole:
            return summarise(read(start, stop), device)
        if self._middle is None or list(self._blocks) != list(whole):
            self._blocks = {
                block: self._blocks.get(block) or summarise(read(block * size, (block + 1) * size), device)
                for block in whole
            }
            self._middle = merge(list(self._blocks.values()))
        ends = ((start, whole.start * size), (whole.stop * size, stop))
        return merge([self._middle, *(tabulate(read(*end), device) for end in ends if end[0] < end[1])])
