"""The likeliest impedances and gains, given the drops of every state of the feeder.

In a tree the drops are linear in the impedances. Loops, gains, taps and clocks make them a little less so,
and a few rounds of Gauss-Newton settle it. Within each round, the weights and the values are found in turn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Flags, Floats
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Transformer
from streamid.circuit.skeleton import Skeleton
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.few_meters.clocks import aligned
from streamid.estimation.few_meters.drops import Drop, drops
from streamid.estimation.few_meters.information import Normal
from streamid.estimation.few_meters.loads import Loads
from streamid.estimation.few_meters.prior import Prior
from streamid.estimation.few_meters.readings import Readings, spread
from streamid.estimation.few_meters.regression import Regression, Weighed
from streamid.estimation.few_meters.response import Response
from streamid.estimation.few_meters.siting import Site
from streamid.estimation.solver.algebra import as_real, complexes, pairs

_MOST_ROUNDS, _WEIGHINGS = 8, 2
_SETTLED = 0.25
"""Sigmas for each round so far, by which an impedance may still move. Weights can keep it swaying."""
_FURTHEST = 4
"""Sigmas. A chain that is further from its record has a blunder in it, and its prior widens to suit."""
_TAP_SIGMA, _LEVEL_SIGMA = 0.05, 0.004
"""Of a ratio on record, and of a voltage's level as the model predicts it, per unit."""
_MOST_TAP = 0.25
_RATED_OVER_USUAL = 4


@dataclass(frozen=True, eq=False)
class Posterior:
    """The real parameters are the prior's mean + root ξ, and the prior of ξ is standard normal."""

    prior: Prior
    root: csr_array
    precision: Floats
    """Of ξ."""
    slope: Floats

    @classmethod
    def of(cls, prior: Prior, root: csr_array, normals: Sequence[Normal], at: Complexes) -> "Posterior":
        """From normal equations that were made at these values."""
        information, slope = np.zeros(root.shape), np.zeros(root.shape[0])
        for own in normals:
            information[np.ix_(own.places, own.places)] += own.information
            slope[own.places] += own.slope
        slope += information @ pairs(at - prior.mean).ravel()
        precision = root.T @ (root.T @ information).T
        precision[np.diag_indices_from(precision)] += 1 + 1e-12 * np.abs(np.diag(precision))
        return cls(prior, root, precision, root.T @ slope)

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        try:
            upper = cho_factor(self.precision, check_finite=False)[0]
        except np.linalg.LinAlgError:  # rounding, where a drop is almost free of noise
            values, vectors = np.linalg.eigh(self.precision)
            upper = np.linalg.qr(
                np.sqrt(np.maximum(values, max(-10 * values[0], 1)))[:, None] * vectors.T, mode="r"
            )
        return upper, False

    @cached_property
    def deviation(self) -> Floats:
        """ξ"""
        return np.asarray(cho_solve(self._factor, self.slope, check_finite=False))

    @cached_property
    def values(self) -> Complexes:
        return self.prior.mean + complexes(self.root @ self.deviation)

    @cached_property
    def covariance(self) -> Floats:
        """Of the real parameters."""
        return np.asarray(self.root @ cho_solve(self._factor, self.root.T.toarray(), check_finite=False))


class State(NamedTuple):
    """One state of the feeder, as a round has set it up."""

    regressions: list[Regression]
    clocks: Floats
    """[meters] The sigmas of their constant errors."""
    taps: Floats
    """[values] The factors on the ratios that the levels ask for, on average."""
    last_taps: Floats
    """Likewise, in the last sample."""


@dataclass(frozen=True, eq=False)
class Fitted:
    posterior: Posterior
    states: list[State]
    weighed: list[list[Weighed]]
    """Of each state."""
    rounds: int
    is_settled: bool

    def circuit(self, switched: frozenset[int]) -> Circuit:
        """The skeleton's, with the taps of the last sample."""
        prior = self.posterior.prior
        return _with_values(prior, self.posterior.values, self.states[-1].last_taps, switched).circuit


def fit(prior: Prior, sites: Sequence[Site], epochs: Sequence[Readings], config: Config) -> Fitted:
    """The last of the epochs is the latest."""
    values, widening = prior.mean, np.ones(len(prior.skeleton.chains))
    taps = [np.ones(prior.first_gain) for _ in epochs]
    weighed: list[list[Weighed]] = []
    for rounds in range(1, _MOST_ROUNDS + 1):
        states = [_state(prior, values, *own, sites, config) for own in zip(taps, epochs, strict=True)]
        taps, clocks = [state.taps for state in states], np.max([state.clocks for state in states], axis=0)
        # A ratio's value stays a term, since the levels set the circuit's.
        before, linear = values, np.where(_is_ratio(prior), prior.mean, values)
        weighed = [
            [_resumed(own, values - linear, weighed[k] if weighed else ()) for own in state.regressions]
            for k, state in enumerate(states)
        ]
        for _ in range(_WEIGHINGS):
            weighed = [[own.again(values - linear) for own in alike] for alike in weighed]
            normals = [own.normal(values - linear) for alike in weighed for own in alike]
            posterior = Posterior.of(prior, prior.root(widening, clocks), normals, values)
            distance = [np.linalg.norm(posterior.deviation[prior.parts_of(k)]) for k in range(len(widening))]
            values, widening = posterior.values, np.maximum(widening * distance / _FURTHEST, 1)
        moved = np.abs(pairs(values - before).ravel())[: 2 * prior.first_gain]
        sigmas = np.sqrt(np.diag(posterior.covariance))[: len(moved)]
        if is_settled := bool(np.all(moved <= _SETTLED * (rounds - 1) * sigmas)) and rounds > 1:
            break
    return Fitted(posterior, states, weighed, rounds, is_settled)


