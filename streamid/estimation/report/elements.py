"""The estimate's list of elements: those that have been fitted, and the rest of those on record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.circuit import Bus
from streamid.circuit.elements import Line, Regulator, Switch, Transformer, as_on_record
from streamid.circuit.modes import POSITIVE_MODE, ZERO_MODE, shapes
from streamid.circuit.sections import MAIN_SHARE, Section
from streamid.config.schema import Config
from streamid.estimate import OPEN_DELTAS, Element, Matrix, Standing, Windings
from streamid.estimation.fitting.equivalent import Model, with_sigmas
from streamid.estimation.priors.facts import tolerated
from streamid.estimation.priors.recorded import Placed, pair_of

_MEASURED, _UNMEASURED = 0.06, 0.4
"""Sigmas, over the impedance. Under the first, an error of a quarter is four sigmas away."""
_SPUR = 0.25
"""Of a meter's path, that may be missing. The lines that meet there are then known only in their sums."""
_UNSEEN = 0.5
"""Of the prior's sigma."""
_WINDINGS: dict[tuple[bool, bool], Windings] = {
    (True, True): "wye-wye",
    (False, True): "delta-wye",
    (True, False): "wye-delta",
    (False, False): "delta-delta",
}


def elements(
    model: Model,
    unaided: Model,
    records: Placed | None,
    spurs: Floats,
    labels: Sequence[int],
    swing: float,
    config: Config,
) -> tuple[Element, ...]:
    """`labels` are the meters' phases in the circuit's order."""
    fitted, tolerance = model.fitted, config.records.tolerance
    buses = records.circuit.buses if records else fitted.circuit.buses
    listed, accounted = [], set()

    def add(element: Line, sigma: Floats, standing: Standing, swing: float = swing) -> None:
        listed.append(as_listed(element, sigma, standing, buses, labels, swing))

    source = int(fitted.metering.sources[0])
    order = [step.element for step in model.circuit.walk([source])]
    for part in dict.fromkeys([*order, *model.between.values()]):
        element, section = model.as_seen(part), fitted.proposal.parts[part].section
        sigma, standing = _matrix_sigma(model.root_of(part), element), _standing(unaided, part)
        if standing == "measured" and not section and spurs[list(element.ends)].max() > _SPUR:
            standing = "partly_measured"
        if not (section and _can_be_shared_out(section, element)):
            add(element, sigma, standing)
            continue
        for member in section.members:
            doubt = section.doubt_of_share(member, element.ohms, tolerance)
            own = np.hypot(abs(member.slope) * sigma, doubt)
            add(section.corrected(member, element), own, _standing_of_member(standing, member.share))
            accounted.add(_key(member.element))

    for element in records.circuit.branches.values() if records else ():
        if _key(element) not in accounted:
            sigma = np.array([tolerated(ohms, tolerance) for ohms in (element.ohms, *element.matrix.ravel())])
            is_open = _is_seen_open(element, model, records)
            add(replace(element, closed=element.closed and not is_open), sigma, "unmeasured", 0.0)
    return tuple(listed)


def _key(element: Line) -> object:
    return pair_of(element), element.phases, element.closed


def _is_seen_open(element: Line, model: Model, records: Placed | None) -> bool:
    pair = pair_of(element)
    return bool(records and pair in records.sections and pair not in model.between)


def _can_be_shared_out(section: Section, element: Line) -> bool:
    """Not if the data show a transformer in a row of lines."""
    return (
        len(section.members) == 1
        or isinstance(section.element, Transformer)
        or not isinstance(element, Transformer)
    )


def _matrix_sigma(root: Floats, element: Line) -> Floats:
    """[1 + phases², 2] Of R and X: self less mutual, and then each entry of the matrix."""
    mixing = _mixing(len(element.phases))
    mixed = mixing @ root[: mixing.shape[1]].reshape(mixing.shape[1], -1)
    return np.asarray(np.sqrt(np.square(mixed).reshape(len(mixing), 2, -1).sum(axis=2)))


@cache
def _mixing(phases: int) -> Floats:
    modes = len(shapes(phases))
    return np.vstack([np.eye(modes)[POSITIVE_MODE], shapes(phases).reshape(modes, -1).T])


def _standing(unaided: Model, part: int) -> Standing:
    element, sigma = unaided.as_seen(part), unaided.sigma(part).max(axis=1)
    is_seen = sigma < _UNSEEN * unaided.widening * unaided.fitted.proposal.parts[part].sigma.max(axis=1)
    if isinstance(element, Switch):
        return "measured" if is_seen[POSITIVE_MODE] else "unmeasured"
    if isinstance(element, Regulator):
        # Its impedance may be next to nothing, and it is the ratio that counts.
        has_ratio = is_seen[len(element.modes) :].any()
        return "measured" if is_seen[POSITIVE_MODE] else "partly_measured" if has_ratio else "unmeasured"
    if not is_seen[POSITIVE_MODE] or sigma[POSITIVE_MODE] > _UNMEASURED * abs(element.ohms):
        return "unmeasured"
    is_whole = len(element.phases) == 1 or is_seen[ZERO_MODE]
    return (
        "measured" if is_whole and sigma[POSITIVE_MODE] < _MEASURED * abs(element.ohms) else "partly_measured"
    )


def _standing_of_member(of_section: Standing, share: float) -> Standing:
    if of_section == "unmeasured" or share < (1 - MAIN_SHARE) ** 4:
        return "unmeasured"
    return of_section if share > MAIN_SHARE else "partly_measured"


def as_listed(
    element: Line,
    sigma: Floats,
    standing: Standing,
    buses: Sequence[Bus],
    labels: Sequence[int],
    swing: float,
) -> Element:
    """`sigma` [1 + phases², 2] is of its positive sequence, and then of each entry of its matrix."""
    if isinstance(element, Switch) and standing != "measured" and not as_on_record(element.ohms):
        element = replace(element, values=0 * element.values)
    count = len(element.phases)
    order = label_order(labels, count)
    ohms, sigmas = element.matrix[order][:, order], sigma[1:].reshape(count, count, 2)[order][:, order]
    own, has_ratio = (
        with_sigmas(element.ohms, sigma[0], swing),
        isinstance(element, Transformer),
    )
    return Element(
        kind=element.kind,
        from_bus=buses[element.ends[0]].name,
        to_bus=buses[element.ends[1]].name,
        phases=element.phases,
        standing=standing,
        r_ohm=own.r_ohm,
        x_ohm=own.x_ohm,
        r_sigma=own.r_sigma,
        x_sigma=own.x_sigma,
        r_matrix_ohm=as_rows(ohms.real),
        x_matrix_ohm=as_rows(ohms.imag),
        r_matrix_sigma=as_rows(np.hypot(sigmas[..., 0], swing * ohms.real)),
        x_matrix_sigma=as_rows(sigmas[..., 1]),
        ratio=tuple(np.abs(element.ratios[order]).tolist()) if has_ratio else None,
        shift=float(np.angle(element.ratios.sum())) if has_ratio else None,
        winding=_winding(element, order),
        in_service=element.closed,
    )


def label_order(labels: Sequence[int], phases: int) -> list[int]:
    """Where the meters' phases a, b and c are among the circuit's."""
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
