"""The best values of a circuit and of its meters' errors, with the widths of prior that the data favour."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Line, Shunt
from streamid.circuit.modes import ASYMMETRY
from streamid.estimation.fitting.assembly import tableau_of
from streamid.estimation.fitting.proposal import Proposal
from streamid.estimation.metering.gains import CLASSES, USUAL_CLASS
from streamid.estimation.metering.meters import Metering
from streamid.estimation.priors.elements import ASYMMETRIES, USUAL_ASYMMETRY
from streamid.estimation.solver.algebra import complexes, pairs
from streamid.estimation.solver.gauss_newton import MOST_STEPS, TOLERANCE, Fit
from streamid.estimation.solver.likelihood import Likelihood, Readings
from streamid.estimation.solver.posterior import Point, Posterior, Prior, Stretch, fit, polish
from streamid.estimation.solver.scales import Spreads, learned_spread
from streamid.estimation.solver.tableau import Tableau

_NEARLY_BEST = 1.01
"""A misfit. With one phase, the search has already found the best values."""
_MOST_ROUNDS = 4
_ALIKE = 1.5
"""A spread that is learned within this factor of the one assumed needs no other round."""


class Period(NamedTuple):
    """Readings of one state of the grid."""

    readings: Readings
    service: Floats
    """[branches] Of the network that the search found."""


class Start(NamedTuple):
    """What one fit leaves for the next."""

    layout: object
    parameters: Floats
    spreads: dict[str, float]


class _Group(NamedTuple):
    """Parameters whose prior sigmas share a factor, which is learned."""

    members: Integers
    usual: float
    possible: Spreads


@dataclass(frozen=True)
class CircuitFit:
    proposal: Proposal
    metering: Metering
    spreads: dict[str, float]
    result: Fit[Point]
    has_steps: bool = False
    """Whether its last stretch is of the steps from each of the anchor's samples to the next."""

    @property
    def point(self) -> Point:
        return self.result.point

    @property
    def steps(self) -> Likelihood | None:
        return self.point.likelihoods[-1] if self.has_steps else None

    @cached_property
    def circuit(self) -> Circuit:
        start = self.proposal.circuit
        return start.with_values(complexes(self.point.parameters[: 2 * start.offsets[-1]]))

    def parameters_of(self, part: int) -> slice:
        offsets = self.proposal.circuit.offsets
        return slice(2 * int(offsets[part]), 2 * int(offsets[part + 1]))

    def by_channel(self, by_parameter: Floats) -> Floats:
        """[2, phases, meters, 2] What these values are for each transformer's errors; 0 for an ideal one."""
        values, erring = np.zeros((self.metering.scale.size, 2)), self.metering.erring
        values[erring] = by_parameter.reshape(-1, 2)[self.proposal.circuit.offsets[-1] :][: len(erring)]
        return values.reshape(*self.metering.scale.shape, 2)

    @property
    def classes(self) -> Floats:
        """[2, meters] Of the transformers: as stated, or as learned."""
        learned = [[self.spreads.get(name, 0.0)] for name in ("voltages", "currents")]
        return np.where(self.metering.unsure_class, learned, self.metering.classes)

    @property
    def start(self) -> Start:
        return Start(_layout(self.proposal, self.metering), self.point.parameters, self.spreads)

    def refitted(self, point: Point, tolerance: float = 1.0) -> "CircuitFit":
        """From this point, which has another posterior of the same parameters."""
        result = fit(point, tolerance=tolerance)
        return replace(self, result=replace(result, steps=self.result.steps + result.steps))

    def with_spreads_learned(self) -> "CircuitFit":
        fitted = self
        for _ in range(_MOST_ROUNDS * bool(self.spreads)):
            before, spreads = fitted.spreads, fitted.learned_spreads()
            prior = _prior(self.proposal, self.metering, _groups(self.proposal, self.metering), spreads)
            fitted = replace(fitted, spreads=spreads).refitted(fitted.point.under(prior))
            if are_alike(before, spreads):
                break
        return fitted

    def learned_spreads(self) -> dict[str, float]:
        groups = _groups(self.proposal, self.metering).items()
        return {
            name: learned_spread(self.point, g.members, self.spreads[name], g.possible) for name, g in groups
        }

    def shared_class(self) -> dict[str, float]:
        """One for both kinds of transformer. While shunts may be anywhere, only their errors' sums show."""
        groups = _groups(self.proposal, self.metering)
        if not (names := [name for name in ("voltages", "currents") if name in groups]):
            return {}
        members = np.concatenate([groups[name].members for name in names])
        return dict.fromkeys(names, learned_spread(self.point, members, self.spreads[names[0]], CLASSES))

    def finished(self) -> "CircuitFit":
        """To the last digit, so that the start leaves no trace."""
        fitted = self.refitted(self.point, TOLERANCE)
        # Where no step was needed, the values are the search's, which are as free of it.
        is_as_found = np.array_equal(fitted.circuit.values, self.proposal.circuit.values)
        return fitted if is_as_found else replace(fitted, result=polish(fitted.result))


