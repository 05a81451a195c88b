"""What tracking tells the estimator: which samples belong together, and how the grid differed."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from msgspec import structs

from streamid.arrays import Complexes, Device, Flags, Floats
from streamid.averaging.samples import Samples
from streamid.circuit.circuit import Pair
from streamid.estimate import Event, Note, Reason, Span
from streamid.estimation.propose.peeling.links import Link
from streamid.window.summary import Summary, summarise


class Source(Protocol):
    """Some samples, or only their summary."""

    def samples(self, most: int | None = None) -> Samples | None:
        """Return the latest `most` samples, or all. Return None if only their summary is left."""

    def earliest(self, most: int) -> Samples | None:
        """Likewise, return the first `most` samples."""

    def starts(self) -> Floats:
        """Return the start of each sample that is at hand, in Unix seconds."""

    def summary(self, device: Device) -> Summary: ...

    def summary_of_steps(self, device: Device) -> Summary | None: ...

    def first_half(self) -> "Source | None":
        """Return the first half of the samples, or None if it is not available."""


@dataclass(frozen=True)
class HeldSamples:
    """A source whose samples are at hand."""

    held: Samples

    def samples(self, most: int | None = None) -> Samples:
        return self.held[-(most or 0) :]

    def earliest(self, most: int) -> Samples:
        return self.held[np.arange(min(most, len(self.held)))]

    def starts(self) -> Floats:
        return self.held.span[:, 0].copy()

    def summary(self, device: Device) -> Summary:
        return summarise(self.held, device)

    def summary_of_steps(self, device: Device) -> Summary | None:
        neighbours = np.flatnonzero(self.held.span[1:, 0] == self.held.span[:-1, 1])
        return summarise(self.held.steps()[neighbours], device) if len(neighbours) else None

    def first_half(self) -> "HeldSamples | None":
        return HeldSamples(self.held[: len(self.held) // 2]) if len(self.held) > 1 else None


@dataclass(frozen=True, eq=False)
class Variant:
    """A branch that is present only at times: an earlier state of a line, or a step in a bus's shunt."""

    ends: tuple[int, int]
    admittance: complex
    """A rough value."""
    link: Link | None = None
    """The branch's model, in a feeder that is tracked phase by phase."""


Switches = frozenset[Variant]
"""A state of the grid, as the variants that are in service."""


@dataclass(frozen=True)
class Epoch:
    """Samples of one state of the grid, measured by the same sensors."""

    source: Source
    switches: Switches = frozenset()
    blind: Flags | None = None
    """[2, buses] The channels that were out of service."""
    checked: bool = True
    """False if nothing has confirmed the epoch's state. The epoch is then left out if it fits badly."""
    switched: frozenset[int] = frozenset()
    """The elements of the utility's model that were not as on record."""
    with_gaps: Source | None = None
    """The same samples plus those in between that lack a few values, if the extra samples are worth using."""

    def held_samples(self, most: int | None = None) -> Samples:
        """Return the latest `most` samples, or all, of an epoch that has not been reduced to its summary."""
        samples = self.source.samples(most)
        assert samples is not None
        return samples


@dataclass(frozen=True)
class Adjustments:
    """The changes made to the samples so that they appear to come from one voltage level and one clock."""

    referral: Complexes
    """[buses] The ratio of each bus's level. Its voltages were divided by this ratio, at the same power."""
    own_clocks: Flags
    """[buses] The buses whose angles were replaced by a prediction, and so carry no information."""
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
        """[buses] The buses that may be off by a ratio or an angle for which no transformer is to blame."""
        return np.asarray(self.own_clocks | (self.referral != 1))


@dataclass(frozen=True)
class History:
    """The window's epochs, with all that tracking has found out about them."""

    anchor: Epoch
    """The longest epoch with all sensors. It gives the noise and the topology."""
    others: tuple[Epoch, ...] = ()
    present: Switches = frozenset()
    span: Span | None = None
    """The span of the samples. None stands for the anchor's span."""
    adjustments: Adjustments | None = None
    """None if the samples are as they were sent, and nothing has looked at the clocks yet."""
    has_devices: bool = False
    """Whether tracking has seen a regulator, a switch or a transformer that needs a model by phase."""
    switched: frozenset[int] = frozenset()
    """The elements of the utility's model that are not as on record now."""
    surely_switched: frozenset[int] = frozenset()
    """The elements in `switched` that cannot have been confused with any other element."""
    known: tuple[Pair, ...] = ()
    """The pairs of buses that switching has shown to be joined, where the anchor's samples cannot tell."""
    unfit_voltages: frozenset[int] = frozenset()
    """The meters whose voltages are kept out of the fit, though their currents are used."""
    findings: tuple[Reason, ...] = ()
    notes: tuple[Note, ...] = ()
    events: tuple[Event, ...] = ()
    left_out: dict[str, int] = field(default_factory=dict)

    @property
    def epochs(self) -> tuple[Epoch, ...]:
        return self.anchor, *self.others

    def without_bad_samples(self, starts: Floats) -> "History":
        """Return the history without the anchor's samples that begin at `starts`, counted as bad data."""

        def kept(source: Source | None) -> HeldSamples | None:
            samples = source.samples() if source else None
            return (
                HeldSamples(samples[np.flatnonzero(~np.isin(samples.span[:, 0], starts))])
                if samples
                else None
            )

        source, with_gaps = kept(self.anchor.source) or self.anchor.source, kept(self.anchor.with_gaps)
        anchor = replace(self.anchor, source=source, with_gaps=with_gaps)
        return replace(self, anchor=anchor).with_left_out("bad_data", len(starts))

    def with_left_out(self, cause: str, count: int) -> "History":
        """Return the history with `count` more samples counted as left out for `cause`, or fewer if < 0."""
        if not count:
            return self
        span = self.span and structs.replace(self.span, samples=self.span.samples - count)
        return replace(
            self, span=span, left_out={**self.left_out, cause: self.left_out.get(cause, 0) + count}
        )
