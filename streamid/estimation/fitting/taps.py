"""Reads each sample's taps, from a circuit whose other parameters are known.

A tap is one real unknown in each sample. Its voltage channel is left free in that direction, so the likeliest
true value of that channel tells the tap. The tap in turn gives both of its channels, and a few rounds of that
settle. No grid of positions is assumed, so a tap may move in the middle of a sample.
"""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import TAP_STEP, Shunt, Transformer
from streamid.estimation.fitting.assembly import Numbering
from streamid.estimation.metering.meters import Metering
from streamid.estimation.solver.algebra import as_complex, as_real, pairs, real_form
from streamid.estimation.solver.likelihood import Weighting
from streamid.estimation.solver.tableau import Solved, Tableau

_ROUNDS = 3
_ON_A_STEP = 0.05


class Taps(NamedTuple):
    """Each is [samples, taps]."""

    moved: Floats
    """From the ratio that the element has."""
    across: Complexes
    """The voltage that it acts on."""
    through: Complexes
    """The current."""

    def put_in(self, channels: Complexes, metering: Metering) -> Complexes:
        """Changes them, and returns them."""
        channels[:, metering.of_taps] = self.moved[:, None] * np.stack([self.across, self.through], axis=1)
        return channels


def windings(circuit: Circuit, metering: Metering) -> Complexes:
    """[nodes, taps] The voltage that each tap acts on, from those of the nodes."""
    states = Numbering(circuit, metering)
    mixing = np.zeros((states.nodes, len(metering.taps)), dtype=np.complex128)
    for tap, (k, conductor, *_) in enumerate(metering.taps):
        element = circuit.elements[k]
        assert isinstance(element, Transformer)
        mixing[states.terminals[k][0], tap] = element.winding.across(len(element.phases))[conductor]
    return mixing


class TapReader:
    def __init__(self, circuit: Circuit, metering: Metering, solved: Solved, noise: Floats) -> None:
        weighting = Weighting(solved, noise)
        states, unit = Numbering(circuit, metering), np.eye(metering.channels.size, dtype=np.complex128)
        by_channel, through = solved.states(unit), [states.currents[k] + own for k, own, *_ in metering.taps]
        across = by_channel[:, : states.nodes] @ windings(circuit, metering)
        wanted = real_form(np.hstack([unit[:, metering.of_taps[VOLTAGE]], across, by_channel[:, through]]))
        self._metering = metering
        self._denoised = wanted - real_form(solved.relations) @ (
            weighting.whitener @ (weighting.correction @ wanted)
        )

    def read(self, channels: Complexes) -> Taps:
        """From [samples, channels], whose taps' channels are filled in."""
        for _ in range(_ROUNDS):
            added, across, through = np.hsplit(as_complex(as_real(channels) @ self._denoised), 3)
            taps = Taps((added / across).real, across, through)
            taps.put_in(channels, self._metering)
        return taps


def with_shunts_in_taps(
    circuit: Circuit, metering: Metering, solved: Solved, channels: Complexes, service: Floats
) -> Tableau:
    """Moves the shunts' share of each tap's current out of `channels`, and into the tableau.

    That share is the shunts times the tap's voltage. Held fixed in a fit, it would hide half of what a shunt
    does when the tap moves, and the rounds would swing for ever.
    """
    states, state = Numbering(circuit, metering), solved.states(channels.mean(axis=0, keepdims=True))[0]
    of_shunts = np.repeat([isinstance(own, Shunt) for own in circuit.elements], 2 * np.diff(circuit.offsets))
    through, mixing = (
        np.array([states.currents[k] + own for k, own, *_ in metering.taps], np.int64),
        windings(circuit, metering),
    )
    slopes = solved.sensitivity(through, state) / (state[: states.nodes] @ mixing)[:, None]
    slopes *= np.pad(of_shunts, (0, slopes.shape[1] - len(of_shunts)))
    siemens = slopes[:, : len(of_shunts)] @ pairs(circuit.values).ravel()
    channels[:, metering.of_taps[CURRENT]] -= siemens * channels[:, metering.of_taps[VOLTAGE]]
    node, tap = np.nonzero(mixing)
    weight = mixing[node, tap].conj() * service[[own.element for own in metering.taps]][tap]
    # The slope of the impedance acts on that share too. Those are the last parameters.
    by_slope = np.kron(np.diag(-siemens), [1, 1j])
    by_slope = np.pad(by_slope, ((0, 0), (slopes.shape[1] - by_slope.shape[1], 0)))
    added, entries = states.of_taps[VOLTAGE], np.vstack([weight[:, None] * slopes[tap], by_slope])
    return solved.tableau.plus(np.r_[node, through], np.r_[added[tap], added], entries)


def last_positions(moved: Floats, ratio: Floats) -> Floats:
    """[taps] Where those [samples, taps] ended. A move inside the last sample is a whole step."""
    step = TAP_STEP * ratio
    steps = (moved - np.quantile(moved, 0.5, axis=0, method="lower")) / step
    is_whole = np.abs(steps - np.round(steps)) < _ON_A_STEP * np.maximum(np.abs(steps), 1) ** 0.5
    ahead = np.where(steps[-1] > steps[-2:][0], np.ceil(steps[-1]), np.floor(steps[-1])) - steps[-1]
    return np.asarray(moved[-1] + step * ahead * (~is_whole[-1] & (is_whole.mean(axis=0) > 0.7)))
