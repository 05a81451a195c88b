"""Tests the records of impedances against the data, so that a wrong record is named and spoils nothing.

Each record is tested against a fit to the data alone and against the other records, and the worst is rejected
first. The records that pass are added to the prior. Unless the tolerance of the utility's model is stated,
that tolerance is learned from how far the measured lines differ from their records.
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
from streamid.estimation.solver.scales import SpreadPrior
from streamid.estimation.solver.terms import Terms

USUAL_TOLERANCE = 0.22
"""The relative standard deviation of a length on record, until the data have shown more."""
_ANGLE_OVER_LENGTH = 0.3
"""The tolerance of an impedance's angle in radians, over the relative tolerance of its length."""
_LENGTH_TOLERANCE_PRIOR = SpreadPrior.from_pseudo_observations(
    USUAL_TOLERANCE, count=10, minimum=0.05, maximum=1
)
_ANGLE_TOLERANCE_PRIOR = SpreadPrior.from_pseudo_observations(
    _ANGLE_OVER_LENGTH * USUAL_TOLERANCE, count=4, minimum=0.015, maximum=0.5
)
_JOINT_REJECTION_SHARE = 0.3
"""A record of the utility's model is rejected with the worst record, if it shares this much of its misfit.

The data cannot tell which record is wrong where lines are in series.
"""


class Tolerance(NamedTuple):
    """The standard deviations of an impedance on record.

    That of the length is a share of the record, and that of the angle is in radians.
    """

    length: float
    angle: float

    @classmethod
    def of(cls, config: Config) -> "Tolerance":
        """Return the configured tolerance, or the usual tolerance if none is configured."""
        length = config.records.tolerance or USUAL_TOLERANCE
        return cls(length, _ANGLE_OVER_LENGTH * length)


@dataclass(frozen=True, eq=False)
class VettedRecords:
    """The records of values, sorted into those that the data bear out and those that they contradict."""

    tolerance: Tolerance
    trusted: list[Claim]
    rejected: list[Claim]

    @classmethod
    def untested(cls, parameters: Parameters, config: Config) -> "VettedRecords":
        """Return the records for the first rounds of a fit, before any record can be tested.

        If the utility's model serves as a prior, all of it is trusted, with a tolerance no tighter than
        usual.
        """
        tolerance = Tolerance.of(config)
        wide = Tolerance(*np.maximum(tolerance, Tolerance(1, _ANGLE_OVER_LENGTH) * np.array(USUAL_TOLERANCE)))
        return cls(tolerance, _model_claims(parameters, wide, config), [])

    def terms(self) -> Terms | None:
        """Return the prior that the trusted records make, or None if no record is trusted."""
        return _stacked(self.trusted) if self.trusted else None

    def retested(self, parameters: Parameters, unaided: Posterior, config: Config) -> "VettedRecords":
        """Compare each value on record with `unaided`, the fit to the measurements alone."""
        stated = stated_claims(parameters, unaided.mean, config)
        overruled = {part for claim in stated if claim.gives_value for part in claim.parts}
        overruled.update(*(parameters.proposal.way_between(*ends.pair) for ends in config.prior.absent))

        def claims(tolerance: Tolerance) -> list[Claim]:
            return [
                claim
                for claim in _model_claims(parameters, tolerance, config)
                if overruled.isdisjoint(claim.parts)
            ]

        tolerance = Tolerance.of(config)
        if config.records.tolerance is None and (modelled := claims(tolerance)):
            rejected = set(_contradicted(modelled, unaided))
            plausible = [claim for k, claim in enumerate(modelled) if k not in rejected]
            tolerance = _learned_tolerance(plausible, tolerance, unaided) if plausible else tolerance
        all_claims = [*stated, *claims(tolerance)]
        rejected = set(_contradicted(all_claims, unaided))
        trusted = [claim for k, claim in enumerate(all_claims) if k not in rejected]
        return replace(
            self, tolerance=tolerance, trusted=trusted, rejected=[all_claims[k] for k in sorted(rejected)]
        )


def _stacked(claims: Sequence[Claim]) -> Terms:
    return Terms.stack([claim.terms for claim in claims], claims[0].terms.matrix.shape[1])


def _model_claims(parameters: Parameters, tolerance: Tolerance, config: Config) -> list[Claim]:
    """Return a claim on the length and the angle of each part that the utility's model gives a value for."""

    def claim(part: int, sigma: float) -> Claim:
        columns = parameters.of_part(part).start + np.arange(2)
        weights = np.array([1 / (sigma * tolerance.length), 1 / tolerance.angle])
        matrix = csr_array((weights, columns, np.arange(3)), (2, len(parameters)))
        recorded, buses = parameters.proposal.parts[part], parameters.proposal.buses
        first, second = (buses[bus].name for bus in recorded.element.ends)
        block = weights[:, None] * np.linalg.pinv(recorded.basis[:2, :2])
        side = Side((first, second), block, complex(recorded.mean[0]), complex(recorded.mean[0]))
        return Claim(Terms(matrix, np.zeros(2), np.zeros(2, dtype=np.bool_)), (part,), (side,))

    parts = enumerate(parameters.proposal.parts) if config.records.as_prior else ()
    return [claim(k, part.record_sigma) for k, part in parts if part.record_sigma]


def _learned_tolerance(claims: Sequence[Claim], present: Tolerance, unaided: Posterior) -> Tolerance:
    """Return the tolerance that best explains how far the data put these lines from their records."""
    terms, found = _stacked(claims), []
    for first, prior in enumerate((_LENGTH_TOLERANCE_PRIOR, _ANGLE_TOLERANCE_PRIOR)):
        rows = terms.matrix[first::2] * present[first]
        root = rows @ unaided.root
        variances, basis = np.linalg.eigh(root @ root.T)
        variances = np.maximum(variances, 1e-12)
        found.append(prior.learned(1 / variances, (rows @ unaided.mean) @ basis / variances))
    return Tolerance(*found)


def _contradicted(claims: Sequence[Claim], unaided: Posterior) -> Iterator[int]:
    """Yield the indices of the claims that the data and the other claims contradict, the worst first."""
    if not claims:
        return
    terms = _stacked(claims)
    residual, spread = terms.residual(unaided.mean), terms.matrix @ unaided.root
    precision = np.linalg.inv(np.eye(len(terms)) + spread @ spread.T)
    # Each claim has one row or two. A claim with one row is padded with a row that nothing depends on.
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
        """Return [claims] each claim's χ² against the data and the other remaining claims, over its limit."""
        pull, blocks = (precision @ residual)[rows], precision[rows[..., None], rows[:, None]]
        blocks[~is_left] = np.eye(2)
        return np.asarray(
            np.sum(pull * np.linalg.solve(blocks, pull[..., None])[..., 0], axis=1) / limit * is_left
        )

    def reject(claim: int) -> int:
        """Take the claim out of the precision matrix, and return its index."""
        claim_rows, is_left[claim] = rows[claim, : counts[claim]], False
        precision[:] -= precision[:, claim_rows] @ np.linalg.solve(
            precision[np.ix_(claim_rows, claim_rows)], precision[claim_rows]
        )
        return claim

    while (before := excess()).max() > 1:
        yield reject(int(before.argmax()))
        is_implicated = is_left & (before - excess() > np.maximum(_JOINT_REJECTION_SHARE * before.max(), 1))
        yield from (reject(k) for k in np.flatnonzero(is_implicated).tolist() if claims[k].name is None)
