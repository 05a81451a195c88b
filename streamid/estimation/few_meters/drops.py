"""The equations of a feeder with few meters: each voltage, less what the meters above and around it predict.

Between two meters on a line the drop is Z f + A t + d. Here f passes through, and t is tapped off between
them, so both are measured. A says where the load sits, and d is how each minute departs from that. In any
circuit, `Loads.given` yields such a prediction for a voltage from the voltage above it and all currents.

The residual d is noise that the loads make, and not the sensors. It is independent of f, so this is a
regression. To treat the loads as unknowns with errors, as the tableau does with a channel, would bias it:
a larger Z makes more of that noise, and so would seem to explain more.

A small error in a value v of an element, or in a gain, adds v a (b · x) to the residual, where x are the
channels: a term. For an impedance, b · x is a current in it and a the effect of a drop there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.averaging.samples import VOLTAGE
from streamid.circuit.circuit import Step
from streamid.circuit.elements import NEAR, Transformer
from streamid.circuit.modes import shapes
from streamid.estimation.few_meters.loads import Loads
from streamid.estimation.few_meters.prior import Prior
from streamid.estimation.few_meters.response import Response
from streamid.estimation.few_meters.siting import Site

_FAINT = 1e-3
"""Per unit, for a drop of one per unit: a chain with less effect is not in a drop's terms."""
_IN_ANY_PHASE = 0.3
"""Of an error in A: the part that may be in other phases than the loads on record would show it in."""
_NOTHING, _UNCOUNTED = 1e-7, 1e-5
"""Shares of a group's variance."""


class Terms(NamedTuple):
    effects: Complexes
    """[rows, terms] a"""
    regressors: Complexes
    """[terms, channels] b"""
    slopes: csr_array
    """[terms, values] Of each term's v, in the values that `places` names."""
    places: Integers


