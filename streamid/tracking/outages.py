"""Finds the buses that are dead, and tells them from meters that have merely stopped reading.

A dead meter reads zeros, or its noise floor. Those readings obey no law of the circuit, so they are replaced
by exact zeros before any check or fit sees them. A meter whose voltage has gone is not taken to be dead if
its current still flows, if the other meters show that its load is still fed, or if live buses lie on both
sides of it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import CURRENT, LIVE_VOLTS, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import EventKind, Note
from streamid.textual.times import utc_minute
from streamid.tracking.journal import Journal
from streamid.tracking.sensors.health import PERSISTENT

_DEAD_SHARE, _DEAD_SHARE_ALONE = 0.3, 0.05
"""The share of its usual voltage below which a bus may be dead, since neighbouring lines induce some voltage.

The second limit is for a site that alone is low, where a wrong transformer ratio is the likelier cause.
"""
_INTERRUPTED_SHARE = 0.8
"""If every voltage is below this share of the usual one, the feeder was dead for a part of the sample."""
_FLOWING_SHARE = 0.1
"""A current still flows if it is above this share of its usual size."""
_NEGLIGIBLE_LOAD_SHARE = 1e-4
"""A meter with less than this share of the largest power reads only the noise of its current."""
_STEADY_SHARE, _ALIKE_SHARE = 0.03, 0.15
"""The most by which a live voltage differs from its last value, and from the voltages of most other buses."""
_RECENT_SAMPLES = 8
_SAMPLES_TO_RELEARN = 10
_SIGMAS_OF_IMBALANCE = 4


class Screened(NamedTuple):
    """Successive samples in which the same buses are dead."""

    samples: Samples
    """With zeros for the dead buses, and with no value at all for the meters that have stopped reading."""
    dead: Flags
    """[meters]"""
    age: int = 0
    """For how many samples the bus that died last has been dead."""

    @property
    def is_blackout(self) -> bool:
        """Whether every meter that reports is dead. Such samples are yielded one at a time."""
        return bool(self.dead.any() and not np.any((self.samples.count[0] > 0) & ~self.dead))


class Outages:
    """Follows which buses are dead, and reports each change. Batching does not affect what it finds."""

    def __init__(
        self, config: Config, journal: Journal, wiring: Callable[[], Sequence[Pair]], *, meters_all_load: bool
    ) -> None:
        """`wiring` gives the pairs of meters that lines join in the present model, if there is one."""
        self._journal, self._wiring, self._meters_all_load = journal, wiring, meters_all_load
        self._sites, count = np.array([bus.site for bus in config.buses]), len(config.buses)
        self._first_volts = np.full((PERSISTENT, count), np.nan)
        """Each meter's first live voltages. Their median is its usual voltage."""
        self._usual = np.zeros(count)
        self._has_phase = np.zeros((config.feeder.phases, count), dtype=np.bool_)
        self._last_phasors = np.zeros((PERSISTENT - 1, count), dtype=np.complex128)
        self._recent: Samples | None = None
        """The last few samples from before any voltage fell. They give the usual currents and losses."""
        self._dead, self._broken = np.zeros((2, count), dtype=np.bool_)
        self._low_for, self._since = np.zeros(count, dtype=np.int64), np.zeros(count)
        self._reported = np.zeros(count, dtype=np.bool_)

    @property
    def dead_sites(self) -> tuple[str, ...]:
        """The names of the buses that have been reported dead, and are not live again yet."""
        return self._names(self._reported)

    def screened(self, samples: Samples) -> Iterator[Screened]:
        """Yield the samples in turn. The caller must deal with each part before it asks for the next."""
        while len(samples):
            if count := self._routine(samples):
                self._remember(samples[:count])
                yield Screened(samples[:count], np.zeros_like(self._dead))
            else:
                yield self._screen(samples[:1])
            samples = samples[count or 1 :]

    def notes(self) -> Iterator[Note]:
        if names := self.dead_sites:
            since = utc_minute(self._since[self._reported].min())
            message = f"Bus {listing(names)} has been dead since {since}. Its lines are as last measured."
            yield Note(code="outage", subject=names[0], message=message)

    def _routine(self, samples: Samples) -> int:
        """Return in how many of the leading samples every meter that reports has its usual voltage."""
        if self._low_for.any():
            return 0
        volts = _volts(samples)
        is_live = (volts > _INTERRUPTED_SHARE * self._usual) & (_DEAD_SHARE * volts < self._usual)
        is_usual = np.all(is_live == self._has_phase, axis=1) & ~np.isnan(self._first_volts[-1])
        return int(np.r_[np.any(~is_usual & (samples.count > 0), axis=1), True].argmax())

    def _screen(self, sample: Samples) -> Screened:
        """Decide what each low voltage of this sample means."""
        is_heard, (start, self._journal.now) = sample.count[0] > 0, sample.span[0].tolist()
        self._learn_usual_volts(sample)
        is_known = self._usual > 0
        shares = _volts(sample)[0] / np.where(is_known, self._usual, np.inf)
        self._has_phase |= shares > _INTERRUPTED_SHARE
        share = np.where(self._has_phase, shares, shares.max(axis=0)).min(axis=0)
        is_interrupted = np.all(shares[:, is_heard] < _INTERRUPTED_SHARE)
        is_low = is_heard & ((share < _DEAD_SHARE) | is_interrupted)

        self._since[is_low & (self._low_for == 0)] = start
        self._low_for = np.where(is_heard, (self._low_for + 1) * is_low, self._low_for)
        self._dead, self._broken = (flags & (self._low_for > 0) for flags in (self._dead, self._broken))
        # This is decided anew for a few samples, since the first may be dead for only a part of its length.
        is_undecided = is_low & is_known & ~self._dead & ((self._low_for <= PERSISTENT) | is_interrupted)
        if is_undecided.any() and not self._is_fed(sample, is_undecided, share):
            is_broken = not is_interrupted and self._is_fed_unseen(sample, is_undecided)
            self._broken[is_undecided], self._dead[is_undecided] = is_broken, not is_broken
        elif not is_undecided.any() and not is_interrupted:
            self._remember(sample)
        is_unknown = is_low & ~is_known
        self._report(is_unknown, start, is_certain=bool(is_interrupted))

        if not np.any(is_gone := self._dead | self._broken | is_unknown):
            return Screened(sample, is_gone)
        # A bus that has lost only some of its phases still draws current, and so can only count as silent.
        dead = (self._dead | (is_unknown & is_interrupted)) & (
            is_interrupted | np.all(shares < _DEAD_SHARE, axis=0)
        )
        cleaned = sample.without(is_gone)
        cleaned.count[:, dead] = sample.count[:, dead]
        cleaned.covariance[:, :, dead] = sample.covariance[:, :, dead]
        return Screened(cleaned, dead, int(self._low_for[dead].min()) if dead.any() else 0)

    def _remember(self, samples: Samples) -> None:
        latest = samples[-_RECENT_SAMPLES:]
        self._recent = Samples.concatenate([self._recent or latest[:0], latest])[-_RECENT_SAMPLES:]

    def _learn_usual_volts(self, sample: Samples) -> None:
        """Take note of the first live voltages of each meter.

        A small voltage may be live too, but given in kilovolts or per unit. Unlike noise, it is then steady
        or like the voltages of most other buses.
        """
        phasors, is_heard = sample.phasor[0, VOLTAGE::2], sample.count[0] > 0
        volts, first = _volts(sample)[0].max(axis=0), phasors[0]
        is_steady = np.all(np.abs(self._last_phasors - first) < _STEADY_SHARE * np.abs(first), axis=0)
        self._last_phasors = np.vstack([self._last_phasors[1:], first])
        if np.all(self._low_for[is_heard] > _SAMPLES_TO_RELEARN) and np.all(
            is_steady[is_heard] & (volts[is_heard] > LIVE_VOLTS)
        ):
            self._first_volts[:, is_heard] = (
                np.nan
            )  # nothing induces a voltage in a dead feeder, so the units have changed
        # A meter that began on a dead line has taken the voltage that is induced there for its usual one.
        for meter in np.flatnonzero(is_heard & (self._usual < _DEAD_SHARE * volts) & (self._usual > 0)):
            if np.any(np.abs(self._usual / volts[meter] - 1) < _ALIKE_SHARE):
                self._first_volts[:, meter] = np.nan
        is_live = is_heard & ((volts > LIVE_VOLTS) | is_steady | _are_alike(first, is_heard))
        meters = np.flatnonzero(is_live & np.isnan(self._first_volts[-1]))
        self._first_volts[np.isnan(self._first_volts[:, meters]).argmax(axis=0), meters] = volts[meters]
        self._usual[meters] = np.nanquantile(self._first_volts[:, meters], 0.5, axis=0, method="lower")

    def _is_fed(self, sample: Samples, is_low: Flags, share: Floats) -> bool:
        """Return whether the meters that read low prove to be live, by a current or by some voltage."""
        is_alone = len(self._names(is_low)) == 1 and np.any(share >= _INTERRUPTED_SHARE)
        if is_alone and share[is_low].max() > _DEAD_SHARE_ALONE:
            return True
        if not self._recent:
            return False
        is_lost = self._has_phase & (_volts(sample)[0] < _INTERRUPTED_SHARE * self._usual)
        usual, now = (
            np.max(np.abs(part.phasor[:, CURRENT::2]) * is_lost, axis=1) for part in (self._recent, sample)
        )
        usual, largest = np.median(usual, axis=0), np.abs(_watts(self._recent)).max()
        is_loaded = is_low & (usual * self._usual > _NEGLIGIBLE_LOAD_SHARE * largest)
        # In a sample that is dead for a part of its length, a current falls by as much as its voltage.
        flows = now[0] > np.clip(2 * share, _FLOWING_SHARE, (1 + share) / 2) * usual
        return bool(is_loaded.any() and flows[is_loaded].mean() > 0.5)

    def _is_fed_unseen(self, sample: Samples, is_low: Flags) -> bool:
        """Return whether the other meters show that buses are live, whose own meters read nothing."""
        if self._meters_all_load and self._recent and len(self._recent) > PERSISTENT:
            before, now = (_watts(part) for part in (self._recent, sample))
            losses, load = before.sum(axis=1), (now[0] - before[-1])[is_low].sum()
            is_large = abs(load) > 2 * _SIGMAS_OF_IMBALANCE * np.sqrt(np.mean(np.diff(losses) ** 2))
            if is_large and np.array_equal(self._recent.count[-1] > 0, sample.count[0] > 0):
                return bool((now.sum() - losses[-1]) / load > 0.5)
        if len(self._names(is_low)) > 1 or not (pairs := self._wiring()):
            return False
        return _count_parts(pairs, ~self._dead & ~is_low) > _count_parts(pairs, ~self._dead)

    def _report(self, is_unknown: Flags, start: float, *, is_certain: bool) -> None:
        """Give the events of this sample. `is_unknown` marks the low meters that have never been live."""
        # One sample of zeros at a few meters is bad data, and one meter that never read may be broken.
        is_dead = self._dead & (is_certain | (self._low_for > 1))
        if len(self._names(is_unknown := is_unknown & (self._low_for >= PERSISTENT))) > 1:
            is_dead |= is_unknown
        if (ended := self._reported & (self._low_for == 0)).any():
            self._announce("outage_ended", ended, start, "is live again")
        if (began := is_dead & ~self._reported).any():
            self._announce("outage_began", began, float(self._since[began].min()), "is dead")
        self._reported = (self._reported & ~ended) | began

    def _announce(self, kind: EventKind, meters: Flags, time: float, what: str) -> None:
        names = self._names(meters)
        subject = "The whole feeder" if meters.all() else f"Bus {listing(names)}"
        self._journal.add(kind, time, f"{subject} {what}.", buses=names)

    def _names(self, meters: Flags) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._sites[meters].tolist()))