def _resumed(regression: Regression, change: Complexes, earlier: Sequence[Weighed]) -> Weighed:
    """With the weights that the last round gave the same drop."""
    for own in (own for own in earlier if own.regression.drop.rows == regression.drop.rows):
        return replace(own, regression=regression)
    return regression.first_guess(change)


def _is_ratio(prior: Prior) -> Flags:
    circuit, is_ratio = prior.skeleton.circuit, np.zeros(len(prior.mean), dtype=np.bool_)
    for k, line in ((k, line) for k, line in circuit.branches.items() if isinstance(line, Transformer)):
        is_ratio[circuit.offsets[k] + len(line.modes) : circuit.offsets[k + 1]] = True
    return is_ratio


def _with_values(prior: Prior, values: Complexes, taps: Floats, switched: frozenset[int]) -> Skeleton:
    own = np.asarray(np.where(_is_ratio(prior), prior.mean, values)[: prior.first_gain] * taps, np.complex128)
    return replace(prior.skeleton, circuit=prior.skeleton.circuit.with_values(own)).switched(switched)


def _state(
    prior: Prior, values: Complexes, taps: Floats, readings: Readings, sites: Sequence[Site], config: Config
) -> State:
    heard = [site for site in sites if readings.heard[site.meter] and site.phases]
    response = Response(_with_values(prior, values, taps, readings.switched), heard)
    gains = 1 + values[[prior.gain_of(channel) for channel in response.channels]]
    found = drops(scaled_loads(response, readings), prior)
    if not found:
        return State([], np.zeros(len(config.buses)), taps, taps)
    clocks = aligned(readings, found, np.array([pmu.angles == "own" for pmu in config.buses]))
    table = clocks.table / gains
    steps, level, times = readings.steps(table), table.mean(axis=0), readings.span[readings.followed + 1, 0]
    noise = _noise(response, readings, steps, config)
    currents = (steps / (np.abs(table).mean(axis=0) + 1e-9))[:, response.is_current]
    regressions = [
        Regression(
            drop, steps[:, drop.used], currents, times, level[drop.used], noise[drop.used], clocks.is_own
        )
        for drop in found
    ]
    return State(regressions, clocks.sigma, *(_taps(found, own, taps) for own in (level, table[-1])))


def scaled_loads(response: Response, readings: Readings) -> Loads:
    """Each current is taken against its own voltage, so that no clock can spoil it."""
    currents = [channel for channel in response.channels if channel.kind]
    voltages = readings.table([channel._replace(kind=0) for channel in currents])
    turn = np.angle(response.no_load[response.node_of_channel[response.is_current]]) - np.angle(voltages)
    steps = readings.steps(readings.table(currents) * np.exp(1j * turn))
    excess = np.mean(np.abs(steps / (spread(steps) + 1e-12)) ** 2, axis=1, keepdims=True) if currents else 1
    steps = steps * np.sqrt(np.minimum(10 * np.quantile(excess, 0.9) / (excess + 1e-12), 1))
    return Loads.on_record(response).scaled_to(steps.T @ steps.conj() / len(steps))


def stated_noise(response: Response, amperes: Floats, frames: float, config: Config) -> Floats:
    """[channels] Of a step. `amperes` [meters] are their usual currents, for those without a rating."""
    stated, (meter, kind) = (
        Channels.of(config),
        np.array([(own.site.meter, own.kind) for own in response.channels]).T,
    )
    rating = np.where(np.isnan(stated.rating[1]), _RATED_OVER_USUAL * amperes, stated.rating[1])
    scale = np.where(kind, rating[meter], response.channel_volts)
    return np.asarray(
        np.hypot(stated.magnitude_sigma, stated.angle_sigma)[kind, meter] * scale * np.sqrt(2 / frames)
        + 1e-12
    )


def _noise(response: Response, readings: Readings, steps: Complexes, config: Config) -> Floats:
    """As stated, but currents have no more than their steadiest sum shows."""
    noise = stated_noise(response, np.abs(readings.current).mean(axis=0).max(axis=1), readings.frames, config)
    currents = as_real((steps / noise)[:, response.is_current & np.any(steps != 0, axis=0)])
    if len(steps) > 2 * currents.shape[1] > 0:
        least = np.linalg.eigvalsh(currents.T @ currents)[0] * 2 / len(steps)
        noise[response.is_current] *= np.sqrt(np.clip(least, 1e-6, 1))
    return noise


def _taps(found: Sequence[Drop], level: Complexes, taps: Floats) -> Floats:
    """The factors on the ratios on record that bring the predicted magnitudes nearest to these."""

    def equations() -> Iterator[Floats]:
        for drop in (drop for drop in found if drop.taps):
            rows, values = np.zeros((len(drop.rows), len(taps) + 1), np.complex128), drop.prior.mean
            for place, effect, regressor in drop.taps:
                rows[:, place] += effect * (regressor @ level) * values[place]
            rows[:, -1] = drop.residual @ level + rows[:, :-1] @ (taps - 1)
            yield (rows / level[drop.rows, None]).real / _LEVEL_SIGMA

    rows = np.vstack([np.zeros((0, len(taps) + 1)), *equations()])
    slopes, misses = rows[:, :-1], rows[:, -1]
    change = slopes.T @ np.linalg.lstsq(slopes @ slopes.T + np.eye(len(rows)) / _TAP_SIGMA**2, misses)[0]
    return np.asarray(1 + np.clip(change, -_MOST_TAP, _MOST_TAP))
