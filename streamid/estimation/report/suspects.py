"""Ranks the single errors in the records that would explain a section's wrong impedance.

The data give the section's R and X, and those of its zero sequence. Each explanation predicts how these
differ from the records: some lines in a row have another conductor of the records' library, one line has
another length, or all have. Its probability is its prior times the normal likelihood of what it leaves. That
allows for the error of the measurement, for small errors in all the other lines, and for the temperature.

Explanations that the data cannot tell apart make one suspect: all those of one run of a conductor, and the
lengths of all the lines with one conductor. Some probability is kept back for a cause that is not tried.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from streamid.arrays import Complexes, Floats
from streamid.circuit.conductors import Conductor, Span
from streamid.circuit.elements import Line
from streamid.circuit.modes import as_modes
from streamid.config.baseline import Baseline
from streamid.estimate import Suspect
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.solver.algebra import pairs

_OF_CONDUCTOR, _OF_LENGTH, _OF_ALL_LENGTHS, _OF_OTHER_CAUSE = 0.4, 0.4, 0.1, 0.1
"""The prior probabilities of the kinds of explanation."""
_MAX_CONDUCTOR_RATIO = 12
"""A conductor is not tried in place of one with this many times its impedance, as a busbar for a wire."""
_OF_WHOLE_RUN = 0.6
"""The probability that a wrong conductor is wrong along its whole run, and not along a part of it."""
_MAX_CUTS = 16
"""A run is tried in parts between at most so many of its buses."""
_FACTORS = {
    0.3048: "feet had been taken for metres",
    1 / 0.3048: "metres had been taken for feet",
    1.609344: "miles had been taken for kilometres",
    1 / 1.609344: "kilometres had been taken for miles",
    10.0: "a digit had been lost",
    0.1: "a digit had been added",
}
"""The true length over the recorded one, after the usual slips."""
_OF_SLIP, _LOG_LENGTH_SIGMA = 0.2, 1.0
"""The probability that a wrong length is one of those slips, and the spread of the logarithm of any other."""
_SLIP_NAMED_ODDS = 0.3
"""A slip is named if its odds against all other lengths are above this."""
_OF_EACH_LINE, _OF_TEMPERATURE, _OF_MODES = 0.05, 0.03, np.array([0.01, 0.05])
"""The relative errors of right records: of each line's length, of all resistances together, and of the
section's positive and zero sequence."""
_MOST_SUSPECTS, _MIN_PROBABILITY = 5, 0.01
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class _Member(NamedTuple):
    """A line of the section that has a length on record."""

    element: Line
    span: Span
    scale: float
    """The factor from the line's own ohms to those of the section."""


class _Explained(NamedTuple):
    log_weight: float
    names: tuple[str, ...]
    message: str


def suspects(section: FittedSection, baseline: Baseline) -> tuple[Suspect, ...]:
    """Return the likeliest explanations of this section, or none if its lines have no lengths on record."""
    ranking = _Ranking(section, baseline)
    if not ranking.members:
        return ()
    found = sorted(
        [*ranking.conductors(baseline.conductors), *ranking.lengths(), *ranking.all_lengths()], reverse=True
    )
    probabilities = softmax([*(each.log_weight for each in found), ranking.other_cause()]).tolist()
    return tuple(
        Suspect(names=each.names, message=each.message, probability=round(probability, 3))
        for each, probability in zip(found[:_MOST_SUSPECTS], probabilities, strict=False)
        if probability >= _MIN_PROBABILITY
    )