@dataclass(frozen=True, eq=False)
class Drop:
    """The voltages that are next below one meter, by one way out of its bus. They share their noise."""

    loads: Loads
    prior: Prior
    upper: Site
    rows: list[int]
    """Its voltages' channels."""
    given: list[int]
    """Those of the voltages above."""

    @property
    def response(self) -> Response:
        return self.loads.response

    @cached_property
    def sites(self) -> list[Site]:
        return list(dict.fromkeys(self.response.channels[row].site for row in self.rows))

    def rows_of(self, site: Site) -> Flags:
        return np.array([self.response.channels[row].site == site for row in self.rows])

    @cached_property
    def volts(self) -> Floats:
        """[rows] Nominal."""
        return self.response.channel_volts[self.rows]

    @cached_property
    def prediction(self) -> Complexes:
        """[rows, channels]"""
        return self.loads.given(self.response.of_channels[self.rows], self.given)

    @cached_property
    def by_currents(self) -> Complexes:
        """[rows, channels] The part of the prediction that the currents make."""
        return np.asarray(self.prediction * self.response.is_current)

    @cached_property
    def residual(self) -> Complexes:
        """[rows, channels]"""
        return np.asarray(np.eye(len(self.response.channels))[self.rows] - self.prediction)

    @cached_property
    def of_lumps(self) -> Complexes:
        """[rows, lumps] Ohms: the residual, for an ampere of each."""
        return np.asarray(self.residual @ self.response.of_channels[:, : len(self.response.lump_volts)])

    @cached_property
    def unmetered_noise(self) -> Complexes:
        """[rows, lumps] A root of the residual's covariance, if the loads sit as on record."""
        return np.asarray(self.of_lumps * self.loads.sigma[: self.of_lumps.shape[1]])

    @cached_property
    def misplaced_rows(self) -> Complexes:
        """[rows, some] A root of the covariance over the rows of an error in A, with a norm of about 1."""
        effects = self.of_lumps * np.sqrt(self.loads.shares.clip(0))
        anyhow = _IN_ANY_PHASE * np.diag(self.volts) / np.linalg.norm(self.volts)
        return np.hstack([principal(effects.T).T / (np.linalg.norm(effects) or 1), anyhow])

    @cached_property
    def tapped(self) -> Complexes:
        """[some, channels] t, times the spread in ohms of the loads that draw it."""
        shares = np.where(self.loads.shares > _NOTHING, self.loads.shares, np.inf)
        sizes = np.linalg.norm(self.of_lumps, axis=0) * self.loads.sigma[: len(shares)] / np.sqrt(shares)
        tapped = np.zeros((len(shares), len(self.response.channels)), dtype=np.complex128)
        tapped[:, self.response.is_current] = sizes[:, None] * self.loads.gain[: len(shares)]
        tapped = principal(tapped, 1e-4)
        least = _FAINT * np.linalg.norm(self.by_currents, 2) if self.chains else np.inf
        return np.asarray(tapped[np.linalg.norm(tapped, axis=1) > least] * self.shrinkage)

    @cached_property
    def shrinkage(self) -> float:
        """How much shorter its lines are than on record. If A's sigma shrank too, they could collapse."""
        now, before = (
            sum(abs(own.circuit.branches[k].ohms) for k in self.chains)
            for own in (self.response.skeleton, self.prior.skeleton)
        )
        return float(np.clip(before / (now + 1e-30), 1, 1e3))

    @cached_property
    def common(self) -> list[int]:
        """The largest meter's currents, if much of the residual is from load that no meter counts.

        They stand for what moves all loads together, which would otherwise be put on the through current.
        """
        variances, response = np.sum(np.abs(self.unmetered_noise) ** 2, axis=0), self.response
        if (
            not response.is_current.any()
            or variances[self.loads.shares < _UNCOUNTED].sum() <= 0.3 * variances.sum()
        ):
            return []
        power = np.linalg.norm(self.loads.of_currents, axis=1) * response.channel_volts[response.is_current]
        largest = response.channels[np.flatnonzero(response.is_current)[power.argmax()]].site
        return [k for k, own in enumerate(response.channels) if own.kind and own.site == largest]

    @cached_property
    def _of_series_volts(self) -> Complexes:
        return np.asarray(self.residual @ self.response.to_series_volts)

    @cached_property
    def chains(self) -> list[int]:
        """Those whose impedance matters to it."""
        circuit, effects = self.response.skeleton.circuit, np.abs(self._of_series_volts) / self.volts[:, None]
        return [
            k
            for (k, line), own in zip(circuit.branches.items(), self.response.conductors, strict=True)
            if effects[:, own].max() * circuit.buses[line.ends[1]].volts > _FAINT
        ]

    @cached_property
    def flows(self) -> Complexes:
        """[conductors of its chains, channels] The currents in them."""
        own = [len(self.response.nodes) + k for chain in self.chains for k in self.response.conductors[chain]]
        flows, first = self._mean_of(own), 0
        for line in (self.response.skeleton.circuit.elements[chain] for chain in self.chains):
            own_flows, first = flows[first : first + len(line.phases)], first + len(line.phases)
            if isinstance(line, Transformer) and not line.winding.grounded[1]:
                own_flows -= own_flows.mean(axis=0)  # the zero sequence does not pass
        return flows

    @cached_property
    def taps(self) -> list[tuple[int, Complexes, Complexes]]:
        """For each ratio in it, and each phase: its place among the values, a [rows] and b [channels]."""
        circuit, taps = self.response.skeleton.circuit, []
        for k, line in ((k, circuit.elements[k]) for k in self.chains):
            if isinstance(line, Transformer):
                near = self._mean_of(self.response.nodes.of(line.ends[0], line.phases))
                effects = self._of_series_volts[:, self.response.conductors[k]]
                for value in range(len(line.modes), len(line.values)):
                    across = line.law()[NEAR, 1 + 2 * value] @ near
                    place = int(circuit.offsets[k]) + value
                    taps += [(place, -a, b) for a, b in zip(effects.T, across, strict=True) if b.any()]
        return taps

    @cached_property
    def used(self) -> Integers:
        """The channels that it depends on."""
        spread = np.linalg.norm(self.response.of_channels * self.loads.sigma, axis=1)
        weights = np.abs(np.vstack([self.flows, self.tapped]))[:, self.response.is_current]
        weights = weights * np.maximum(
            spread[self.response.is_current], 1e-3 * spread[self.response.is_current].max(initial=0)
        )
        matters = np.any(weights > 1e-4 * weights.max(axis=1, keepdims=True, initial=0), axis=0)
        return np.array(
            [
                *self.given,
                *self.rows,
                *sorted({*np.flatnonzero(self.response.is_current)[matters].tolist(), *self.common}),
            ]
        )

    @cached_property
    def terms(self) -> Terms:
        effects, regressors, slopes = zip(*self._terms(), strict=True)
        entries = [(term, *own) for term, by_place in enumerate(slopes) for own in by_place.items()]
        rows, columns, values = zip(*entries, strict=True)
        places, columns = np.unique(columns, return_inverse=True)
        return Terms(np.array(effects).T, np.array(regressors), csr_array((values, (rows, columns))), places)

    def _terms(self) -> Iterator[tuple[Complexes, Complexes, dict[int, float]]]:
        response, circuit, flows = self.response, self.response.skeleton.circuit, iter(self.flows)
        for k in self.chains:
            own, first = response.conductors[k], int(circuit.offsets[k])
            for q, flow in zip(range(len(own)), flows, strict=False):
                for p, conductor in enumerate(own):
                    slopes = dict(enumerate(shapes(len(own))[:, p, q].tolist(), first))
                    yield self._of_series_volts[:, conductor], flow, slopes
        yield from ((effect, regressor, {place: 1.0}) for place, effect, regressor in self.taps)
        # A predicted voltage stands for the measured one, whose noise would draw its own gain toward zero.
        fitted = np.eye(len(response.channels), dtype=np.complex128)
        fitted[self.rows] = self.prediction
        for channel in self.used.tolist():
            yield (
                self.residual[:, channel],
                fitted[channel],
                {self.prior.gain_of(response.channels[channel]): 1.0},
            )

    def _mean_of(self, unknowns: Sequence[int]) -> Complexes:
        weights = np.zeros((len(unknowns), self.response.size), dtype=np.complex128)
        weights[np.arange(len(unknowns)), unknowns] = 1
        return self.loads.given(self.response.of_unknowns(weights), self.given)


