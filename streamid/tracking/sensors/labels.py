"""Puts each conductor under its true phase, which the angle of its voltage gives away."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from msgspec import structs

from streamid.arrays import Complexes, Flags, Integers
from streamid.averaging.samples import DEAD_VOLTS, VOLTAGE, Samples
from streamid.circuit.elements import THREE_PHASES
from streamid.config.schema import Config
from streamid.estimate import SAME_LEVEL, Note

_NEAR = np.radians(45)
"""A winding shifts by 30°, and a reversed transformer lies 60° from two phases."""
_OWN = np.arange(3)
_VOTE_IF_RENUMBERED = 1e-3
"""A meter whose bus has its nodes on other phases may be labelled either way, so others outvote it."""


class PhaseLabels:
    """Most meters are taken to be right. Each sample is judged alone, so leads may be mended at any time."""

    def __init__(self, config: Config) -> None:
        self.config, self._names = config, config.bus_names
        """With the true phases of each bus."""
        self._labelled = np.array([[phase in bus.phases for phase in THREE_PHASES] for bus in config.buses])
        self._expected = _phases_on_record(config)
        """[buses, labels] Each label's phase, if the labels follow the numbers of the nodes on record."""
        self._true = np.take_along_axis(self._labelled, np.argsort(self._expected), axis=1)
        if np.any(self._true != self._labelled):
            self._restate()
        self._is_seen = np.array(config.own_clocks)
        self._is_timed = ~self._is_seen
        self._has_angles = np.array([not bus.quantities for bus in config.buses])
        self._first, self._latest = 0, self._expected[None]
        """The number of the first sample that was last corrected, and [1 + samples, buses, labels] each
        label's true phase in the sample before that one and in those corrected."""

    def corrected(self, samples: Samples, first: int = 0) -> Samples:
        """Return the samples with their true phases. `first` is the number of the first in the window."""
        before = self._before(first)
        phases, is_clear = self._phases(samples)
        has = np.any((phases[..., None] == _OWN) & self._labelled[..., None], axis=2)
        if (new := is_clear.any(axis=0) & ~self._is_seen).any():
            self._true[new], self._is_seen[new] = has[is_clear.argmax(axis=0)[new], new], True
            self._restate()
        is_clear &= np.all(has == self._true, axis=2)
        # One whose voltages say nothing is taken to be wired as it last was.
        latest = np.maximum.accumulate(is_clear * np.arange(1, len(samples) + 1)[:, None], axis=0)
        phases = np.take_along_axis(np.concatenate([before[None], phases]), latest[..., None], axis=0)
        self._first, self._latest = first, np.concatenate([before[None], phases])
        return _in_order(samples, np.argsort(phases, axis=2))

    def as_sent(self, samples: Samples, total: int) -> Samples:
        """Return the samples with the labels that the meters have after `total` samples."""
        return _in_order(samples, self._before(total)[None])

    def _before(self, number: int) -> Integers:
        """Return [buses, labels] each label's true phase in the last corrected sample before that one."""
        return np.asarray(self._latest[np.clip(number - self._first, 0, len(self._latest) - 1)])

    def notes(self, total: int) -> Iterator[Note]:
        phases = self._before(total)
        is_wrong = self._labelled & (phases != _OWN)
        for bus in np.flatnonzero(np.any(is_wrong & (phases != self._expected), axis=1)).tolist():
            wrong = [(label, int(phases[bus, label])) for label in np.flatnonzero(is_wrong[bus]).tolist()]
            yield relabelled(self._names[bus], wrong)

    def _restate(self) -> None:
        buses = (
            structs.replace(bus, stated_phases="".join(compress(THREE_PHASES, true)))
            for bus, true in zip(self.config.buses, self._true, strict=True)
        )
        self.config = structs.replace(self.config, buses=tuple(buses))

    def _phases(self, samples: Samples) -> tuple[Integers, Flags]:
        """[samples, buses, labels] A permutation of the phases, and [samples, buses] where it is clear."""
        volts = samples.phasor[:, VOLTAGE::2].mT
        is_live = self._labelled & (np.abs(volts) > DEAD_VOLTS) & (samples.count > 0)[..., None]
        usual = self._usual(volts, is_live)[:, None, None]
        off = np.where(usual == 0, np.pi, np.abs(np.angle(volts[..., None] * usual.conj())))
        phases = off.argmin(axis=3)
        is_clear = np.all((is_live & (off.min(axis=3) < _NEAR)) | ~self._labelled, axis=2) & self._is_timed
        is_taken = np.any((phases[..., None] == _OWN) & self._labelled[..., None], axis=2)
        is_clear &= is_taken.sum(axis=2) == self._labelled.sum(axis=1)
        phases[np.broadcast_to(~self._labelled, phases.shape) & is_clear[..., None]] = np.nonzero(
            ~is_taken & is_clear[..., None]
        )[2]
        # Behind a transformer, all three may be turned by four hours and be right.
        sizes = np.log(np.abs(volts * self._labelled).max(axis=2) + 1e-9)
        is_apart = (
            np.abs(sizes - np.quantile(sizes, 0.5, axis=1, method="higher", keepdims=True)) > SAME_LEVEL
        )
        is_turned = self._labelled.all(axis=1) & (np.ptp((phases - self._expected) % 3, axis=2) == 0)
        return np.where((is_apart & is_turned)[..., None], self._expected, phases), is_clear

    def _usual(self, volts: Complexes, is_live: Flags) -> Complexes:
        """Return [samples, phases] the direction of the voltage of the meter that most others agree with."""
        votes = np.where(np.all(self._expected == _OWN, axis=1), 1, _VOTE_IF_RENUMBERED)[:, None]
        votes = votes * self._has_angles[:, None]
        units = np.exp(1j * np.angle(volts)) * is_live * votes
        units = np.take_along_axis(units, np.argsort(self._expected)[None], axis=2)
        agreement = (units.conj() * units.sum(axis=1, keepdims=True)).real
        return np.take_along_axis(units, agreement.argmax(axis=1)[:, None], axis=1)[:, 0]


def _phases_on_record(config: Config) -> Integers:
    """Return [buses, 3] the phases that the records give to nodes 1, 2 and 3 at each meter's bus."""
    baseline = config.records.baseline
    node_phases, places = (baseline.node_phases, baseline.places) if baseline else ({}, {})
    timed = (-1 if bus.quantities else places.get(bus.site, -1) for bus in config.buses)
    orders = (node_phases.get(place, THREE_PHASES) for place in timed)
    return np.array([[THREE_PHASES.index(phase) for phase in order] for order in orders]).reshape(-1, 3)


def relabelled(bus: str, wrong: list[tuple[int, int]]) -> Note:
    """`wrong` pairs each label with its true phase."""
    what = ", and ".join(f"{THREE_PHASES[label]} is on {THREE_PHASES[true]}" for label, true in wrong)
    message = f"At bus {bus}, what is labelled {what}. The estimate uses the true phases. Correct the labels."
    return Note(code="phases_relabelled", subject=bus, message=message, bus=bus)


def _in_order(samples: Samples, order: Integers) -> Samples:
    """`order` [samples, buses, phases] says from which phase each takes its values."""
    if np.all(order == _OWN):
        return samples
    channels = (2 * order.mT[:, :, None] + np.arange(2)[:, None]).reshape(len(order), 6, -1)
    return replace(
        samples,
        phasor=np.take_along_axis(samples.phasor, channels, axis=1),
        covariance=np.take_along_axis(samples.covariance, channels[..., None, None], axis=1),
    )