def _volts(samples: Samples) -> Floats:
    """Return [samples, phases, meters] the magnitudes of the voltages."""
    return np.asarray(np.abs(samples.phasor[:, VOLTAGE::2]))


def _watts(samples: Samples) -> Floats:
    """Return [samples, meters] the real power that enters the grid."""
    return np.asarray(
        np.sum(samples.phasor[:, VOLTAGE::2] * samples.phasor[:, CURRENT::2].conj(), axis=1).real
    )


def _are_alike(phasors: Complexes, is_heard: Flags) -> Flags:
    """Return [meters] which voltages are near one value that three quarters of the meters are near."""
    if np.count_nonzero(is_heard) < 2:
        return np.zeros_like(is_heard)
    middle = np.median(phasors[is_heard].real) + 1j * np.median(phasors[is_heard].imag)
    is_near = np.abs(phasors - middle) < _ALIKE_SHARE * abs(middle)
    return np.asarray(is_near & (is_near[is_heard].mean() >= 0.75))


def _count_parts(pairs: Sequence[Pair], is_live: Flags) -> int:
    """Return into how many separate parts the live buses fall, counting only buses that the pairs name."""
    ends = np.array(pairs).T
    joined = ends[:, is_live[ends].all(axis=0)]
    part = connected_components(coo_array((np.ones(joined.shape[1]), tuple(joined)), (len(is_live),) * 2))[1]
    return len(np.unique(part[ends[is_live[ends]]]))
