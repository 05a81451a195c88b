"""Finds the part of each matrix that the data have not shown.

A delta load has no zero sequence, a phase with nothing beyond it carries nothing, and a stiff source has no
voltage but the positive sequence. The sensors' noise then passes for a current or a voltage, and would give
that part of an impedance or of a shunt a wrong value with a narrow error bar.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh, null_space

from streamid.arrays import Complexes, Floats
from streamid.averaging.samples import CURRENT
from streamid.circuit.elements import Shunt
from streamid.circuit.modes import shapes
from streamid.estimation.fitting.assembly import Numbering
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.metering.causes import EXCITED
from streamid.estimation.solver.algebra import as_complex


def seen_parts(fitted: CircuitFit) -> Iterator[Complexes | None]:
    """Each part's `seen`."""
    states, likelihoods = Numbering(fitted.circuit, fitted.metering), fitted.point.likelihoods
    channels, patterns = fitted.metering.channels, as_complex(likelihoods[0].readings.noise)
    of_currents = patterns * np.isin(channels.ravel(), channels[CURRENT])
    of_currents = of_currents[of_currents.any(axis=1)]
    true = np.vstack([own.solved.states(own.denoised) for own in likelihoods])
    noise = np.vstack([own.solved.states(of_currents) * np.sqrt(own.readings.samples) for own in likelihoods])
    of_voltages = patterns * np.sqrt(sum(own.readings.samples for own in likelihoods))
    for k, element in enumerate(fitted.circuit.elements):
        sigma = fitted.point.posterior.prior.sigma[fitted.parameters_of(k)][: 2 * len(element.modes) : 2]
        if isinstance(element, Shunt):
            # A metered node has the same number as its voltage's channel.
            yield _seen(true[:, states.terminals[k][0]], of_voltages[:, states.terminals[k][0]], sigma)
        else:
            own = slice(*states.currents[k : k + 2])
            yield _seen(true[:, own], noise[:, own], sigma)


def _seen(inputs: Complexes, noise: Complexes, sigma: Floats) -> Complexes | None:
    """For a matrix that acts on these [rows, phases], and whose modes have that prior."""
    signal, floor = (rows.T @ rows.conj() for rows in (inputs, noise))
    ratios, ways = eigh(signal, floor + (1e-6 * floor.trace().real + 1e-30) * np.eye(len(floor)))
    if ratios.min() > EXCITED:
        return None
    excited, modes = signal @ ways[:, ratios > EXCITED], len(sigma)
    if not excited.size:
        return np.zeros((modes, modes), dtype=np.complex128)
    outputs = (shapes(len(signal)) @ (excited / np.linalg.norm(excited, axis=0))).reshape(modes, -1)
    hidden = null_space(outputs.T, rcond=1e-9)
    # Of the matrices that give the same outputs, it takes the one that the prior likes best.
    weighted = hidden.conj().T / sigma**2
    return np.asarray(np.eye(modes) - hidden @ np.linalg.solve(weighted @ hidden, weighted))
