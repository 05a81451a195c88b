"""Regulators whose taps move.

A tap that moves would make the circuit different in each sample. So the regulator keeps one ratio, and a move
by δ acts as two forcings: δ times the voltage across the winding, in the regulator's law, and δ times the
current through it, at its first bus. No grid of positions is assumed, so a tap may move in the middle of a
sample.

The two forcings are worked out from the last round of the fit. If they were held fixed, they would tie the
next round to that round's scale of voltages and currents. So each of the two products, δV and δI, enters at
two places, the regulator's law and its first bus, with a fitted complex coefficient that is called a
multiple. One of the four multiples corrects how the regulator's impedance changes with its ratio. The other
three only stand in for changes that the next round's products will have, so they start from zero in each
round.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, lil_array

from streamid.arrays import Complexes, Flags, Floats
from streamid.circuit.elements import TAP_STEP, Transformer
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.propose.proposal import Proposal

_WHOLE_STEP_TOLERANCE, _MIN_MOVE_STEPS = 0.05, 0.05
"""In tap steps: how near to a whole step a position counts as whole, and the smallest move that counts."""
_PRODUCT_CHANGE_SIGMA = 0.02
"""The share by which a product may change in a round. Much more would let noise into other parameters."""
IS_RESET_EACH_ROUND = np.repeat([True, False, True, True], 2)
"""[8] Whether each real or imaginary part of a tap's four multiples starts from zero in each round."""


class Tap(NamedTuple):
    """The tap changer of one phase of a regulator. `conductor` is the index among the element's phases."""

    element: int
    conductor: int


def taps_of(proposal: Proposal) -> list[Tap]:
    """Return one tap for each phase of each regulator. The common phase of an open delta has none."""
    return [
        Tap(k, conductor)
        for k, part in enumerate(proposal.parts)
        if part.has_taps and isinstance(part.element, Transformer)
        for conductor in range(len(part.element.phases))
        if conductor != part.element.winding.common
    ]


def with_taps_moved(proposal: Proposal, values: Complexes, moves: Floats) -> Complexes:
    """Return the circuit's values after these moves [taps].

    An impedance goes with the square of the turns.
    """
    values, circuit = values.copy(), proposal.circuit
    for (element, conductor), move in compress(zip(taps_of(proposal), moves, strict=True), moves):
        first, modes = circuit.offsets[element], len(circuit.elements[element].modes)
        ratio, phases = first + modes + conductor, len(circuit.elements[element].phases)
        values[first : first + modes] *= abs(1 + move / values[ratio]) ** (2 / phases)
        values[ratio] += move
    return values


def impedance_slopes(proposal: Proposal, values: Complexes) -> Complexes:
    """Return [taps] the ohms that a unit of each tap adds, if impedance goes with the square of the turns."""
    branches = proposal.circuit.with_values(values).branches
    return np.array(
        [
            2 * branches[element].matrix[conductor, conductor] / abs(branches[element].ratios[conductor])
            for element, conductor in taps_of(proposal)
        ]
    )


def multiple_sigmas(proposal: Proposal) -> Floats:
    """Return [taps, place, product, real or imaginary] the priors' standard deviations of the multiples.

    The multiple of the voltage product at the first bus is a share of the shunts behind the regulator.
    """
    sizes = (2 * np.linalg.norm(proposal.parts[tap.element].basis[:2, 0]) for tap in taps_of(proposal))
    sigmas = [
        [
            [[1e-9, _PRODUCT_CHANGE_SIGMA], [ohms, ohms]],
            [[_PRODUCT_CHANGE_SIGMA / 4] * 2, [_PRODUCT_CHANGE_SIGMA] * 2],
        ]
        for ohms in sizes
    ]
    return np.array(sigmas).reshape(-1, 2, 2, 2)


def tap_vectors(tableau: Tableau) -> tuple[csr_array, csr_array]:
    """Return where the taps act, and what they act on. Both have two rows for each tap.

    The first matrix has the regulator's law and then its first bus, as rows of the tableau. The second has
    the voltage across the winding and then the current through it, as sums of states.
    """
    taps = taps_of(tableau.proposal)
    places = lil_array((2 * len(taps), tableau.rows), dtype=np.complex128)
    signals = lil_array((2 * len(taps), tableau.states), dtype=np.complex128)
    for k, tap in enumerate(taps):
        element, nodes = tableau.proposal.parts[tap.element].element, tableau.terminals[tap.element][0]
        assert isinstance(element, Transformer)
        across = element.winding.across(len(nodes))[tap.conductor]
        law = tableau.conductors[tap.element] + tap.conductor
        if tableau.service[tap.element]:
            places[2 * k, law], places[2 * k + 1, nodes] = 1, across.conj()
            signals[2 * k, nodes], signals[2 * k + 1, law] = across, 1
    return places.tocsr(), signals.tocsr()


def tap_forcing(places: csr_array, multiples: Complexes) -> csr_array:
    """Return the forcing [2 taps, rows] for a unit of each product. `multiples` is [taps, place, product]."""
    count = len(multiples)
    mixing = np.zeros((count, 2, count, 2), dtype=np.complex128)
    mixing[np.arange(count), :, np.arange(count), :] = -(np.eye(2) + multiples).mT
    return csr_array(mixing.reshape(2 * count, 2 * count)) @ places


def moved_within(moved: Floats) -> Flags:
    """Return [samples, taps] whether a tap moved in the middle of a sample.

    `moved` [samples, taps] are the taps' positions. Such a sample's position differs from that of both
    neighbours.
    """
    has_moved = np.pad(np.abs(np.diff(moved, axis=0)) > _MIN_MOVE_STEPS * TAP_STEP, ((1, 1), (0, 0)))
    return np.asarray(has_moved[:-1] & has_moved[1:])


def last_positions(moved: Floats, ratio: Floats) -> Floats:
    """Return [taps] the final position of each tap, from its positions `moved` [samples, taps].

    A tap's step is `TAP_STEP` times its `ratio` [taps]. A move within the last sample shows only in part, so
    it is completed to a whole step if the tap is mostly found on whole steps.
    """
    step = TAP_STEP * ratio
    steps = (moved - np.quantile(moved, 0.5, axis=0, method="lower")) / step
    is_whole = np.abs(steps - np.round(steps)) < _WHOLE_STEP_TOLERANCE * np.maximum(np.abs(steps), 1) ** 0.5
    ahead = np.where(steps[-1] > steps[-2:][0], np.ceil(steps[-1]), np.floor(steps[-1])) - steps[-1]
    return np.asarray(moved[-1] + step * ahead * (~is_whole[-1] & (is_whole.mean(axis=0) > 0.7)))
