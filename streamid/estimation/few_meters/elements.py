"""The circuit's elements, each with its share of what the data say of its chain."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from msgspec import structs

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Line, Regulator, Switch, Transformer
from streamid.circuit.modes import POSITIVE_MODE, shapes
from streamid.estimate import Element, Standing
from streamid.estimation.few_meters.fit import Fitted
from streamid.estimation.few_meters.prior import covariances
from streamid.estimation.few_meters.sections import Section, of_chain
from streamid.estimation.report.elements import as_listed
from streamid.estimation.solver.algebra import complexes, pairs

_MEASURED = 0.06
"""A sigma, over its impedance, under which an error of a quarter is four sigmas away."""
_OFF_RATIO = 0.015
"""A fixed ratio is as on record, unless the levels are further from it than their sensors could be."""
_NO_DROP = 4
"""Sigmas."""


def on_record(
    fitted: Fitted, circuit: Circuit, sections: Sequence[Section], wrong: Collection[int]
) -> tuple[Element, ...]:
    """`circuit` is the skeleton's as it is now. `wrong` are the chains that a difference speaks of."""
    posterior, prior = fitted.posterior, fitted.posterior.prior
    skeleton, listed = prior.skeleton, dict(_unseen(prior.skeleton.whole, prior.tolerance))
    seen = {k for alike in fitted.weighed for own in alike for k in own.regression.drop.chains}
    in_a_sum = {k for own in sections if own.is_determined() for k in own.chains}
    alone = {own.chains[0] for own in sections if len(own.chains) == 1}
    for k in sorted({*seen, *wrong}):
        chain, now, members = of_chain(posterior, k), circuit.branches[k], skeleton.chains[k].members
        lines = [skeleton.whole.branches[member] for member in members]
        gain = prior.with_chain(k) @ np.linalg.inv(prior.roots[k] @ prior.roots[k].T)
        widened = np.trace(chain.prior_covariance) / np.sum(prior.roots[k] ** 2)
        spreads = (
            widened * covariances(lines, prior.tolerance)
            + gain @ (chain.covariance - chain.prior_covariance) @ gain.mT
        )
        changes = gain @ pairs(chain.modes - skeleton.circuit.elements[k].modes).ravel()
        for member, line, change, covariance in zip(members, lines, changes, spreads, strict=True):
            values = np.r_[line.modes + complexes(change), _ratios(line, now)]
            is_shown = k in seen and (chain.is_determined() or k in in_a_sum)
            if isinstance(line, Switch):
                standing: Standing = (
                    "measured" if k in seen and k in alone and now.kind == "switch" else "partly_measured"
                )
                standing = standing if is_shown or standing == "measured" else "unmeasured"
            else:
                standing = _standing(line, covariance, is_shown)
            element = _listed(
                replace(line, values=values, closed=now.closed), covariance, standing, skeleton.whole
            )
            listed[member] = structs.replace(element, differs=k in wrong)
    return tuple(listed.values())


def _standing(line: Line, covariance: Floats, is_shown: bool) -> Standing:
    entries = _sigmas(line, covariance)[1:]
    is_sharp = entries.max() < _MEASURED * np.abs(line.matrix).max()
    return "unmeasured" if not is_shown else "measured" if is_sharp else "partly_measured"


def _ratios(line: Line, now: Line) -> Complexes:
    if not (isinstance(line, Transformer) and isinstance(now, Transformer)):
        return np.zeros(0, dtype=np.complex128)
    has_moved = isinstance(line, Regulator) or np.abs(now.turns / line.turns - 1).max() > _OFF_RATIO
    return now.turns if has_moved else line.turns


@lru_cache(maxsize=2)
def _unseen(whole: Circuit, tolerance: float | None) -> dict[int, Element]:
    """Every element, as on record."""
    listed = dict.fromkeys(whole.branches)
    for count in (1, 2, 3):
        if alike := {k: line for k, line in whole.branches.items() if len(line.phases) == count}:
            spreads = covariances([*alike.values()], tolerance)
            listed |= {
                k: _listed(alike[k], own, "unmeasured", whole) for k, own in zip(alike, spreads, strict=True)
            }
    return {k: element for k, element in listed.items() if element}


def discovered(circuit: Circuit, sections: Sequence[Section]) -> Iterator[Element]:
    """With no records, each section is one element."""
    for section in sections:
        line = Line(ends=section.ends, phases=section.phases, values=section.modes)
        devices = [own for k in section.chains if isinstance(own := circuit.elements[k], Transformer)]
        standing = _standing(line, section.covariance, section.is_determined())
        if devices:
            places = [devices[0].phases.index(phase) for phase in section.phases]
            turns = np.prod([np.resize(own.turns, len(own.phases))[places] for own in devices], axis=0)
            like = next((own for own in devices if own.kind == "transformer"), devices[0])
            line = replace(like, ends=line.ends, phases=line.phases, values=np.r_[line.modes, turns])
        elif section.is_determined() and section.distance_from(0) < _NO_DROP:
            line, standing = Switch(ends=line.ends, phases=line.phases, values=line.values), "measured"
        yield _listed(line, section.covariance, standing, circuit)


def _sigmas(line: Line, covariance: Floats) -> Floats:
    """[1 + phases², 2] Of its positive sequence, and of each entry of its matrix."""
    modes = len(line.modes)
    weights = np.vstack([np.eye(modes)[POSITIVE_MODE], shapes(len(line.phases)).reshape(modes, -1).T])
    variances = [np.sum(weights @ covariance[part::2, part::2] * weights, axis=1) for part in (0, 1)]
    return np.asarray(np.sqrt(np.column_stack(variances).clip(0)))


def _listed(line: Line, covariance: Floats, standing: Standing, circuit: Circuit) -> Element:
    element = as_listed(line, _sigmas(line, covariance), standing, circuit.buses, (), 0.0)
    return structs.replace(element, name=line.name or None)
