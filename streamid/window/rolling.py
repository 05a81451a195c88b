"""The rolling window."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import CPU, Device, Flags, Floats, Integers
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.config.schema import Config
from streamid.window.blocks import Blocks
from streamid.window.summary import Summary

_BLOCKS = 16
_PIECE = 500


class Window:
    """The latest `capacity` samples, in a ring. Samples are numbered in the order of their arrival.

    Each has a label, and only those with the same label are summarised together.
    """

    def __init__(self, capacity: int, buses: int, phases: int = 1) -> None:
        self.capacity = capacity
        self.total = 0
        """How many samples have ever been appended."""
        self._ring = Samples.zeros(capacity, buses, phases)
        self._labels = np.zeros(capacity, dtype=np.int64)
        self._is_heard = np.zeros((capacity, buses), dtype=np.bool_)
        # A block with fewer samples than columns would be no smaller for being summarised.
        self._block_size = max(capacity // _BLOCKS, 8 * buses * phases)
        self._blocks: dict[tuple[int, bool, str, bool], Blocks] = {}

    @classmethod
    def of(cls, config: Config) -> "Window":
        return cls(config.window.capacity, len(config.buses), config.feeder.phases)

    def __len__(self) -> int:
        return min(self.total, self.capacity)

    def __getitem__(self, numbers: Integers) -> Samples:
        """A copy of these samples, which must still be held."""
        return self._ring[numbers % self.capacity]

    def __setitem__(self, numbers: Integers, samples: Samples) -> None:
        self._ring[numbers % self.capacity] = samples
        self._is_heard[numbers % self.capacity] = _is_heard(samples)
        self._forget(numbers)

    @property
    def span(self) -> tuple[float, float] | None:
        """The earliest start and the end of the newest sample. Clocks may have stepped back in between."""
        if not self.total:
            return None
        span = self._ring.span
        return float(span[: len(self), 0].min()), float(span[(self.total - 1) % self.capacity, 1])

    def holds(self, sample: Samples) -> bool:
        """Whether it has this very sample: the same minute, with the same noise."""
        same = self._ring[np.flatnonzero(self._ring.span[: len(self), 0] == sample.span[0, 0])]
        equal = np.isclose(same.phasor[:, VOLTAGE], sample.phasor[:, VOLTAGE], rtol=1e-10, atol=0)
        return bool(np.any(np.all(equal | (same.count == 0) | (sample.count == 0), axis=1)))

    @property
    def oldest(self) -> int:
        return self.total - len(self)

    @property
    def labels(self) -> Integers:
        """Of the samples held, oldest first."""
        return self._labels[np.arange(self.oldest, self.total) % self.capacity]

    @property
    def is_heard(self) -> Flags:
        """[samples, buses] Where a bus has a value and is not dead, in the samples held, oldest first."""
        return np.roll(self._is_heard, -self.oldest, axis=0)[: len(self)]

    def append(self, samples: Samples, label: int = 0) -> None:
        self.total += len(samples)
        kept = samples[-self.capacity :]
        places = np.arange(self.total - len(kept), self.total) % self.capacity
        self._ring[places], self._labels[places], self._is_heard[places] = kept, label, _is_heard(kept)

    def relabel(self, numbers: Integers, label: int | Integers) -> None:
        """Give these samples one label, or each its own. Those that have left the window are passed over."""
        is_held = numbers >= self.oldest
        self._labels[numbers[is_held] % self.capacity] = np.broadcast_to(label, numbers.shape)[is_held]
        self._forget(numbers[is_held])

    def since(self, number: int) -> Samples:
        """A copy of the samples from that number on, as far as they are still held."""
        return self[np.arange(max(number, self.oldest), self.total)]

    def pieces(self, start: int, stop: int) -> Iterator[Samples]:
        """Copies of the samples with these numbers, a few hundred at a time."""
        return (self[np.arange(first, min(first + _PIECE, stop))] for first in range(start, stop, _PIECE))

    def starts(self, numbers: Integers) -> Floats:
        """Return the start of each of these samples, in Unix seconds."""
        return np.asarray(self._ring.span[numbers % self.capacity, 0])

    def numbers(self, label: int) -> Integers:
        return self.oldest + np.flatnonzero(self.labels == label)

    def part(self, label: int = 0) -> "Part":
        return Part(self, label)

    def summary(
        self, label: int = 0, device: Device = CPU, *, steps: bool = False, half: bool = False
    ) -> Summary | None:
        """Of the samples with that label, or of the changes between those that are neighbours."""

        def read(start: int, stop: int) -> Samples:
            numbers = np.arange(start, stop + steps)
            ours = self._labels[numbers % self.capacity] == label
            if not steps:
                return self[numbers[ours]]
            return self[numbers].steps()[np.flatnonzero(ours[:-1] & ours[1:])]

        held = set(np.unique(self._labels).tolist())
        self._blocks = {key: blocks for key, blocks in self._blocks.items() if key[0] in held}
        blocks = self._blocks.setdefault(
            (label, steps, device.name, half), Blocks(self._block_size, device, offbeat=steps)
        )
        numbers = self.numbers(label)
        stop = int(numbers[len(numbers) // 2]) if half else self.total
        return blocks.summary(read, self.oldest, max(stop - steps, self.oldest)) if self.total else None

    def release(self, device: Device) -> None:
        """Drop the summaries that it keeps there."""
        self._blocks = {key: blocks for key, blocks in self._blocks.items() if key[2] != device.name}

    def _forget(self, numbers: Integers) -> None:
        for (_, steps, _, _), blocks in self._blocks.items():
            # A step has the number of its first sample.
            blocks.forget(np.union1d(numbers, numbers - 1) if steps else numbers)


def _is_heard(samples: Samples) -> Flags:
    return np.asarray(
        (samples.count > 0) & np.any(np.abs(samples.phasor[:, VOLTAGE::2]) > DEAD_VOLTS, axis=1)
    )


@dataclass(frozen=True)
class Part:
    """The samples of a window that have one label. There must be one at least."""

    window: Window
    label: int
    half: bool = False
    """Whether it is only the earlier half of them."""

    def samples(self, most: int | None = None) -> Samples:
        return self.window[self._numbers[-(most or 0) :]]

    def earliest(self, most: int) -> Samples:
        return self.window[self._numbers[:most]]

    def starts(self) -> Floats:
        return self.window.starts(self._numbers)

    @property
    def _numbers(self) -> Integers:
        numbers = self.window.numbers(self.label)
        return numbers[: len(numbers) // (1 + self.half)]

    def summary(self, device: Device = CPU) -> Summary:
        summary = self.window.summary(self.label, device, half=self.half)
        assert summary
        return summary

    def summary_of_steps(self, device: Device = CPU) -> Summary | None:
        return self.window.summary(self.label, device, steps=True, half=self.half)

    def first_half(self) -> "Part | None":
        return Part(self.window, self.label, half=True) if len(self.window.numbers(self.label)) > 1 else None
