"""Finds the part of each impedance that no current has shown.

A delta load has no zero sequence, and a phase with nothing beyond it carries nothing. The sensors' noise then
passes for a current, and would give that part of the matrix a wrong value with a narrow error bar.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh, null_space

from streamid.arrays import Complexes
from streamid.averaging.samples import CURRENT
from streamid.circuit.modes import shapes
from streamid.estimation.fitting.assembly import Numbering
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.solver.algebra import as_complex

_EXCITED = 30
"""The mean square of a current, over that of its noise."""


def seen_parts(fitted: CircuitFit) -> Iterator[tuple[int, Complexes | None]]:
    """Each branch, with its `Part.seen`."""
    states, likelihoods = Numbering(fitted.circuit, fitted.metering), fitted.point.likelihoods
    flows = [own.solved.states(own.denoised) for own in likelihoods]
    patterns = as_complex(likelihoods[0].readings.noise) * np.isin(
        fitted.metering.channels.ravel(), fitted.metering.channels[CURRENT]
    )
    noises = [
        own.solved.states(patterns[patterns.any(axis=1)]) * np.sqrt(own.readings.samples)
        for own in likelihoods
    ]
    flow, noise = np.vstack(flows), np.vstack(noises)
    for k, branch in fitted.circuit.branches.items():
        own = slice(*states.currents[k : k + 2])
        signal, floor = (rows[:, own].T @ rows[:, own].conj() for rows in (flow, noise))
        ratios, ways = eigh(signal, floor + (1e-6 * floor.trace().real + 1e-30) * np.eye(len(floor)))
        if ratios.min() > _EXCITED:
            yield k, None
            continue
        excited, modes = signal @ ways[:, ratios > _EXCITED], len(branch.modes)
        drops = (shapes(len(branch.phases)) @ (excited / np.linalg.norm(excited, axis=0))).reshape(modes, -1)
        hidden = null_space(drops.T, rcond=1e-9) if drops.size else np.eye(modes)
        # Of the matrices that give the same drops, it takes the one that the prior likes best.
        weighted = (
            hidden.conj().T
            / fitted.point.posterior.prior.sigma[fitted.parameters_of(k)][: 2 * modes : 2] ** 2
        )
        yield k, (np.eye(modes) - hidden @ np.linalg.solve(weighted @ hidden, weighted)) * bool(drops.size)
