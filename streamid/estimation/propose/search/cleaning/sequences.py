"""Three phases as symmetrical components.

The search for a topology looks at the positive sequence alone, which is nine times less work. Lines that are
not transposed let that sequence's drops depend on the currents of the other two sequences as well. Those
currents are then regressed out, and what is left obeys the Y of the nearest transposed lines.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from streamid.arrays import Array, Complexes, Device, Floats, Integers, to_host
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.circuit.modes import NEGATIVE, POSITIVE, ZERO
from streamid.compute.linalg import invert_triangular, triangular_factor
from streamid.estimation.check.significance import FALSE_ALARM
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.solver.algebra import as_real, real_form
from streamid.window.summary import Summary

_COUPLING_RATIO = 1.0
"""The mutual impedance between two sequences, over a typical line's impedance.

The ratio is generous, since some lines are long, and the drops add up along a feeder.
"""
_TURNS = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
"""[sequences, phases] A component is the mean of the phases, each multiplied by its entry here."""


def wiring(summary: Summary) -> dict[int, int]:
    """Return the component that acts as each sequence.

    If the phases rotate as a, c, b, the positive and the negative component change places.
    """
    means, buses = replace(summary, rows=summary.rows[:1, :]), summary.covariance.shape[1]
    forward, backward = (
        np.abs(to_host(component(means, sequence).rows)[0, 1 : 2 * buses + 1]).sum()
        for sequence in (POSITIVE, NEGATIVE)
    )
    first, second = (POSITIVE, NEGATIVE) if forward >= backward else (NEGATIVE, POSITIVE)
    return {POSITIVE: first, ZERO: ZERO, NEGATIVE: second}


def component(summary: Summary, sequence: int) -> Summary:
    """Return the summary of one component. Its rows match those of the others, and are not triangular."""
    rows, device = summary.rows, Device.of(summary.rows)
    xp, buses = device.xp, summary.covariance.shape[1]
    # [rows, phases, V or I, re or im, buses]
    parts = xp.reshape(rows[:, 1:], (rows.shape[0], 3, 2, 2, buses))
    turns = (device.put(real_form(np.array([[turn / 3]])).T) for turn in _TURNS[sequence])
    mixed = sum(turn @ parts[:, phase, ...] for phase, turn in enumerate(turns))
    table = xp.concat([rows[:, :1], xp.reshape(mixed, (rows.shape[0], -1))], axis=1)
    return replace(summary, rows=table, covariance=_covariance(summary.covariance, sequence))


def phasors(samples: Samples, sequence: int) -> Complexes:
    """Return [samples, 2, buses] the voltages and the currents of one component."""
    by_phase = samples.phasor.reshape(len(samples), 3, 2, samples.phasor.shape[2])
    return np.asarray(np.einsum("p,spkb->skb", _TURNS[sequence] / 3, by_phase))


def component_of_samples(samples: Samples, sequence: int) -> Samples:
    covariance = _covariance(samples.covariance.astype(np.float64), sequence)
    return replace(samples, phasor=phasors(samples, sequence), covariance=covariance.astype(np.float32))


def _covariance(by_phase: Floats, sequence: int) -> Floats:
    """Return [..., 2, buses, 2, 3] a component's covariance, from that of the phases [..., 6, buses, 2, 3].

    The part of a covariance that is not circular, its skew, turns twice as far as the phasor does.
    """
    along, cross, across = np.moveaxis(by_phase.reshape(*by_phase.shape[:-4], 3, 2, -1, 2, 3), -1, 0)
    size = np.sum(along + across, axis=-4) / 18
    skew = np.einsum("p,...pkbc->...kbc", _TURNS[sequence] ** 2 / 9, (along - across) / 2 + 1j * cross)
    return np.stack([size + skew.real, skew.imag, size - skew.real], axis=-1)


def phase_matrix(zero: Complexes, positive: Complexes) -> Complexes:
    """Return [3 buses, 3 buses] the matrix by phase, from those of the zero and the positive sequence.

    Lines and shunts are the same to the negative sequence as to the positive one.
    """
    return np.asarray(np.kron(positive, np.eye(3)) + np.kron(zero - positive, np.full((3, 3), 1 / 3)))


def is_coupled(target: Observations, components: Iterable[Observations], sources: Integers) -> bool:
    """Return whether the `target` sequence's voltages also follow the currents of the other sequences.

    The test needs no topology.
    """
    xp, foreign, native = (
        target.device.xp,
        _other_currents(target, components, sources),
        target.causes(sources),
    )
    first, count = native.shape[1], foreign.shape[1]
    if not count or (spare := target.independent_rows - first - count) < count:
        return False
    factor = triangular_factor(xp.concat([native, foreign, as_real(target.potential[:, :-1])], axis=1))
    squares = factor[first:, first + count :] ** 2
    explained, left = float(xp.sum(squares[:count, :])) / count, float(xp.sum(squares[count:, :])) / spare
    # The columns' noise is correlated, so all of them count as one.
    return bool(explained > left * fdtri(count, spare, 1 - FALSE_ALARM))


def decoupled(
    target: Observations, components: Sequence[Observations], sources: Integers, line: float, leak: float
) -> Observations:
    """Return the `target` sequence with the effect of the other sequences taken out by ridge regression.

    The ridge allows couplings of the size that suits a typical `line`, in siemens. A load on one phase has
    the same current in all sequences. Plain regression would leave nothing of that current, while ridge
    regression leaves as much as outweighs the coupling.

    `leak` is the share of one sequence's voltage that the instrument transformers' errors may put into
    another.
    """
    xp, put = target.device.xp, target.device.put
    # The other sequences' charging currents follow their voltages, and so does what transformers leak.
    charging = [
        as_real(other.potential[:, -1:]) * (other.levels.total_shunt + leak * line)
        for other in components
        if other is not target
    ]
    foreign = xp.concat([_other_currents(target, components, sources), *charging], axis=1)
    count, table = foreign.shape[1], xp.concat([foreign, target.table], axis=1)
    ridge = float(np.sqrt(target.levels.noise_variance[VOLTAGE].mean()) * line / _COUPLING_RATIO)
    factor = triangular_factor(xp.concat([table, put(ridge * np.eye(count, table.shape[1]))], axis=0))
    spared = float(xp.sum((ridge * invert_triangular(factor[:count, :count])) ** 2))
    return target.with_table(factor[count:, count:], target.independent_rows - count + round(spared))


def _other_currents(target: Observations, components: Iterable[Observations], sources: Integers) -> Array:
    others = [
        other.currents_of(other.levels.loaded_buses(sources[:1]))
        for other in components
        if other is not target
    ]
    return target.device.xp.concat(others, axis=1)
