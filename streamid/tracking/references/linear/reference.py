"""Holds samples against linear relations between their channels. Each state of the grid has its own set."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, product

import numpy as np

from streamid.arrays import Complexes, Device, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.circuit import Pair
from streamid.config.schema import Config
from streamid.estimate import Estimate, Event, Note
from streamid.estimation.estimator import Outcome, WarmStart
from streamid.estimation.prepare.history import Adjustments, History
from streamid.estimation.propose.search.cleaning.regulators import is_tap
from streamid.estimation.propose.search.nodal.network import Network
from streamid.tracking.context import Context
from streamid.tracking.references.base import Reference
from streamid.tracking.references.linear.channels import View, covered
from streamid.tracking.references.linear.founding import SPARE_SAMPLES
from streamid.tracking.references.linear.modeller import Modeller
from streamid.tracking.references.linear.relations import Relations
from streamid.tracking.references.linear.timing import Timing
from streamid.tracking.sensors.labels import relabelled
from streamid.tracking.sensors.levels import VoltageLevels
from streamid.tracking.states import State

STRONG = 10.0
"""A misfit this many times the limit is no drift."""
_MEMORY = 0.8
"""The share of the recent misfit that is kept from one sample to the next."""
_SURVEYS, _MOST_SURVEYED = 8, 100
"""The voltage levels are looked at after each of the first few samples, and then once in as many. Each
look takes this many samples at most."""
_CACHED_PAIRS = 2_000_000
_AFTER_TAP = 10
"""Samples until the relations are learned again, with more of the new tap position in them."""


class LinearReference(Reference):
    """The reference for a balanced feeder. It refers all samples to one voltage level and one clock."""

    takes_dead_buses = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.levels, self.view, self.modeller = VoltageLevels(context.config), View(None), Modeller(self)
        self._without = lru_cache(maxsize=min(_CACHED_PAIRS // len(context.buses) ** 2 + 2, 32))(_without)

    @property
    def enough(self) -> int:
        """How many samples the first relations need."""
        return len(self.context.buses) * (1 + bool(self.context.clocks.own.any())) + SPARE_SAMPLES

    def corrected(self, samples: Samples) -> Samples:
        return self.context.faults.mended(self.levels.referred(samples))

    def as_sent(self, samples: Samples) -> Samples:
        """Undo the corrections, except the predicted angles of the meters that keep their own time."""
        for bus in {repair.bus for repair in self.context.faults.repairs}:
            samples = self.context.faults.as_sent(samples, bus)
        return self.levels.referred(samples, undo=True)

    def survey(self, number: int) -> None:
        if not self.levels.is_settled and (number < _SURVEYS or number % _SURVEYS == 0):
            self.survey_levels()
            self.view = View.of(self.context.window[np.array([number])])

    def survey_levels(self, latest: Samples | None = None) -> None:
        """Find the voltage levels from these samples or the window's last, and refer the window to them."""
        levels, window = self.levels, self.context.window
        referral = levels.surveyed(
            latest or self.as_sent(window.since(window.total - min(self.enough, _MOST_SURVEYED)))
        )
        if referral is not levels.referral and not np.array_equal(referral, levels.referral):
            held = np.arange(window.oldest, window.total)
            as_sent, levels.referral = self.as_sent(window[held]), referral
            window[held] = self.corrected(as_sent)

    def retimed(self, samples: Samples) -> Samples:
        """Return the samples with the predicted angles of the meters that keep their own time."""
        own, relations = self.context.clocks.own, self.context.state.relations
        if not (own.any() and len(samples)):
            return samples
        timing = (relations and relations.timing) or Timing.flat(own)
        return samples.times(timing.turns(self.view.rows(samples), self.context.blind)[:, None])

    def append(self, samples: Samples) -> None:
        super().append(covered(self.retimed(samples), self.context.blind))

    def accept(self, numbers: Integers) -> None:
        window = self.context.window
        numbers = numbers[numbers >= window.oldest]
        window[numbers] = covered(self.retimed(window[numbers]), self.context.blind)
        super().accept(numbers)

    @property
    def is_founded(self) -> bool:
        return self.context.state.relations is not None

    def rows(self, numbers: Integers) -> Complexes:
        return self.view.rows(self.context.window[numbers])

    def relations(self, state: State | None = None, blind: Flags | None = None) -> Relations:
        """Return a state's relations without some channels: by default those that are out of service."""
        relations = (state or self.context.state).relations
        blind = self.context.blind if blind is None else blind
        assert relations
        return self._without(relations, blind.tobytes()) if blind.any() else relations

    def excess(self, rows: Complexes, state: State | None = None, blind: Flags | None = None) -> Floats:
        """Return [rows] each misfit over its limit, which is under 1 for the rows that fit."""
        level = max((state or self.context.state).level, 1)
        return np.asarray(self.relations(state, blind).misfit(rows).excess / level)

    def count_routine(self, samples: Samples) -> int:
        context, state, blind = self.context, self.context.state, self.context.blind
        samples = samples if blind.any() else samples[: max(state.next_refresh - state.accepted, 1)]
        rows = self.view.rows(samples)
        spread, excess = self.relations().misfit(rows)
        levels = list(accumulate(spread.tolist(), _remembered, initial=state.level))
        level = np.maximum(levels[:-1], 1)
        is_routine = excess < level
        for bus, exclusion in context.faults.excluded.items():
            is_faulty = self.relations(blind=blind & ~exclusion.channels).misfit(rows).excess > level
            is_routine &= (exclusion.fitting == 0) & (context.silent[bus] | is_faulty)
        count = int(np.r_[~is_routine, True].argmax())
        state.level = levels[count]
        return count

    def fits(self, sample: Samples) -> bool:
        return self.explains(sample, self.context.state) or self.takes_as_tap(self.view.rows(sample)[0])

    def explains(self, samples: Samples, state: State) -> bool:
        return bool(state.relations and self.excess(self.view.rows(samples), state).max() < 1)

    def fits_with(self, sample: Samples, channels: Flags) -> bool:
        return bool(self.excess(self.view.rows(sample), blind=self.context.blind & ~channels)[0] < 1)

    def suspect(self, rows: Complexes) -> Flags | None:
        """Return the channels [2, buses] of one bus without which all these rows fit, if there are any."""
        buses, blind = self.relations().culprits(rows), self.context.blind
        for kinds in ([[CURRENT], [VOLTAGE]], [[VOLTAGE, CURRENT]])[: len(self.context.buses) - 1]:
            options = np.zeros((len(buses) * len(kinds), *blind.shape), dtype=np.bool_)
            for channels, (bus, kind) in zip(options, product(buses, kinds), strict=True):
                channels[kind, bus] = True
            excess = [self.excess(rows, blind=blind | channels).max() for channels in options]
            if min(excess) < 2:
                return np.asarray(options[np.argmin(excess)])
        return None

    def takes_as_tap(self, row: Complexes, *, beyond_doubt: bool = True) -> bool:
        """Return whether a regulator explains this row. If so, the relations take its misfit as noise."""
        state = self.context.state
        if not state.response or self.context.blind.any():
            return False
        if tapped := is_tap(state.response, row, expected=state.regulated, beyond_doubt=beyond_doubt):
            state.level = float(self.relations().misfit(row[None]).spread[0]) / 3
            state.next_refresh = min(
                state.next_refresh, state.accepted + (_AFTER_TAP if state.regulated else 1)
            )
        return tapped

    def distrust_clocks(self) -> None:
        state = self.context.state
        state.relations, state.response, state.next_refresh = None, None, 0

    def wiring(self) -> list[Pair]:
        """Return the pairs of buses that lines join. That may take an estimate."""
        state = self.context.state
        basis = self.modeller.basis() if self.is_founded and not state.network else None
        network = state.network or (basis and self.modeller.network(state, basis))
        return [(a, b) for a, b in network.ends[network.lines].tolist()] if network else []

    def estimate(self, history: History, config: Config, device: Device) -> Outcome:
        outcome = super().estimate(history, config, device)
        self.modeller.remember(history, outcome)
        return outcome

    def release(self, device: Device) -> None:
        self.modeller.forget_basis()
        super().release(device)

    def notes(self) -> Iterator[Note]:
        for repair in (repair for repair in self.context.faults.repairs if repair.order):
            wrong = [(label, true) for true, label in enumerate(repair.order or ()) if label != true]
            yield relabelled(self.context.buses[repair.bus], sorted(wrong))

    def _described(self, history: History) -> History:
        adjustments = Adjustments(self.levels.referral, self.context.clocks.own, self.context.faults.loose)
        return replace(history, adjustments=adjustments)

    def _start_for(self, history: History) -> WarmStart:
        return self.warm_start._replace(network=self.modeller.take_start(history))

    def recall(self, samples: Samples, events: Sequence[Event], last: Estimate | None) -> None:
        """Let the search start from the earlier run's last estimate."""
        if not (last and last.solve.method == "map" and last.solve.solver == "newton"):
            return
        buses = self.context.buses
        # A search's network has no ratios.
        if set(last.buses) == set(buses) and not any(element.changes_level for element in last.elements):
            order = [last.buses.index(name) for name in buses]
            self.modeller.suggested = Network.of_matrix(last.admittance.to_array()[np.ix_(order, order)])

    def settled_samples(self, but_last: int) -> Samples:
        """Return the complete samples of the present state, as they were sent."""
        context = self.context
        numbers = context.states.complete(context.state)
        return self.as_sent(context.window[numbers[numbers < context.window.total - but_last]])

    def inherit(self, samples: Samples) -> None:
        """Take the samples of a model that lacked some buses, as evidence for the rest."""
        context, blind = self.context, np.tile(samples.count[0] == 0, (2, 1))
        context.state.inherited = context.states.label(context.state, blind)
        self.survey_levels(samples)
        context.window.append(covered(self.levels.referred(samples), blind), context.state.inherited)


def _without(relations: Relations, blind: bytes) -> Relations:
    return relations.without(np.frombuffer(blind, dtype=np.bool_).reshape(2, -1))


def _remembered(level: float, spread: float) -> float:
    return _MEMORY * level + (1 - _MEMORY) * spread
