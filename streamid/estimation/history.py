"""What tracking tells the estimator: which samples belong together, and how the grid differed."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from msgspec import structs

from streamid.arrays import Complexes, Device, Flags
from streamid.averaging.samples import Samples
from streamid.estimate import Event, Note, Reason, Span
from streamid.estimation.search.by_phase.links import Link, Pair
from streamid.window.summary import Summary


class Source(Protocol):
    """Some samples."""

    def samples(self, most: int | None = None) -> Samples | None:
        """The latest `most`, or all. None where only their summary is left."""

    def summary(self, device: Device) -> Summary: ...

    def summary_of_steps(self, device: Device) -> Summary | None: ...

    def first_half(self) -> "Source | None":
        """None where it is not to be had."""


@dataclass(frozen=True, eq=False)
class Variant:
    """A branch that is not there at all times: a line as it once was, or a step in a bus's shunt."""

    ends: tuple[int, int]
    admittance: complex
    """Roughly."""
    link: Link | None = None
    """What it is, in a feeder that is followed by phase."""


Switches = frozenset[Variant]
"""A state of the grid, as the variants that are in service."""


@dataclass(frozen=True)
class Epoch:
    """Samples of one state of the grid, measured by the same sensors."""

    source: Source
    switches: Switches = frozenset()
    blind: Flags | None = None
    """[2, buses] The channels that were out."""
    checked: bool = True
    """False where nothing has shown that it is of that state. It is then left out if it misfits."""


@dataclass(frozen=True)
class Adjustments:
    """What has been done to the samples so that they read as those of one voltage level and one clock."""

    referral: Complexes
    """[buses] The ratio of each level: its voltages were divided by it, and their powers kept."""
    own_clocks: Flags
    """[buses] Whose angles were replaced by a prediction, and say nothing."""
    loose: Flags
    """[2, buses] The channels that were rescaled by a factor which is not known exactly."""

    @classmethod
    def none(cls, buses: int) -> "Adjustments":
        unset = np.zeros((2, buses), dtype=np.bool_)
        return cls(np.ones(buses, dtype=np.complex128), unset[0], unset)

    @property
    def is_one_level(self) -> bool:
        return bool(np.all(self.referral == 1))

    @property
    def inexact(self) -> Flags:
        """[buses] Whose values may be off by a ratio or an angle that is no error of their transformers."""
        return np.asarray(self.own_clocks | (self.referral != 1))


@dataclass(frozen=True)
class History:
    anchor: Epoch
    """The longest epoch with all sensors. It gives the noise and the topology."""
    others: tuple[Epoch, ...] = ()
    present: Switches = frozenset()
    span: Span | None = None
    """The anchor's, if this is None."""
    adjustments: Adjustments | None = None
    known: tuple[Pair, ...] = ()
    """Buses that switching has shown to be joined, where the anchor's samples cannot tell."""
    findings: tuple[Reason, ...] = ()
    notes: tuple[Note, ...] = ()
    events: tuple[Event, ...] = ()
    left_out: dict[str, int] = field(default_factory=dict)

    def with_bad_data(self, count: int) -> "History":
        """So many more of its samples have proved to be that."""
        span = self.span and structs.replace(self.span, samples=self.span.samples - count)
        return replace(
            self, span=span, left_out={**self.left_out, "bad_data": self.left_out.get("bad_data", 0) + count}
        )
