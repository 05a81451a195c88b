"""Compares each group of meters with its neighbours, by the steps of their voltages from sample to sample.

The records predict how far the metered loads lower each voltage. With that drop added back, what is left of a
step is mostly that of the feeding phase, which the neighbours on the same phase share. Wrong lengths on
record leave an error that follows the group's own power, and a regression takes that out.

A group is one phase of one meter, or all the meters on a lateral of one phase, since those can only be on
another phase together.
"""

from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.circuit.circuit import Circuit, Step
from streamid.circuit.elements import THREE_PHASES
from streamid.circuit.studies import Study, Supply
from streamid.estimation.prepare.readings import Readings
from streamid.metering.laterals import fed_phases, first_step_of_lateral
from streamid.metering.siting import Siting

_NEIGHBOURS, _MAX_STEPS = 8, 3000
_CLIPPED_SIGMAS, _MIN_OWN_SHARE = 4, 0.01
_JUNCTIONS_AT_ONCE = 200


class Group(NamedTuple):
    junction: int
    """The bus at which the group's phase is chosen."""
    first: Step | None
    """The first element of the group's lateral, or None if its meter stands at the junction."""
    channels: list[int]


class Misfit(NamedTuple):
    """How well a group follows its neighbours on one phase."""

    squares: Floats
    """[steps] The squared residuals less the variance of the neighbours' mean, or NaN where there is none."""
    variance: float


class Steps(NamedTuple):
    """The changes from sample to sample, as arrays [steps, channels]. A channel is one phase of one site."""

    site: Integers
    """[channels] The place of each channel's site in the siting."""
    conductor: Integers
    """[channels] The place of each channel among its site's phases."""
    voltage: Floats
    """Per unit."""
    power: Complexes
    """The change of the load that the channel reads, or 0 if it reads none."""
    is_known: Flags

    @classmethod
    def of(cls, siting: Siting, readings: Readings, signs: Floats) -> "Steps":
        """`signs` [meters, phases] correct the polarity of the currents."""
        sites = [(k, site) for k, site in enumerate(siting.sites) if readings.heard[site.meter]]
        places = [
            (k, conductor, site.meter, THREE_PHASES.index(label), site.reads == "injection")
            for k, site in sites
            for conductor, label in enumerate((site.labels or site.phases)[: len(site.phases)])
        ]
        site, conductor, meter, slot, is_load = np.array(places, dtype=np.int64).T
        readings = readings[-_MAX_STEPS:]
        voltage, current = readings.voltage[:, meter, slot], readings.current[:, meter, slot]
        power = -voltage * current.conj() * is_load * signs[meter, slot]
        is_known = readings.is_known[:, meter] & (voltage != 0)
        sizes = np.abs(voltage) / np.maximum(readings.volts[meter, slot], 1e-9)
        has_both = is_known[readings.followed] & is_known[readings.followed + 1]
        return cls(site, conductor, readings.steps(sizes), readings.steps(power), has_both)


def _groups_of(siting: Siting, steps: Steps) -> list[Group]:
    groups: dict[Step | int, Group] = {}
    for channel, site in enumerate(siting.sites[k] for k in steps.site.tolist()):
        first = first_step_of_lateral(siting.circuit, site.bus)
        group = Group(first.near if first else site.bus, first, [])
        groups.setdefault(first or channel, group).channels.append(channel)
    return list(groups.values())


def _distances_between(circuit: Circuit, groups: list[Group]) -> Floats:
    """Return [groups, groups] the per-unit impedance between them, which is infinite across a regulator."""
    branches = [
        branch for branch in circuit.branches.values() if branch.closed and branch.kind != "regulator"
    ]
    lengths = [abs(branch.ohms) / circuit.buses[branch.ends[1]].volts ** 2 + 1e-15 for branch in branches]
    ends = tuple(np.array([branch.ends for branch in branches], dtype=np.int64).reshape(-1, 2).T)
    graph, junctions = (
        coo_array((lengths, ends), (len(circuit.buses),) * 2).tocsr(),
        [g.junction for g in groups],
    )
    parts = (junctions[k : k + _JUNCTIONS_AT_ONCE] for k in range(0, len(junctions), _JUNCTIONS_AT_ONCE))
    return np.vstack([dijkstra(graph, directed=False, indices=part)[:, junctions] for part in parts])


