"""What tracking knows at one moment, and the checks of samples against it."""

from functools import lru_cache
from itertools import product

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.compute.backend import Backend
from streamid.config.schema import Config
from streamid.estimation.prepare.history import Adjustments
from streamid.estimation.propose.search.cleaning.observations import Levels
from streamid.estimation.propose.search.cleaning.regulators import is_tap
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.changes.announcements import announce, differences
from streamid.tracking.changes.cuts import Cuts
from streamid.tracking.changes.naming import MOST_CHANGES, Naming
from streamid.tracking.checks.channels import View, covered
from streamid.tracking.checks.founding import SPARE_SAMPLES
from streamid.tracking.checks.reference import Reference
from streamid.tracking.checks.timing import Timing
from streamid.tracking.journal import Journal
from streamid.tracking.modeller import Modeller
from streamid.tracking.sensors.clocks import Clocks, are_miswired
from streamid.tracking.sensors.health import SensorFaults
from streamid.tracking.sensors.levels import VoltageLevels
from streamid.tracking.states import State, States
from streamid.window.rolling import Window

STRONG = 10.0
"""A misfit this many times the limit is no drift."""
_ALIKE = 0.5
_MOST_SURVEYED = 100
_CACHED_PAIRS = 2_000_000
_AFTER_TAP = 10
"""Samples until the reference is made again, with more of the new tap in it."""


