"""Changes to a circuit that only the zero sequence can show, and so no search of the positive one."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from streamid.circuit.elements import THREE_PHASES, Shunt, Transformer
from streamid.circuit.modes import ZERO_MODE, transposed
from streamid.estimation.diagnosis.residuals import exceeds
from streamid.estimation.fitting.fit import CircuitFit
from streamid.estimation.fitting.proposal import Part, Proposal
from streamid.estimation.solver.budget import is_spent

_MOST_AMENDMENTS = 8
_WINDINGS = (True, True), (False, True), (False, False)
_EXPLAINED = 0.5
"""Of the current that the zero sequence loses, by an earthing transformer that is worth a fit."""


def amended(proposal: Proposal, fit: Callable[[Proposal], CircuitFit]) -> CircuitFit:
    """A real amendment gains a multiple of the number of samples, while noise offers its root."""
    fitted = fit(proposal)
    for _ in range(_MOST_AMENDMENTS * (fitted.metering.scale.shape[1] == 3)):
        anchor = fitted.point.likelihoods[0]
        if not exceeds(anchor.value, anchor.equations) or is_spent():
            break
        going_on = replace(proposal, parts=tuple(_at_fitted_values(proposal, fitted)))
        trials = ((other, fit(other)) for other in (*_rewound(going_on), *_earthed(going_on, fitted)))
        bar = fitted.point.cost - anchor.readings.samples
        if not (better := next((trial for trial in trials if trial[1].point.cost < bar), None)):
            break
        proposal, fitted = better
    return fitted


def _at_fitted_values(proposal: Proposal, fitted: CircuitFit) -> Iterator[Part]:
    """Only the positive sequence, since the rest may have gone far to make up for the fault."""
    for part, element in zip(proposal.parts, fitted.circuit.elements, strict=True):
        yield replace(
            part, element=replace(element, values=np.r_[element.values[0], part.element.values[1:]])
        )


def _rewound(proposal: Proposal) -> Iterator[Proposal]:
    """With one transformer connected otherwise. The shift tells only whether its two sides are alike."""
    for k, part in enumerate(proposal.parts):
        if isinstance(old := part.element, Transformer):
            for grounded in _WINDINGS[old.winding.hours % 2 :]:
                if grounded != old.winding.grounded:
                    new = replace(old, winding=old.winding._replace(grounded=grounded))
                    yield proposal.with_part(k, replace(part, element=new))


def _earthed(proposal: Proposal, fitted: CircuitFit) -> Iterator[Proposal]:
    """With an earthing transformer at the bus whose voltage best explains the sum of the currents."""
    if proposal.circuit.has_ratios:
        return
    scale, rows = fitted.metering.scale, fitted.point.likelihoods[0].readings.channels
    voltage, current = (rows[1:].reshape(-1, *scale.shape) / scale).mean(axis=2).swapaxes(0, 1)
    earthed = [part.element.ends[0] for part in proposal.parts if part.is_earthing]
    total, options = (
        current.sum(axis=1),
        [[*earthed, bus] for bus in range(scale.shape[2]) if bus not in earthed],
    )
    fits = [(buses, np.linalg.lstsq(voltage[:, buses], total)[0]) for buses in options]
    buses, siemens = min(fits, key=lambda own: np.linalg.norm(total - voltage[:, own[0]] @ own[1]))
    if np.linalg.norm(total - voltage[:, buses] @ siemens) < _EXPLAINED * np.linalg.norm(total):
        values, sigma = transposed(0, siemens[-1], 3), np.full((6, 2), 1e-9 * abs(siemens[-1]))
        sigma[ZERO_MODE] = abs(siemens[-1])
        shunt = Shunt(ends=(buses[-1],), phases=THREE_PHASES, values=values)
        yield proposal.with_part(len(proposal.parts), Part(shunt, values, sigma))