def fit_circuit(
    proposal: Proposal,
    metering: Metering,
    periods: Sequence[Period],
    last: Start | None = None,
    most_steps: int = MOST_STEPS,
) -> CircuitFit:
    """To within a sigma. The first of the periods is the anchor."""
    last = last if last and last.layout == _layout(proposal, metering) else None
    stretches = [Stretch(tableau(proposal, metering, service), readings) for readings, service in periods]
    spreads, point = starting_point(proposal, metering, stretches, last.spreads if last else {})
    if last and point.misfit > _NEARLY_BEST:
        point = min(point, point.posterior.at(last.parameters), key=lambda start: start.cost)
    return CircuitFit(proposal, metering, spreads, fit(point, tolerance=1.0, most_steps=most_steps))


def tableau(proposal: Proposal, metering: Metering, service: Floats) -> Tableau:
    """`service` is as in a `Period`."""
    whole = tableau_of(proposal.circuit, metering, proposal.service(service))
    hiding = proposal.hiding(whole.coefficients.shape[1] - 1)
    return whole if hiding is None else whole.through(hiding)


def start_of(proposal: Proposal, metering: Metering) -> Floats:
    return pairs(np.r_[proposal.circuit.values, metering.start]).ravel()


def starting_point(
    proposal: Proposal, metering: Metering, stretches: Sequence[Stretch], known: Mapping[str, float]
) -> tuple[dict[str, float], Point]:
    """With the spreads of its prior: as far as they are `known`, and else the usual ones."""
    groups = _groups(proposal, metering)
    spreads = {name: known.get(name, group.usual) for name, group in groups.items()}
    posterior = Posterior(tuple(stretches), _prior(proposal, metering, groups, spreads))
    return spreads, posterior.at(start_of(proposal, metering))


def are_alike(before: Mapping[str, float], after: Mapping[str, float]) -> bool:
    return all(1 / _ALIKE < after[name] / before[name] < _ALIKE for name in before)


def _layout(proposal: Proposal, metering: Metering) -> object:
    elements = [(type(e), e.ends, len(e.values)) for e in proposal.circuit.elements]
    return elements, metering.sharing.shape, metering.unsure_class.tolist()


def _groups(proposal: Proposal, metering: Metering) -> dict[str, _Group]:
    circuit = proposal.circuit

    def asymmetries(kind: type) -> Iterator[int]:
        for first, part in zip(circuit.offsets.tolist(), proposal.parts, strict=False):
            if isinstance(part.element, kind) and not part.is_scaled:
                yield from range(first, first + len(part.element.modes))[ASYMMETRY]

    values = {
        "lines": (list(asymmetries(Line)), USUAL_ASYMMETRY, ASYMMETRIES),
        "shunts": (list(asymmetries(Shunt)), USUAL_ASYMMETRY, ASYMMETRIES),
        "voltages": (list(circuit.offsets[-1] + metering.unsure_errors(VOLTAGE)), USUAL_CLASS, CLASSES),
        "currents": (list(circuit.offsets[-1] + metering.unsure_errors(CURRENT)), USUAL_CLASS, CLASSES),
    }
    return {
        name: _Group((2 * np.array(members)[:, None] + np.arange(2)).ravel(), usual, possible)
        for name, (members, usual, possible) in values.items()
        if members
    }


def _prior(
    proposal: Proposal, metering: Metering, groups: dict[str, _Group], spreads: dict[str, float]
) -> Prior:
    errors = metering.sigma
    mean = np.concatenate([*(part.mean for part in proposal.parts), np.zeros(len(errors), np.complex128)])
    sigma = np.concatenate([*(part.sigma for part in proposal.parts), errors]).ravel()
    for name, group in groups.items():
        sigma[group.members] *= spreads[name]
    return Prior(pairs(mean).ravel(), sigma)