class Context:
    def __init__(self, config: Config, backend: Backend, journal: Journal, bad_clocks: set[str]) -> None:
        self.buses, self.journal = config.bus_names, journal
        self.window = Window.of(config)
        self.states = States(self.window)
        self.state = self.states.new()
        self.faults = SensorFaults(self.buses, journal)
        self.levels, self.clocks = VoltageLevels(config), Clocks(config, journal, bad_clocks)
        self.modeller = Modeller(config, backend, self.states, self._adjustments)
        self.cuts = Cuts(self.buses, journal)
        self.view = View(None)
        self.silent = np.zeros(len(self.buses), dtype=np.bool_)
        self.unusable: dict[int, str | None] = {}
        """Buses that keep a first reference from being made, each with its fault if it is not just silent."""
        self._without = lru_cache(maxsize=min(_CACHED_PAIRS // len(self.buses) ** 2 + 2, 32))(_without)

    @property
    def enough(self) -> int:
        """Samples for a first reference."""
        return len(self.buses) * (1 + bool(self.clocks.own.any())) + SPARE_SAMPLES

    def _adjustments(self) -> Adjustments:
        return Adjustments(self.levels.referral, self.clocks.own, self.faults.loose)

    def as_sent(self, samples: Samples) -> Samples:
        """But for the angles of the meters that keep their own time."""
        for bus in {repair.bus for repair in self.faults.repairs}:
            samples = self.faults.as_sent(samples, bus)
        return self.levels.referred(samples, undo=True)

    def survey_levels(self, latest: Samples | None = None) -> None:
        """From these samples as they were sent, or from the window's last. The window is referred anew."""
        levels, window = self.levels, self.window
        referral = levels.surveyed(
            latest or self.as_sent(window.since(window.total - min(self.enough, _MOST_SURVEYED)))
        )
        if referral is not levels.referral and not np.array_equal(referral, levels.referral):
            held = np.arange(window.oldest, window.total)
            as_sent, levels.referral = self.as_sent(window[held]), referral
            window[held] = self.faults.mended(levels.referred(as_sent))

    def retimed(self, samples: Samples) -> Samples:
        """With the angles that the present state predicts for the meters that keep their own time."""
        if not (self.clocks.own.any() and len(samples)):
            return samples
        timing = (self.state.reference and self.state.reference.timing) or Timing.flat(self.clocks.own)
        return samples.times(timing.turns(self.view.rows(samples), self.blind)[:, None])

    def turning(self, rows: Complexes) -> Flags | None:
        """The meters whose clocks would make these rows fit, if any would."""
        if not self.clocks.may_be_off.any():
            return None
        reference = self.sight()
        rows = reference.retimed(rows)
        errors = reference.clock_errors(rows)
        if self.excess(rows * np.tile(np.exp(-1j * errors), 2)).max() > 1:
            return None
        errors -= np.median(errors[:, ~self.clocks.own], axis=1, keepdims=True)
        sizes = np.abs(errors).max(axis=0)
        sizes[self.clocks.own | self.blind.any(axis=0)] = 0
        meters = (sizes > sizes.max() / 4) & self.clocks.may_be_off & ~are_miswired(errors)
        return meters if meters.any() else None

    def name(self, samples: Samples, most: int = MOST_CHANGES) -> Naming | None:
        """What sets these apart from the present state. Angles that it has predicted cannot tell."""
        blind = self.blind | self.clocks.own
        if 2 * np.count_nonzero(self.clocks.own) >= len(self.buses):
            return None
        return self.modeller.name(self.state, covered(samples, blind), blind, most)

    @property
    def blind(self) -> Flags:
        """[2, buses] The channels that are out."""
        return np.asarray(self.faults.blind | self.silent)

    def rows(self, numbers: Integers) -> Complexes:
        return self.view.rows(self.window[numbers])

    def sight(self, state: State | None = None, blind: Flags | None = None) -> Reference:
        """A state's reference without some channels: by default the present one's, and those that are out."""
        reference, blind = (state or self.state).reference, self.blind if blind is None else blind
        assert reference
        return self._without(reference, blind.tobytes()) if blind.any() else reference

    def excess(self, rows: Complexes, state: State | None = None, blind: Flags | None = None) -> Floats:
        """[rows] Under 1 for those that fit."""
        return np.asarray(self.sight(state, blind).misfit(rows).excess / max((state or self.state).level, 1))

    def are_alike(self, rows: Complexes) -> bool:
        """Whether each leaves much the same pattern as the one before, which spikes do not."""
        left = self.sight().left(rows)
        left = left / (np.linalg.norm(left, axis=1, keepdims=True) + 1e-300)
        return bool(np.all(np.sum(left[1:].conj() * left[:-1], axis=1).real > _ALIKE + 1 / left.shape[1]))

    def suspect(self, rows: Complexes) -> Flags | None:
        """The channels [2, buses] of one bus, without which all of these rows fit."""
        buses, blind = self.sight().culprits(rows), self.blind
        for kinds in ([[CURRENT], [VOLTAGE]], [[VOLTAGE, CURRENT]])[: len(self.buses) - 1]:
            options = np.zeros((len(buses) * len(kinds), *blind.shape), dtype=np.bool_)
            for channels, (bus, kind) in zip(options, product(buses, kinds), strict=True):
                channels[kind, bus] = True
            excess = [self.excess(rows, blind=blind | channels).max() for channels in options]
            if min(excess) < 2:
                return np.asarray(options[np.argmin(excess)])
        return None

    def takes_as_tap(self, row: Complexes, *, beyond_doubt: bool = True) -> bool:
        """If that is a regulator's doing, the reference is set to take it in as noise."""
        state = self.state
        if not state.response or self.blind.any():
            return False
        if tapped := is_tap(state.response, row, expected=state.regulated, beyond_doubt=beyond_doubt):
            state.level = float(self.sight().misfit(row[None]).spread[0]) / 3
            state.next_refresh = min(
                state.next_refresh, state.accepted + (_AFTER_TAP if state.regulated else 1)
            )
        return tapped

    def append(self, samples: Samples) -> None:
        """As evidence for the present state."""
        self.window.append(
            covered(self.retimed(samples), self.blind), self.states.label(self.state, self.blind)
        )
        self.state.accepted += len(samples) * (not self.blind.any())

    def accept(self, numbers: Integers) -> None:
        """Likewise, for samples that the window holds."""
        numbers = numbers[numbers >= self.window.oldest]
        self.window[numbers] = covered(self.retimed(self.window[numbers]), self.blind)
        self.window.relabel(numbers, self.states.label(self.state, self.blind))
        self.state.accepted += len(numbers) * (not self.blind.any())

    def report(
        self, before: Network, after: Network, time: float, levels: Levels, *, values: bool = True
    ) -> None:
        if changes := self.cuts.without_known(differences(before, after, levels, values=values)):
            self.journal.report_change(time)
            announce(self.journal, changes, time, self.buses, levels.nominal_volts)


def _without(reference: Reference, blind: bytes) -> Reference:
    return reference.without(np.frombuffer(blind, dtype=np.bool_).reshape(2, -1))
