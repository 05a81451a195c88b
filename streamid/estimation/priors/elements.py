"""What is believed of an element before the data, and without any record of its value.

An impedance's prior is far too wide to move one that carries current. It keeps an idle one finite.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.elements import Line, Shunt, Transformer
from streamid.circuit.modes import ASYMMETRY, POSITIVE_MODE, transposed
from streamid.circuit.sections import Section
from streamid.estimation.fitting.proposal import Part
from streamid.estimation.solver.scales import Spreads

USUAL_ASYMMETRY = 0.1
ASYMMETRIES = Spreads.usually(USUAL_ASYMMETRY, least=1e-6, most=1, otherwise=0.3)
"""How far from transposed a feeder's lines may be. It is learned, since cables are and overhead lines not."""
_WIDTH = 1.5, 3.0
"""Of the positive and of the zero sequence, over the size of the first."""
_RATIO_SIGMA = 0.05, 0.01
"""Of a ratio, which taps move, and of its shift in radians."""
_ZERO_OVER_POSITIVE = 0.7
"""Of charging: 1 in a cable, and about half of that in an overhead line."""


def branch_part(
    element: Line, ohms: float, branch: int | None = None, section: Section | None = None
) -> Part:
    """`ohms` is the size that its impedance may have, if that is more than it starts from."""
    mean, sigma = element.values.copy(), np.full((len(element.values), 2), max(abs(element.ohms), ohms))
    modes = len(element.modes)
    mean[:modes][ASYMMETRY] = 0
    sigma[: min(modes, 2)] *= np.array(_WIDTH)[:modes, None]
    if isinstance(element, Transformer):
        sigma[modes:] = np.outer(np.abs(element.turns), _RATIO_SIGMA)
    return Part(element, mean, sigma, branch, section)


def shunt_part(shunt: Shunt, mean: complex, sigma: Floats, most: float, branch: int | None = None) -> Part:
    """`mean` and `sigma` [2] are of the positive sequence. The other modes are no larger than `most`.

    A stiff source has no voltage in those, so a free shunt could be tuned to its noise.
    """
    phases, siemens = len(shunt.phases), shunt.values[POSITIVE_MODE]
    values = transposed(siemens, _ZERO_OVER_POSITIVE * siemens, phases)
    sigmas = np.full((len(values), 2), np.hypot(abs(siemens), min(sigma.max(), most)))
    sigmas[POSITIVE_MODE] = sigma
    return Part(replace(shunt, values=values), np.r_[mean, values[1:]], sigmas, branch)