def drops(loads: Loads, prior: Prior) -> list[Drop]:
    """From the source outward."""
    response, circuit = loads.response, loads.response.skeleton.circuit
    way_in = circuit.way_in
    at_bus: dict[int, list[Site]] = {bus: [] for bus in (*circuit.sources, *way_in)}
    for site in sorted(response.sites, key=lambda own: -len(own.phases)):
        at_bus.get(response.skeleton.numbers[site.bus], []).append(site)
    order = [site for sites in at_bus.values() for site in sites]
    number = {(own.site, own.phase): k for k, own in enumerate(response.channels) if own.kind == VOLTAGE}

    groups: dict[tuple[Site, int | Site], tuple[list[int], dict[int, None]]] = {}
    for rank, site in enumerate(order[1:], 1):
        way = _way_up(way_in, response.skeleton.numbers[site.bus])
        above = [(own, exit_) for bus, exit_ in way for own in at_bus[bus] if order.index(own) < rank]
        # Where no meter is above it, the source is not metered, and the first meter stands in for it.
        above += [(own, -1) for own in order[:rank]]
        nearest = {phase: own for own, _ in reversed(above) for phase in own.phases}
        upper, exit_ = next((own for own in above if {*own[0].phases} & {*site.phases}), above[0])
        # Without records, too little is known of the line that voltages share to weigh them together.
        rows, given = groups.setdefault(
            (upper, site if exit_ is None or prior.tolerance is None else exit_), ([], {})
        )
        rows += [number[site, phase] for phase in site.phases if phase in nearest]
        given |= dict.fromkeys(number[own, phase] for phase, own in nearest.items())
    return [
        Drop(loads, prior, upper, rows, [channel for channel in given if channel not in rows])
        for (upper, _), (rows, given) in groups.items()
        if rows
    ]


def _way_up(way_in: dict[int, Step], bus: int) -> list[tuple[int, int | None]]:
    """That bus and those above it, each with the chain by which it is left for that bus."""
    way: list[tuple[int, int | None]] = [(bus, None)]
    while step := way_in.get(way[-1][0]):
        way.append((step.near, step.element))
    return way


def principal(rows: Complexes, least: float = 1e-6) -> Complexes:
    """Fewer rows with the same products, but for those that are less than this share of the largest."""
    values, vectors = np.linalg.eigh(rows.conj().T @ rows)
    is_kept = values > max(least**2, 1e-14) * values.max(initial=0)
    return np.asarray(np.sqrt(values[is_kept])[:, None] * vectors[:, is_kept].conj().T)
