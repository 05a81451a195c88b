"""Amends a proposal with what its proposer could not find, because it saw only the positive sequence."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid.arrays import to_host
from streamid.averaging.samples import CURRENT
from streamid.circuit.elements import THREE_PHASES, Shunt, Transformer
from streamid.circuit.modes import ZERO_MODE, transposed
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.sections import FittedSection, SeriesPath
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.directions import reversals
from streamid.estimation.propose.parts import shunt_part
from streamid.estimation.propose.proposal import Proposal

_REVERSED_SIGMAS, _REVERSED_SHARE = 2, 0.3
"""How far below zero an impedance must be, in its root mean square errors and as a share of its record."""
_WINDINGS = (True, True), (False, True), (False, False)
_MAX_UNEXPLAINED_SHARE = 0.5
"""An earthing transformer is fitted only if it leaves less than this share of the zero-sequence current."""


def amendments(fit: Fit, *, is_contradicted: bool) -> Iterator[Proposal]:
    """Yield proposals that may mend this fit: with another winding, an earthing transformer, or drift."""
    proposal = fit.proposal
    if not proposal.provenance.saw_one_sequence:
        return
    if is_contradicted and proposal.metering.factors.shape[1] == 3:
        yield from _with_other_windings(proposal)
        yield from _with_earthing_transformer(fit)
    if fit.starts_near and proposal.metering.factors.shape[1] == 3:
        yield replace(proposal, is_white=False)


def with_reversed_powers(fit: Fit) -> Proposal | None:
    """Return the proposal with some meters without angles turned round, if the fit shows any to be reversed.

    The element that feeds such a meter then has about the negative of its impedance. This finds the signs
    that were too faint to show before the fit.
    """
    proposal, metering = fit.proposal, fit.proposal.metering
    meters = [meter for meter in metering.meters if meter.labels and meter.reads == "injection"]
    if not meters or fit.is_sketch or fit.config.records.is_drawn:
        return None
    model, counts = fit.circuits()[1], Counter(meter.bus for meter in {m.pmu: m for m in meters}.values())
    factors, signs = metering.factors.copy(), np.ones_like(metering.factors[CURRENT].T.real)
    for meter in (
        meter for meter in meters if counts[meter.bus] == len(model.circuit.neighbours[meter.bus]) == 1
    ):
        (step,) = model.circuit.neighbours[meter.bus]
        section = FittedSection(model, SeriesPath((step.far, step.near), [step.element], meter.phases))
        if size := abs(section.on_record):
            along = (section.ohms / section.on_record).real * size
            if -along > max(_REVERSED_SIGMAS * section.sigma(), _REVERSED_SHARE * size):
                signs[meter.pmu] = -1
    if not (signs < 0).any():
        return None
    factors[CURRENT] *= signs.T
    notes = reversals(signs, [THREE_PHASES[: signs.shape[1]]] * len(signs), fit.config)
    provenance = replace(proposal.provenance, findings=(*proposal.provenance.findings, *notes))
    return replace(proposal, metering=replace(metering, factors=factors), provenance=provenance)


def _with_other_windings(proposal: Proposal) -> Iterator[Proposal]:
    """Yield the proposal with each other possible connection of one transformer at a time.

    The phase shift tells only whether a transformer's two sides are connected alike.
    """
    for k, part in enumerate(proposal.parts):
        if isinstance(old := part.element, Transformer):
            for grounded in _WINDINGS[old.winding.hours % 2 :]:
                if grounded != old.winding.grounded:
                    new = replace(old, winding=old.winding._replace(grounded=grounded))
                    yield proposal.with_part(k, replace(part, element=new))


def _with_earthing_transformer(fit: Fit) -> Iterator[Proposal]:
    """Yield the proposal with an earthing transformer, if that explains enough zero-sequence current.

    The transformer is put at the bus whose zero-sequence voltage best explains the sum of the currents.
    """
    proposal, count = fit.proposal, len(fit.proposal.metering.meters)
    if proposal.circuit.has_ratios:
        return
    rows = to_host(fit.anchor.bands[Scale.FAST].drivers)[:, : len(proposal.metering)]
    voltage, current = rows.reshape(len(rows), 2, count, 3).mean(axis=3).swapaxes(0, 1)
    earthed = [part.element.ends[0] for part in proposal.parts if part.is_earthing]
    total = current.sum(axis=1)
    options = [[*earthed, bus] for bus in range(count) if bus not in earthed]
    fits = [(buses, np.linalg.lstsq(voltage[:, buses], total)[0]) for buses in options]
    buses, siemens = min(fits, key=lambda option: np.linalg.norm(total - voltage[:, option[0]] @ option[1]))
    if np.linalg.norm(total - voltage[:, buses] @ siemens) < _MAX_UNEXPLAINED_SHARE * np.linalg.norm(total):
        values, sigma = transposed(0, siemens[-1], 3), np.full((6, 2), 1e-9 * abs(siemens[-1]))
        sigma[ZERO_MODE] = abs(siemens[-1])
        shunt = Shunt(ends=(buses[-1],), phases=THREE_PHASES, values=values)
        yield proposal.with_part(len(proposal.parts), shunt_part(shunt, values, sigma))
