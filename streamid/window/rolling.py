"""The rolling window."""

import numpy as np

from streamid.arrays import CPU, Device
from streamid.averaging.samples import Samples
from streamid.window.summary import Summary, merge, summarise, tabulate

_BLOCKS = 16


class Window:
    """The latest `capacity` samples, in a ring. Samples are numbered in the order of their arrival.

    The summary is merged from those of blocks of samples, so the window rolls without subtracting.
    Only the two blocks at its ends are read again for each summary.
    """

    def __init__(self, capacity: int, buses: int, device: Device = CPU) -> None:
        self.capacity = capacity
        self.total = 0
        """How many samples have ever been appended."""
        self._ring = Samples.zeros(capacity, buses)
        self._device = device
        # A block with fewer samples than columns would be no smaller for being summarised.
        self._block_size = max(capacity // _BLOCKS, 8 * buses)
        self._blocks: dict[int, Summary] = {}
        self._middle: Summary | None = None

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
        size = self._block_size
        whole = range(-(-self._oldest // size), self.total // size)
        if not whole:
            return self._summarise(self._oldest, self.total)
        if self._middle is None or list(self._blocks) != list(whole):
            self._blocks = {
                block: self._blocks.get(block) or self._summarise(block * size, (block + 1) * size)
                for block in whole
            }
            self._middle = merge(list(self._blocks.values()))
        ends = ((self._oldest, whole.start * size), (whole.stop * size, self.total))
        loose = [tabulate(self._read(start, stop), self._device) for start, stop in ends if start < stop]
        return merge([self._middle, *loose])

    def _read(self, start: int, stop: int) -> Samples:
        return self._ring[np.arange(start, stop) % self.capacity]

    def _summarise(self, start: int, stop: int) -> Summary:
        return summarise(self._read(start, stop), self._device)
