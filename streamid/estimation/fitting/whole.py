"""Fits a whole feeder, in rounds.

The taps, the noise, the widths of the priors and what the currents excite are each read from a fit, and each
go into the next. A few rounds settle them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import CPU, Complexes, Device, Flags, Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples
from streamid.circuit.elements import Element, Transformer
from streamid.estimation.fitting.excitation import seen_parts
from streamid.estimation.fitting.fit import CircuitFit, are_alike, start_of, starting_point, tableau
from streamid.estimation.fitting.proposal import Part, Proposal
from streamid.estimation.fitting.taps import TapReader, last_positions, windings, with_shunts_in_taps
from streamid.estimation.metering.meters import Metering, Tap
from streamid.estimation.metering.node_noise import NodeNoise
from streamid.estimation.metering.node_readings import NodeReadings, channels_of
from streamid.estimation.solver.algebra import as_real, complexes
from streamid.estimation.solver.budget import is_spent
from streamid.estimation.solver.likelihood import Likelihood, Weighting
from streamid.estimation.solver.posterior import Stretch, fit
from streamid.estimation.solver.scales import relevant_scales
from streamid.estimation.solver.tableau import Solved, Tableau

MOST_ROUNDS = 8
_TAP_DOUBT = 0.03, 0.01
"""Of a tap's current: while the shunts may be anywhere, and after. It is worked out from the last round's
gains, and would else hold the next round to them."""
_NEAR_BEST, _OF_EACH = 100.0, 0.03
"""A round ends when one more step would gain less than this: in all, and for each parameter."""
_FREER = 30
_FIRST_STEPS, _LATER_STEPS = 4, 25
_SAME_NOISE, _SAME_SCALE = 0.2, np.log(3)
"""In the logarithm of a variance, and of a shunt's sigma."""
_SAME_MISFIT = 3e-4
_SAME_TAPS = 3
"""The misfit before a round over that after it. It is large while the taps are read otherwise each time."""


class Stage(IntEnum):
    """What the next round is to settle."""

    TAPS = 0
    SENSORS = 1
    SHUNTS = 2
    SETTLING = 3


class Spell(NamedTuple):
    """The samples of an epoch."""

    samples: Samples
    service: Floats
    """[parts]"""
    blind: Flags | None = None


@dataclass(frozen=True, eq=False)
class Belief:
    """All that one round hands to the next."""

    proposal: Proposal
    metering: Metering
    noise: NodeNoise
    spreads: dict[str, float]
    charging: Floats
    """[shunts] The least sigma of each. They are the last parts."""
    mean_voltage: Complexes
    """[nodes]"""
    loaded: Integers
    """The nodes whose currents move the voltages, but for the source's."""
    stage: Stage = Stage.TAPS
    tap_currents: Floats | float = 0.0
    """[taps] The root mean square of what each has added."""

    def patterns(self, blind: Flags | None = None, *, reading: bool = False) -> Floats:
        """For `reading` the taps, their channels say nothing. Around a loop they would feed on themselves."""
        circuit = self.proposal.circuit
        doubt = _TAP_DOUBT[self.stage == Stage.SETTLING] * self.tap_currents
        across = self.mean_voltage @ windings(circuit, self.metering)
        if reading:
            across, doubt = _FREER * across, self.noise.sizes[CURRENT].max() / self.noise.frames**0.5
        of_taps = np.stack(np.broadcast_arrays(across, doubt))
        return self.noise.patterns(self.metering, of_taps, blind)


class Sight:
    """What is believed, in one state of the grid and with some channels out."""

    def __init__(self, belief: Belief, service: Floats, blind: Flags | None) -> None:
        proposal, self.metering = belief.proposal, belief.metering
        self.tableau: Tableau = tableau(proposal, self.metering, service)
        self.noise = belief.patterns(blind)
        self.solved: Solved = self.tableau.at(start_of(proposal, self.metering))
        self.taps = TapReader(
            proposal.circuit, self.metering, self.solved, belief.patterns(blind, reading=True)
        )
        self._usual = np.zeros(self.metering.channels.size, dtype=np.complex128)
        self._usual[self.metering.places[VOLTAGE, self.metering.present]] = np.abs(belief.mean_voltage)
        self._out = self.metering.channels_at(blind)

    @cached_property
    def weighting(self) -> Weighting:
        return Weighting(self.solved, self.noise)

    def channels(self, samples: Samples) -> Complexes:
        """[samples, channels] With harmless values in those that are out, and none yet in the taps'."""
        channels = channels_of(samples, self.metering)
        channels[:, self._out] = self._usual[self._out]
        return channels

    def residuals(self, samples: Samples) -> Floats:
        """[samples, 2 outputs] At each sample's own taps, and scaled to the noise."""
        self.taps.read(channels := self.channels(samples))
        weight = np.sqrt(samples.frames)[:, None]
        return np.asarray(weight * as_real(channels @ self.solved.relations) @ self.weighting.whitener)


