"""Holds the records of impedances against the data, so that a wrong one is named and spoils nothing.

Each record is tested against a fit to the data alone and against the other records, the worst first. Those
that stand are added to the prior. Unless the tolerance of the utility's model is stated, it is learned from
how wrong the measured lines have proved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri

from streamid.arrays import Floats
from streamid.config.schema import Config
from streamid.estimation.check.significance import FALSE_ALARM_OF_A_CHOICE
from streamid.estimation.fit.facts import Claim, Side, stated_claims
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.posterior import Posterior
from streamid.estimation.solver.scales import Spreads
from streamid.estimation.solver.terms import Terms

USUAL_TOLERANCE = 0.22
"""The relative standard deviation of a length on record, until the data have shown more."""
_ANGLE_OVER_LENGTH = 0.3
_LENGTHS = Spreads.as_if_seen(USUAL_TOLERANCE, times=10, least=0.05, most=1)
_ANGLES = Spreads.as_if_seen(_ANGLE_OVER_LENGTH * USUAL_TOLERANCE, times=4, least=0.015, most=0.5)
_AS_GUILTY = 0.3
"""Records of lines in a row are rejected together, if each could account for this share of the
worst's misfit."""


class Tolerance(NamedTuple):
    """The standard deviations of an impedance on record: of its size as a share, and of its
    angle in radians."""

    length: float
    angle: float

    @classmethod
    def of(cls, config: Config) -> "Tolerance":
        length = config.records.tolerance or USUAL_TOLERANCE
        return cls(length, _ANGLE_OVER_LENGTH * length)


@dataclass(frozen=True, eq=False)
class Vetted:
    tolerance: Tolerance
    trusted: list[Claim]
    rejected: list[Claim]

    @classmethod
    def untested(cls, parameters: Parameters, config: Config) -> "Vetted":
        """For the first rounds, the utility's model counts with a tolerance that is at least
        the usual one."""
        tolerance = Tolerance.of(config)
        wide = Tolerance(*np.maximum(tolerance, Tolerance(1, _ANGLE_OVER_LENGTH) * np.array(USUAL_TOLERANCE)))
        return cls(tolerance, _of_the_model(parameters, wide, config), [])

    def terms(self) -> Terms | None:
        return _stacked(self.trusted) if self.trusted else None

    def again(self, parameters: Parameters, unaided: Posterior, config: Config) -> "Vetted":
        """Vet all records against this fit to the data alone."""
        stated = stated_claims(parameters, unaided.mean, config)
        overruled = {part for claim in stated if claim.gives_value for part in claim.parts}
        overruled.update(*(parameters.proposal.way_between(*ends.pair) for ends in config.prior.absent))

        def claims(tolerance: Tolerance) -> list[Claim]:
            return [
                own for own in _of_the_model(parameters, tolerance, config) if overruled.isdisjoint(own.parts)
            ]

        tolerance = Tolerance.of(config)
        if config.records.tolerance is None and (modelled := claims(tolerance)):
            rejected = set(_contradicted(modelled, unaided))
            plausible = [own for k, own in enumerate(modelled) if k not in rejected]
            tolerance = _learned_tolerance(plausible, tolerance, unaided) if plausible else tolerance
        every = [*stated, *claims(tolerance)]
        rejected = set(_contradicted(every, unaided))
        trusted = [own for k, own in enumerate(every) if k not in rejected]
        return replace(
            self, tolerance=tolerance, trusted=trusted, rejected=[every[k] for k in sorted(rejected)]
        )


def _stacked(claims: Sequence[Claim]) -> Terms:
    return Terms.stack([claim.terms for claim in claims], claims[0].terms.matrix.shape[1])


def _of_the_model(parameters: Parameters, tolerance: Tolerance, config: Config) -> list[Claim]:
    def claim(part: int, sigma: float) -> Claim:
        columns = parameters.of_part(part).start + np.arange(2)
        weights = np.array([1 / (sigma * tolerance.length), 1 / tolerance.angle])
        matrix = csr_array((weights, columns, np.arange(3)), (2, len(parameters)))
        own, buses = parameters.proposal.parts[part], parameters.proposal.buses
        first, second = (buses[bus].name for bus in own.element.ends)
        block = weights[:, None] * np.linalg.pinv(own.basis[:2, :2])
        side = Side((first, second), block, complex(own.mean[0]), complex(own.mean[0]))
        return Claim(Terms(matrix, np.zeros(2), np.zeros(2, dtype=np.bool_)), (part,), (side,))

    parts = enumerate(parameters.proposal.parts) if config.records.as_prior else ()
    return [claim(k, part.record_sigma) for k, part in parts if part.record_sigma]


def _learned_tolerance(claims: Sequence[Claim], present: Tolerance, unaided: Posterior) -> Tolerance:
    terms, found = _stacked(claims), []
    for first, spreads in enumerate((_LENGTHS, _ANGLES)):
        rows = terms.matrix[first::2] * present[first]
        root = rows @ unaided.root
        variances, basis = np.linalg.eigh(root @ root.T)
        variances = np.maximum(variances, 1e-12)
        found.append(spreads.learned(1 / variances, (rows @ unaided.mean) @ basis / variances))
    return Tolerance(*found)


def _contradicted(claims: Sequence[Claim], unaided: Posterior) -> Iterator[int]:
    """Yield the claims that the data and the other claims contradict, the worst first."""
    if not claims:
        return
    terms = _stacked(claims)
    residual, spread = terms.residual(unaided.mean), terms.matrix @ unaided.root
    precision = np.linalg.inv(np.eye(len(terms)) + spread @ spread.T)
    # Each claim has one row or two. The second row of a claim with one is a row that nothing depends on.
    counts = np.array([len(claim.terms) for claim in claims])
    first = np.cumsum(counts) - counts
    rows = np.column_stack([first, np.where(counts > 1, first + 1, len(terms))])
    precision, residual = np.pad(precision, (0, 1)), np.r_[residual, 0]
    precision[-1, -1], limit, is_left = (
        1,
        chdtri(counts, FALSE_ALARM_OF_A_CHOICE),
        np.ones(len(claims), dtype=np.bool_),
    )

    def excess() -> Floats:
        pull, blocks = (precision @ residual)[rows], precision[rows[..., None], rows[:, None]]
        blocks[~is_left] = np.eye(2)
        return np.asarray(
            np.sum(pull * np.linalg.solve(blocks, pull[..., None])[..., 0], axis=1) / limit * is_left
        )

    def reject(claim: int) -> int:
        own, is_left[claim] = rows[claim, : counts[claim]], False
        precision[:] -= precision[:, own] @ np.linalg.solve(precision[np.ix_(own, own)], precision[own])
        return claim

    while (before := excess()).max() > 1:
        yield reject(int(before.argmax()))
        is_as_guilty = is_left & (before - excess() > np.maximum(_AS_GUILTY * before.max(), 1))
        yield from (reject(k) for k in np.flatnonzero(is_as_guilty).tolist() if claims[k].name is None)
