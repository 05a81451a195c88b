"""Predicts the cost of networks that have one branch more than a given network, without fitting them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from streamid.arrays import Array, Floats, Integers, to_host
from streamid.estimation.propose.search.nodal.directions import Directions
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import apply, block_products, invert_blocks, pairs

_ENTRIES_AT_ONCE = 25_000
"""The directions times the branches of one batch, which are few enough to stay in the cache."""
_MIN_DIRECTIONS_AT_ONCE = 500


def directions_at_once(point: Point) -> int:
    """Return the best number of directions for one extension of this point."""
    return max(_ENTRIES_AT_ONCE // len(point.network), _MIN_DIRECTIONS_AT_ONCE)


@dataclass(frozen=True)
class Extension:
    """The cost along k new directions, each alone, with the present branches refitted.

    A step η along one direction changes the cost by ηᵀ information η − 2 slopeᵀ η.
    """

    point: Point
    slope: Floats
    """[k, 2]"""
    information: Floats
    """[k, 2, 2]"""
    response: Array
    """[k, 2, 2 branches] On the device: how far a step η moves the branches, in units of `Point.root`."""

    @classmethod
    def of(cls, point: Point, new: Directions, epochs: Sequence[int] | None = None) -> "Extension":
        """Return the cost along directions that the network lacks, which act in all epochs or in `epochs`."""
        along = [new if epochs is None or k in epochs else None for k in range(len(point.likelihoods))]
        slope, cross = point.slope_along(along), point.information_between(along, point.branch_directions)
        blocks = (
            epoch.diagonal_information(new)
            for epoch, used in zip(point.likelihoods, along, strict=True)
            if used
        )
        information, count = reduce(add, blocks) / point.dispersion, cross.shape[0] // 2
        if factors := point.calibrating:
            shared = factors.factorised.whitened(point.information_between(along, point.factor_directions))
            slope, cross = slope - shared @ factors.slope, cross - shared @ factors.coupling.T
            information = information - block_products(shared)
        response = point.factorised.whitened(cross)
        return cls(
            point,
            slope=to_host(slope - cross @ point.step).reshape(count, 2),
            information=to_host(information - block_products(response)),
            response=point.device.xp.reshape(response, (count, 2, -1)),
        )

    def in_place_of(self, new: Integers, old: Integers) -> tuple[Floats, Floats]:
        """Return the added slope [k, 2] and the information [k, 2, 2] of directions that replace branches.

        Each of the directions `new` is taken with its branch in `old` held at zero.
        """
        point, xp, put = self.point, self.point.device.xp, self.point.device.put
        root = xp.take(point.root, put((2 * old[:, None] + np.arange(2)).ravel()), axis=0)
        ways = xp.matrix_transpose(xp.reshape(root, (len(old), 2, -1)))
        response = to_host(xp.take(self.response, put(new), axis=0) @ ways)
        held = response @ invert_blocks(point.branch_covariance)[old]
        return apply(held, pairs(point.network.admittance[old])), self.information[new] + held @ response.mT