class _Ranking:
    """Works on vectors of R, X, R0 and X0 that are whitened by what a right explanation may leave."""

    def __init__(self, section: FittedSection, baseline: Baseline) -> None:
        self._phases, self._modes = section.path.phases, min(len(section.modes), 2)
        self.members = list(_members(section, baseline))
        recorded = section.modes_on_record[: self._modes]
        lines = [
            self._vector(member, member.span.ohms_with(member.span.conductor)) for member in self.members
        ]
        measured = section.root[: self._modes].reshape(2 * self._modes, -1)
        warming = (
            np.hypot(_OF_TEMPERATURE, section.fitted.swing)
            * pairs(recorded.real.astype(np.complex128)).ravel()
        )
        covariance = measured @ measured.T + np.outer(warming, warming)
        covariance += np.diag(np.repeat(_OF_MODES[: self._modes] * np.abs(recorded), 2) ** 2 + 1e-24)
        covariance += _OF_EACH_LINE**2 * sum(np.outer(line, line) for line in lines)
        self._whitener = solve_triangular(
            np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True
        ).T
        self._lines = np.reshape(lines, (-1, len(covariance))) @ self._whitener
        self._excess = pairs(section.modes[: self._modes] - recorded).ravel() @ self._whitener
        sizes = np.maximum(np.abs(recorded), np.abs(section.modes[: self._modes]))
        self._any_change = np.diag(np.repeat(sizes / 3, 2)) @ self._whitener

    def _vector(self, member: _Member, ohms: Complexes) -> Floats:
        """Return what a line with this impedance adds to the section."""
        if len(ohms) != len(member.element.phases):  # the circuit is that of the positive sequence
            ohms = as_modes(ohms)[:1, None]
        conductors = [member.element.phases.index(phase) for phase in self._phases]
        return pairs(member.scale * as_modes(ohms[np.ix_(conductors, conductors)])[: self._modes]).ravel()

    def _log_likelihood(self, changes: Floats) -> Floats:
        return np.asarray(-np.sum((self._excess - changes) ** 2, axis=-1) / 2)

    def other_cause(self) -> float:
        """Return the logarithm of the weight of an error that may move each value by about a third."""
        covariance = np.eye(len(self._excess)) + self._any_change.T @ self._any_change
        squares = self._excess @ np.linalg.solve(covariance, self._excess)
        return float(np.log(_OF_OTHER_CAUSE) - (squares + np.linalg.slogdet(covariance)[1]) / 2)

    def conductors(self, library: Sequence[Conductor]) -> Iterator[_Explained]:
        """Yield one explanation for each run of lines with one conductor."""
        by_name = groupby(range(len(self.members)), lambda k: self.members[k].span.conductor.name)
        runs = [list(run) for name, run in by_name if name]
        for run in runs:
            first = self.members[run[0]]
            others = [other for other in library if _may_replace(first.span, other)]
            if not others:
                continue
            # A line's impedance is in proportion to its length, which its own impedance stands for.
            shares = np.linalg.norm(self._lines[run], axis=1) / np.linalg.norm(self._lines[run[0]])
            of_first = np.array([self._vector(first, first.span.ohms_with(other)) for other in others])
            steps, along = of_first @ self._whitener - self._lines[run[0]], np.r_[0, np.cumsum(shares)]
            cuts = np.unique(np.linspace(0, len(run), _MAX_CUTS).round().astype(np.int64)).tolist()
            parts = list(combinations(cuts, 2))
            prior = np.full(len(parts), (1 - _OF_WHOLE_RUN) / len(parts))
            prior[parts.index((0, len(run)))] += _OF_WHOLE_RUN
            lengths = np.array([along[stop] - along[start] for start, stop in parts])
            weights = self._log_likelihood(lengths[:, None, None] * steps) + np.log(prior)[:, None]
            part, other = np.unravel_index(weights.argmax(), weights.shape)
            whole, likeliest = [self.members[k] for k in run], slice(*parts[part])
            names = dict.fromkeys(member.element.name for member in (*whole[likeliest], *whole))
            rivals = np.count_nonzero(softmax(logsumexp(weights, axis=0)) > 0.1) - 1
            yield _Explained(
                float(logsumexp(weights) + np.log(_OF_CONDUCTOR / len(runs) / len(others))),
                tuple(names),
                _conductor_message(whole[likeliest], others[other], has_rivals=bool(rivals > 0)),
            )

    def lengths(self) -> Iterator[_Explained]:
        """Yield one explanation for each conductor: that one of its lines has another length."""
        (weights, factors), groups = self._of_lengths(self._lines), defaultdict(list)
        for k in np.argsort(-weights).tolist():
            groups[self.members[k].span.conductor.name].append(k)
        for group in groups.values():
            first = self.members[group[0]]
            names = [
                self.members[k].element.name for k in group if weights[k] > weights[group[0]] - np.log(1000)
            ]
            factor = float(factors[group[0]])
            message = _length_message(
                first.element.name, first.span.length_m, factor, is_alone=len(names) == 1
            )
            alike = (
                f" So may {len(names) - 1} more with the same conductor, which the data cannot tell from it."
            )
            weight = logsumexp(weights[group]) + np.log(_OF_LENGTH / len(weights))
            yield _Explained(float(weight), tuple(names), message + alike * (len(names) > 1))

    def all_lengths(self) -> Iterator[_Explained]:
        """Yield the explanation that all the lines are off by one factor, if there are several."""
        if len(self.members) > 1:
            (weight,), (factor,) = self._of_lengths(self._lines.sum(axis=0, keepdims=True))
            metres = sum(member.span.length_m or np.nan for member in self.members)
            message = _length_message(
                f"All {len(self.members)} lines together", metres if metres > 0 else None, float(factor)
            )
            names = tuple(member.element.name for member in self.members)
            yield _Explained(float(weight + np.log(_OF_ALL_LENGTHS)), names, message)

    def _of_lengths(self, lines: Floats) -> tuple[Floats, Floats]:
        """Return [lines] the log likelihood that each alone has another length, and the factor on it.

        The likelihood is normal in the factor, so Gauss-Hermite quadrature averages the prior over it.
        """
        sizes = np.sum(lines**2, axis=1) + 1e-300
        best, sigma = 1 + lines @ self._excess / sizes, sizes**-0.5
        factors = (best[:, None] + sigma[:, None] * _NODES).clip(1e-9)
        density = _WEIGHTS * np.exp(-((np.log(factors) / _LOG_LENGTH_SIGMA) ** 2) / 2) / factors + 1e-300
        share = (1 - _OF_SLIP) * sigma * density.sum(axis=1) / np.sqrt(2 * np.pi) / _LOG_LENGTH_SIGMA
        of_any = self._log_likelihood((best - 1)[:, None] * lines) + np.log(share)
        slips = np.array(list(_FACTORS))
        of_slips = self._log_likelihood((slips - 1)[:, None, None] * lines) + np.log(_OF_SLIP / len(slips))
        mean = np.sum(density * factors, axis=1) / density.sum(axis=1)
        is_slip = of_slips.max(axis=0) > of_any + np.log(_SLIP_NAMED_ODDS)
        likeliest = np.where(is_slip, slips[of_slips.argmax(axis=0)], mean)
        return logsumexp(np.vstack([of_any, of_slips]), axis=0), likeliest


