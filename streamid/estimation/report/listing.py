"""Writes one element of a circuit as the estimate lists it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.circuit import Bus
from streamid.circuit.elements import Line, Transformer, as_on_record
from streamid.circuit.modes import POSITIVE_MODE, shapes
from streamid.estimate import OPEN_DELTAS, Element, Matrix, Standing, Windings
from streamid.estimation.fit.sections import impedance_with_sigmas

_WINDINGS: dict[tuple[bool, bool], Windings] = {
    (True, True): "wye-wye",
    (False, True): "delta-wye",
    (True, False): "wye-delta",
    (False, False): "delta-delta",
}


def matrix_sigma(root: Floats, element: Line) -> Floats:
    """Return [1 + phases², 2] the standard deviations of R and X.

    The first row is for the self minus the mutual impedance, and the other rows for the matrix's entries.
    """
    mixing = _mixing(len(element.phases))
    mixed = mixing @ root[: mixing.shape[1]].reshape(mixing.shape[1], -1)
    return np.asarray(np.sqrt(np.square(mixed).reshape(len(mixing), 2, -1).sum(axis=2)))


@cache
def _mixing(phases: int) -> Floats:
    modes = len(shapes(phases))
    return np.vstack([np.eye(modes)[POSITIVE_MODE], shapes(phases).reshape(modes, -1).T])


def as_listed(
    element: Line,
    sigma: Floats,
    standing: Standing,
    buses: Sequence[Bus],
    labels: Sequence[int],
    swing: float,
) -> Element:
    """Return the element in the form that the estimate lists.

    `sigma` [1 + phases², 2] holds the standard deviations of the positive sequence, and then of each entry of
    the matrix.
    """
    if element.kind == "switch" and standing != "measured" and not as_on_record(element.ohms):
        element = replace(element, values=0 * element.values)
    count = len(element.phases)
    order = label_order(labels, count)
    ohms, sigmas = element.matrix[order][:, order], sigma[1:].reshape(count, count, 2)[order][:, order]
    impedance, has_ratio = impedance_with_sigmas(element.ohms, sigma[0], swing), element.has_ratio
    return Element(
        kind=element.kind,
        from_bus=buses[element.ends[0]].name,
        to_bus=buses[element.ends[1]].name,
        phases=element.phases,
        standing=standing,
        r_ohm=impedance.r_ohm,
        x_ohm=impedance.x_ohm,
        r_sigma=impedance.r_sigma,
        x_sigma=impedance.x_sigma,
        r_matrix_ohm=as_rows(ohms.real),
        x_matrix_ohm=as_rows(ohms.imag),
        r_matrix_sigma=as_rows(np.hypot(sigmas[..., 0], swing * ohms.real)),
        x_matrix_sigma=as_rows(sigmas[..., 1]),
        ratio=tuple(np.abs(element.ratios[order]).tolist()) if has_ratio else None,
        shift=float(np.angle(element.ratios.sum())) if has_ratio else None,
        winding=_winding(element, order),
        in_service=element.closed,
        name=element.name or None,
    )


def label_order(labels: Sequence[int], phases: int) -> list[int]:
    """Return the indices of the meters' phases a, b and c among the circuit's phases."""
    return [labels.index(phase) for phase in range(phases)] if len(labels) == phases else list(range(phases))


def _winding(element: Line, order: Sequence[int]) -> Windings | None:
    if not isinstance(element, Transformer) or len(element.phases) < 3:
        return None
    if (common := element.winding.common) is not None:
        return OPEN_DELTAS[order.index(common)]
    # An idle delta-delta is fitted with an earth, which nothing would flow through.
    is_idle = element.winding.grounded == (False, True) and element.winding.hours % 2 == 0
    return "delta-delta" if is_idle else _WINDINGS[element.winding.grounded]


def as_rows(matrix: Floats) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))