@dataclass(frozen=True, eq=False)
class WholeFit:
    fitted: CircuitFit
    anchor: NodeReadings
    belief: Belief
    """As that fit has left it."""


class Effort(NamedTuple):
    """How far a fit goes, and where its dense work is done."""

    rounds: int = MOST_ROUNDS
    """With none, the values stay as they are."""
    device: Device = CPU


def fit_whole(belief: Belief, spells: Sequence[Spell], effort: Effort) -> WholeFit:
    """The first of the spells is the anchor."""
    is_warm, misfit = belief.stage == Stage.SETTLING, np.inf
    for left in reversed(range(effort.rounds + 1)):
        belief, stretches, anchor = _with_taps(belief, spells, effort.device)
        spreads, point = starting_point(belief.proposal, belief.metering, stretches, belief.spreads)
        most_steps = (_LATER_STEPS if belief.stage else _FIRST_STEPS) * bool(effort.rounds)
        tolerance = min(_NEAR_BEST, len(point.parameters) * _OF_EACH)
        result = fit(point, tolerance=tolerance, most_steps=most_steps)
        fitted = CircuitFit(belief.proposal, belief.metering, spreads, result)
        before, belief = belief, _at_fitted_values(belief, fitted)
        # A faint shunt can come and go for ever. What a warm fit leaves unsettled, the next one takes up.
        if not left or (is_warm and abs(fitted.point.misfit / misfit - 1) < _SAME_MISFIT):
            break
        misfit = fitted.point.misfit
        learned = _learned(belief, fitted, anchor)
        if _is_settled(before, learned, point.misfit / fitted.point.misfit):
            break
        belief = learned
        if is_spent():
            break
    return WholeFit(fitted, anchor, belief)


def _with_taps(
    belief: Belief, spells: Sequence[Spell], device: Device
) -> tuple[Belief, list[Stretch], NodeReadings]:
    """Each regulator gets the ratio that it has ended at, and its taps count from there."""
    metering, parts = belief.metering, list(belief.proposal.parts)
    sights = [Sight(belief, own.service, own.blind) for own in spells]
    channels = [sight.channels(own.samples) for sight, own in zip(sights, spells, strict=True)]
    taps = [sight.taps.read(own) for sight, own in zip(sights, channels, strict=True)]
    order = np.argsort(np.concatenate([own.samples.span[:, 0] for own in spells]))
    last = last_positions(np.vstack([own.moved for own in taps])[order], np.array(list(_levels(belief))))
    for (k, conductor, *_), moved in zip(metering.taps, last, strict=True):
        values = parts[k].element.values.copy()
        values[len(parts[k].element.modes) + conductor] += moved
        parts[k] = _with_values(parts[k], values)
    added = np.vstack([(own.moved - own.moved.mean(axis=0)) * own.through for own in taps])
    proposal, stretches = replace(belief.proposal, parts=tuple(parts)), []
    belief = replace(belief, proposal=proposal, tap_currents=np.sqrt(np.mean(np.abs(added) ** 2, axis=0)))
    circuit, loaded = belief.proposal.circuit, np.r_[belief.loaded, metering.of_taps[VOLTAGE]]
    for spell, sight, own, rows in zip(spells, sights, taps, channels, strict=True):
        own._replace(moved=own.moved - last).put_in(rows, metering)
        solved = sight.tableau.at(start_of(belief.proposal, metering))
        whole = with_shunts_in_taps(circuit, metering, solved, rows, spell.service)
        noise, longest = belief.patterns(spell.blind), len(spells[0].samples)
        stretches.append(
            (whole, NodeReadings(spell.samples, rows, noise, len(last), loaded, longest, device))
        )
    return belief, [Stretch(whole, own.whole) for whole, own in stretches], stretches[0][1]


def _levels(belief: Belief) -> Iterator[float]:
    """For each tap, the ratio of which its steps are a share."""
    for element in (belief.proposal.parts[tap.element].element for tap in belief.metering.taps):
        assert isinstance(element, Transformer)
        yield 1.0 if element.kind == "regulator" else float(np.abs(element.turns).mean())