def _may_replace(span: Span, other: Conductor) -> bool:
    recorded = span.conductor
    if other.name == recorded.name or len(other.ohms) != len(recorded.ohms):
        return False
    ratio = np.linalg.norm(span.ohms_with(other)) / np.linalg.norm(span.ohms_with(recorded))
    return bool(1 / _MAX_CONDUCTOR_RATIO < ratio < _MAX_CONDUCTOR_RATIO)


def _members(section: FittedSection, baseline: Baseline) -> Iterator[_Member]:
    for part, level in zip(section.path.parts, section.levels, strict=True):
        merged = section.fitted.proposal.parts[part].section
        for element in (member.element for member in merged.members) if merged else ():
            if (span := baseline.spans.get(element.name)) and element.kind == "line":
                ohms = as_modes(span.ohms_with(span.conductor))[0]
                yield _Member(element, span, level * abs(element.ohms / ohms))


def _conductor_message(lines: Sequence[_Member], other: Conductor, *, has_rivals: bool) -> str:
    recorded, first, last = lines[0].span.conductor, lines[0].element.name, lines[-1].element.name
    metres = sum(line.span.length_m or 0 for line in lines)
    which = first if len(lines) == 1 else f"The {len(lines)} lines from {first} to {last}"
    message = f"{which}{f' ({metres:.0f} m)' * bool(metres)} may have the conductor {other.name}"
    message += f"{', or one much like it,' * has_rivals} and not {recorded.name}."
    warning = f"The rating may be only {other.amperes:g} A, and not {recorded.amperes:g} A. "
    return warning * (other.amperes < recorded.amperes) + message


def _length_message(subject: str, metres: float | None, factor: float, *, is_alone: bool = True) -> str:
    """Say what length is likely. Among many lines, a usual slip would fit one by chance, and is not named."""
    how = f"{factor * metres:.0f} m long, and not {metres:.0f} m" if metres else f"{factor:.2g} times as long"
    return (
        f"{subject} may be {how}{f', as if {_FACTORS[factor]}' if factor in _FACTORS and is_alone else ''}."
    )