@dataclass(frozen=True, eq=False)
class Comparison:
    """Compares groups of meters that share a phase with their neighbours. Arrays are [steps, groups]."""

    siting: Siting
    steps: Steps
    groups: list[Group]
    distances: Floats
    is_balanced: bool

    @cached_property
    def phases(self) -> NDArray[np.str_]:
        """The phase that each group is on in this siting."""
        return np.array([self.nodes[group.channels[0]][1] for group in self.groups])

    @classmethod
    def of(cls, siting: Siting, steps: Steps, unfit: Set[int], *, is_balanced: bool) -> "Comparison":
        """Return the comparison. A group that has only `unfit` meters is never used as a neighbour."""
        groups, meters = (
            _groups_of(siting, steps),
            np.array([site.meter for site in siting.sites])[steps.site],
        )
        distances = _distances_between(siting.circuit, groups)
        distances[:, [unfit >= {*meters[group.channels].tolist()} for group in groups]] = np.inf
        return cls(siting, steps, groups, distances, is_balanced)

    def choices(self, group: int) -> str:
        """Return the phases that the group's junction has."""
        return fed_phases(self.siting.circuit, self.groups[group].junction)

    def misfit(self, group: int, phase: str) -> Misfit | None:
        """Return how the group would fit that phase, or None if no other group is there to compare with."""
        if not len(others := self._neighbours(group, phase)):
            return None
        at_junction = self._drops[1][:, group]
        moved = (
            at_junction[:, THREE_PHASES.index(phase)] - at_junction[:, THREE_PHASES.index(self.phases[group])]
        )
        theirs, is_known = self._mean_of(self._feeding, others, group)
        residuals = _without(
            (self._feeding[:, group] + moved - theirs)[is_known], self._power[is_known, group]
        )
        if not len(residuals):
            return None
        # Without this, a phase would look worse only because a neighbour on it is noisy or misplaced.
        is_there = self._counts[np.ix_(is_known, others)] > 0
        scatter = np.sum(
            (self._feeding[np.ix_(is_known, others)] - theirs[is_known, None]) ** 2 * is_there, axis=1
        )
        count, mean_square = is_there.sum(axis=1), float(np.mean(residuals**2))
        of_mean, limit = scatter / np.maximum(count * (count - 1), 1), _CLIPPED_SIGMAS**2 * mean_square
        squares = np.full(len(is_known), np.nan)
        squares[is_known] = np.clip(residuals**2 - of_mean, -limit, limit)
        return Misfit(squares, max(float(np.nanmean(squares)), _MIN_OWN_SHARE * mean_square, 1e-30))

    def load_share(self, group: int, phase: str, other: str) -> tuple[float, float]:
        """Estimate whether the group's load lowers its neighbours' voltages on `phase` (1) or `other` (0).

        Return that and its standard error. It tells most near the source, where the phases' voltages are too
        alike for `misfit`.
        """
        sides = [self._neighbours(group, each) for each in (phase, other)]
        (first, has_first), (second, has_second) = (
            self._mean_of(self._feeding, side, group) for side in sides
        )
        if not (is_known := has_first & has_second).any():
            return 0.5, np.inf
        loaded = [(self.groups[group].junction, each) for each in (phase, other, self.phases[group])]
        seen = [(self.groups[k].junction, self.phases[k]) for side in sides for k in side.tolist()]
        per_unit = self._study.small_drops(loaded, np.vstack([np.eye(3), 1j * np.eye(3)]), seen)
        gaps = per_unit[:, : len(sides[0])].mean(axis=1) - per_unit[:, len(sides[0]) :].mean(axis=1)
        power = self._power[is_known, group]
        on_phase, on_other, as_sited = (np.column_stack([power.real, power.imag]) @ gaps.reshape(2, 3)).T
        slope, weight = _slope((first - second)[is_known] - as_sited + on_other, on_other - on_phase)
        return slope, weight**-0.5 if weight else np.inf

    def own_sag(self, group: int, channel: int) -> tuple[float, float]:
        """Return how far a channel's own load lowers its voltage against the neighbours', and a weight.

        The first is a multiple of what the records expect, so it is about −1 if the power's sign is reversed.
        The weight is the inverse of its variance.
        """
        if not len(others := self._neighbours(group, self.phases[group])):
            return 0.0, 0.0
        rises, is_known = self._mean_of(self._voltage, others, group)
        is_known &= self.steps.is_known[:, channel]
        measured = (rises - self.steps.voltage[:, channel])[is_known]
        recorded = (self._drops[0][:, channel] - self._mean_of(self._group_drops, others, group)[0])[is_known]
        by_others = _without(recorded, self.steps.power[is_known, channel])
        return _slope(measured - by_others, recorded - by_others)

    def unexplained(self, channel: int) -> Floats:
        """Return [steps] the voltage's steps, less the drop on record and what `beside_common` removes."""
        return self.beside_common(self.steps.voltage[:, channel] + self._drops[0][:, channel], channel)

    def beside_common(self, values: Floats, channel: int, *, with_own_load: bool = True) -> Floats:
        """Return [steps] what a regression on the region's common steps, and the channel's load, leaves."""
        is_known, power = self.steps.is_known[:, channel], self.steps.power[:, channel] * with_own_load
        causes = np.column_stack([power.real, power.imag, self._common[self._regions[channel]]])[is_known]
        causes /= np.linalg.norm(causes, axis=0) + 1e-300
        residuals = np.zeros(len(values))
        residuals[is_known] = values[is_known] - causes @ np.linalg.lstsq(causes, values[is_known])[0]
        return residuals

    @cached_property
    def _regions(self) -> Integers:
        """[channels] The same number for the channels that have no regulator between them."""
        return np.asarray(self._members @ np.isfinite(self.distances).argmax(axis=1)).astype(np.int64)

    @cached_property
    def _common(self) -> dict[int, Floats]:
        """For each region, [steps, 4] the mean step of each phase, and the step of the total active power."""
        found, phases = {}, np.array([phase for _, phase in self.nodes])
        is_known, steps = self.steps.is_known, (self.steps.voltage + self._drops[0]) * self.steps.is_known
        for region in np.unique(self._regions).tolist():
            chosen = (self._regions == region)[:, None] & (phases[:, None] == [*THREE_PHASES])
            means = steps @ chosen / np.maximum(is_known.astype(np.float64) @ chosen, 1)
            found[region] = np.column_stack([means, (self.steps.power.real * is_known) @ chosen.any(axis=1)])
        return found

    @cached_property
    def nodes(self) -> list[tuple[int, str]]:
        """The bus and the phase of each channel."""
        sites = (self.siting.sites[k] for k in self.steps.site.tolist())
        return [
            (site.bus, site.phases[k]) for site, k in zip(sites, self.steps.conductor.tolist(), strict=True)
        ]

    @cached_property
    def _members(self) -> csr_array:
        """[channels, groups]"""
        pairs = [(channel, k) for k, group in enumerate(self.groups) for channel in group.channels]
        return coo_array((np.ones(len(pairs)), tuple(np.array(pairs).T))).tocsr()

    @cached_property
    def _counts(self) -> Floats:
        """How many of each group's channels are known in each step."""
        return np.asarray(self.steps.is_known.astype(np.float64) @ self._members)

    def _by_group(self, values: Floats) -> Floats:
        return np.asarray((values * self.steps.is_known) @ self._members / np.maximum(self._counts, 1))

    @cached_property
    def _voltage(self) -> Floats:
        return self._by_group(self.steps.voltage)

    @cached_property
    def _power(self) -> Complexes:
        return np.asarray(self.steps.power @ self._members)

    @cached_property
    def _study(self) -> Study:
        circuit = self.siting.circuit
        supplies = [Supply(bus, circuit.buses[bus].volts) for bus in circuit.sources]
        return Study(circuit, supplies, is_balanced=self.is_balanced)

    @cached_property
    def _drops(self) -> tuple[Floats, Floats]:
        """The steps of the drops on record: [steps, channels], and [steps, groups, 3] at the junctions."""
        circuit = self.siting.circuit
        at_junctions = [
            (
                group.junction,
                phase
                if phase in circuit.buses[group.junction].phases
                else circuit.buses[group.junction].phases[0],
            )
            for group in self.groups
            for phase in THREE_PHASES
        ]
        drops = self._study.small_drops(self.nodes, self.steps.power, [*self.nodes, *at_junctions])
        return drops[:, : len(self.nodes)], drops[:, len(self.nodes) :].reshape(len(drops), -1, 3)

    @cached_property
    def _group_drops(self) -> Floats:
        return self._by_group(self._drops[0])

    @cached_property
    def _feeding(self) -> Floats:
        """The steps of each group's voltage, with the drop on record added back."""
        return self._voltage + self._group_drops

    def _neighbours(self, group: int, phase: str) -> Integers:
        others = np.flatnonzero((self.phases == phase) & np.isfinite(self.distances[group]))
        others = others[others != group]
        return np.take(others, np.argsort(self.distances[group, others], kind="stable")[:_NEIGHBOURS])

    def _mean_of(self, values: Floats, others: Integers, group: int) -> tuple[Floats, Flags]:
        """Return [steps] the mean over those other groups, and where it can be compared with this group."""
        count = np.count_nonzero(self._counts[:, others], axis=1)
        is_known = (self._counts[:, group] > 0) & (2 * count > len(others))
        return values[:, others].sum(axis=1) / np.maximum(count, 1), is_known


def _slope(measured: Floats, expected: Floats) -> tuple[float, float]:
    """Return the multiple of the expected values that fits the measured ones, and its inverse variance."""
    if not (squares := float(expected @ expected)):
        return 0.0, 0.0
    slope = float(expected @ measured) / squares
    return slope, squares / float(np.mean((measured - slope * expected) ** 2) + 1e-30)


def _without(values: Floats, power: Complexes) -> Floats:
    """Return what is left of the values by a regression on this active and reactive power."""
    causes = np.column_stack([power.real, power.imag])
    return np.asarray(values - causes @ np.linalg.lstsq(causes, values)[0])