def _with_values(part: Part, values: Complexes) -> Part:
    return replace(part, element=replace(part.element, values=values))


def _at_fitted_values(belief: Belief, fitted: CircuitFit) -> Belief:
    parts = map(_with_values, belief.proposal.parts, (element.values for element in fitted.circuit.elements))
    values, count = complexes(fitted.point.parameters), len(belief.metering.taps)
    of_taps = values[len(values) - 3 * count :].reshape(3, count).T.tolist()
    taps = tuple(
        tap._replace(
            sigma=slope_sigma(fitted.circuit.elements[tap.element]),
            ohms=ohms,
            turn=error.imag * _is_open_delta(fitted, tap),
        )
        for tap, (error, _, ohms) in zip(belief.metering.taps, of_taps, strict=True)
    )
    gains = 1 + complexes(fitted.by_channel(fitted.point.parameters)).reshape(belief.metering.scale.shape)
    proposal, metering = (
        replace(belief.proposal, parts=tuple(parts)),
        replace(belief.metering, guess=gains, taps=taps),
    )
    return replace(belief, proposal=proposal, metering=metering, spreads=fitted.spreads)


def slope_sigma(element: Element) -> float:
    """Of the slope of its impedance in its ratio, with whose square or so that goes.

    A wider one would let the slope make up for taps that are misread, and hold the next round to them.
    """
    return 2 * float(np.abs(element.modes).max())


def _is_open_delta(fitted: CircuitFit, tap: Tap) -> bool:
    element = fitted.circuit.elements[tap.element]
    return isinstance(element, Transformer) and element.winding.common is not None


def _learned(belief: Belief, fitted: CircuitFit, anchor: NodeReadings) -> Belief:
    """The widths of the priors wait for a fit that is near its best, and the shunts' for the sensors'."""
    parts = (
        replace(part, seen=seen) for part, seen in zip(belief.proposal.parts, seen_parts(fitted), strict=True)
    )
    levels = fitted.point.likelihoods[0]
    # A drift hardly shows in the steps, so it cannot pass for noise that averages out.
    steps = anchor.steps if anchor.steps and anchor.steps.samples > 0.8 * anchor.samples else None
    white = Likelihood(levels.solved, steps, like=levels) if steps else levels
    noise = belief.noise.learned(belief.metering, white, anchor.causes(white))
    belief = replace(belief, proposal=replace(belief.proposal, parts=tuple(parts)), noise=noise)
    if belief.stage == Stage.TAPS or fitted.result.gain_left > _NEAR_BEST:
        return replace(belief, stage=max(belief.stage, Stage.SENSORS))
    if belief.stage == Stage.SENSORS:
        return replace(belief, spreads=fitted.learned_spreads() | fitted.shared_class(), stage=Stage.SHUNTS)
    return replace(
        _with_shunts_placed(belief, fitted), spreads=fitted.learned_spreads(), stage=Stage.SETTLING
    )


def _with_shunts_placed(belief: Belief, fitted: CircuitFit) -> Belief:
    parts, offsets = list(belief.proposal.parts), 2 * fitted.circuit.offsets[-len(belief.charging) - 1 :]
    owner = np.repeat(np.arange(len(belief.charging)), np.diff(offsets))
    floor = belief.charging / _shunt_scales(belief)
    scales, level = relevant_scales(fitted.point, np.arange(offsets[0], offsets[-1]), owner, floor)
    for k, scale in enumerate(scales, -len(scales)):
        parts[k] = replace(parts[k], sigma=scale * parts[k].sigma)
    return replace(
        belief, proposal=replace(belief.proposal, parts=tuple(parts)), charging=level * belief.charging
    )


def _shunt_scales(belief: Belief) -> Floats:
    return np.array([part.sigma[0, 1] for part in belief.proposal.parts[-len(belief.charging) :]])


def _is_settled(before: Belief, after: Belief, improvement: float) -> bool:
    noise = np.abs(after.noise.logarithm - before.noise.logarithm)
    shunts = np.abs(np.log(_shunt_scales(after) / _shunt_scales(before)))
    hidden = [[part.seen is None for part in own.proposal.parts] for own in (before, after)]
    return bool(
        before.stage == Stage.SETTLING
        and are_alike(before.spreads, after.spreads)
        and noise.mean(axis=1).max() < _SAME_NOISE
        and shunts.max() < _SAME_SCALE
        and hidden[0] == hidden[1]
        and improvement < _SAME_TAPS
    )
