"""The rolling window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamid.arrays import CPU, Device, Integers
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.window.summary import Summary, merge, summarise, tabulate

_BLOCKS = 16


class Window:
    """The latest `capacity` samples, in a ring. Samples are numbered in the order of their arrival.

    Each has a label, and only those with the same label are summarised together.
    """

    def __init__(self, capacity: int, buses: int, phases: int = 1, device: Device = CPU) -> None:
        self.capacity = capacity
        self.device = device
        self.total = 0
        """How many samples have ever been appended."""
        self._ring = Samples.zeros(capacity, buses, phases)
        self._labels = np.zeros(capacity, dtype=np.int64)
        # A block with fewer samples than columns would be no smaller for being summarised.
        self._block_size = max(capacity // _BLOCKS, 8 * buses * phases)
        self._blocks: dict[tuple[int, bool], _Blocks] = {}

    @classmethod
    def of(cls, config: Config, device: Device = CPU) -> "Window":
        return cls(config.window.capacity, len(config.buses), config.feeder.phases, device)

    def __len__(self) -> int:
        return min(self.total, self.capacity)

    def __getitem__(self, numbers: Integers) -> Samples:
        """A copy of these samples, which must still be held."""
        return self._ring[numbers % self.capacity]

    def __setitem__(self, numbers: Integers, samples: Samples) -> None:
        self._ring[numbers % self.capacity] = samples
        self._forget(numbers)

    @property
    def span(self) -> tuple[float, float] | None:
        """The start of the oldest sample and the end of the newest."""
        if not self.total:
            return None
        oldest, newest = self.oldest % self.capacity, (self.total - 1) % self.capacity
        return float(self._ring.span[oldest, 0]), float(self._ring.span[newest, 1])

    @property
    def oldest(self) -> int:
        return self.total - len(self)

    @property
    def labels(self) -> Integers:
        """Of the samples held, oldest first."""
        return self._labels[np.arange(self.oldest, self.total) % self.capacity]

    def append(self, samples: Samples, label: int = 0) -> None:
        self.total += len(samples)
        kept = samples[-self.capacity :]
        places = np.arange(self.total - len(kept), self.total) % self.capacity
        self._ring[places], self._labels[places] = kept, label

    def relabel(self, numbers: Integers, label: int) -> None:
        numbers = numbers[numbers >= self.oldest]
        self._labels[numbers % self.capacity] = label
        self._forget(numbers)

    def since(self, number: int) -> Samples:
        """A copy of the samples from that number on, as far as they are still held."""
        return self[np.arange(max(number, self.oldest), self.total)]

    def numbers(self, label: int) -> Integers:
        return self.oldest + np.flatnonzero(self.labels == label)

    def part(self, label: int = 0) -> "Part":
        return Part(self, label)

    def summary(self, label: int = 0, *, steps: bool = False) -> Summary | None:
        """Of the samples with that label, or of the changes between those that are neighbours."""

        def read(start: int, stop: int) -> Samples:
            numbers = np.arange(start, stop + steps)
            ours = self._labels[numbers % self.capacity] == label
            if not steps:
                return self[numbers[ours]]
            return self[numbers].steps()[np.flatnonzero(ours[:-1] & ours[1:])]

        held = set(np.unique(self._labels).tolist())
        self._blocks = {key: blocks for key, blocks in self._blocks.items() if key[0] in held}
        blocks = self._blocks.setdefault((label, steps), _Blocks(self._block_size, self.device))
        return blocks.summary(read, self.oldest, self.total - steps)

    def _forget(self, numbers: Integers) -> None:
        # A step belongs to the block of its first sample.
        touched = np.union1d(numbers // self._block_size, (numbers - 1) // self._block_size).tolist()
        for blocks in self._blocks.values():
            blocks.forget(touched)


@dataclass(frozen=True)
class Part:
    """The samples of a window that have one label. There must be one at least."""

    window: Window
    label: int

    def samples(self) -> Samples:
        return self.window[self.window.numbers(self.label)]

    def summary(self) -> Summary:
        summary = self.window.summary(self.label)
        assert summary
        return summary

    def summary_of_steps(self) -> Summary | None:
        return self.window.summary(self.label, steps=True)


class _Blocks:
    """A summary is merged from those of blocks of samples, so the window rolls without subtracting.

    Only the two blocks at its ends are read again each time.
    """

    def __init__(self, size: int, device: Device) -> None:
        self._size, self._device = size, device
        self._blocks: dict[int, Summary | None] = {}
        self._middle: list[Summary] = []

    def forget(self, blocks: list[int]) -> None:
        for block in blocks:
            self._blocks.pop(block, None)

    def summary(self, read: Callable[[int, int], Samples], start: int, stop: int) -> Summary | None:
        size, device = self._size, self._device
        whole = range(-(-start // size), stop // size)
        if list(self._blocks) != list(whole):
            self._blocks = {
                block: self._blocks[block] if block in self._blocks else self._summarise(read, block)
                for block in whole
            }
            filled = [summary for summary in self._blocks.values() if summary]
            self._middle = [merge(filled)] if filled else []
        ends = ((start, whole.start * size), (whole.stop * size, stop)) if whole else ((start, stop),)
        tables = [tabulate(part, device) for end in ends if end[0] < end[1] and len(part := read(*end))]
        parts = [*(self._middle if whole else ()), *tables]
        return merge(parts) if parts else None

    def _summarise(self, read: Callable[[int, int], Samples], block: int) -> Summary | None:
        samples = read(block * self._size, (block + 1) * self._size)
        return summarise(samples, self._device) if len(samples) else None
