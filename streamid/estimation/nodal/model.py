"""What every method gives for one sequence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Floats, to_host
from streamid.estimation.nodal.epochs import in_service
from streamid.estimation.nodal.fit import Fit, Stop
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.solver.algebra import diagonal_blocks, form, invert, invert_blocks, pairs


@dataclass(frozen=True)
class Model:
    point: Point
    """The network, under the noise as it is, whatever the method took it to be."""
    information: Floats | None
    """[2 branches, 2 branches] None for a method that has no likelihood."""
    covariance: Floats
    """[branches, 2, 2]"""
    stop: Stop
    steps: int
    objective: float
    service: Floats | None = None
    """Of the point's branches, if it spans several states of the grid. The rest is of the present one."""

    @classmethod
    def of(cls, result: Fit, service: Floats | None = None) -> "Model":
        point, terms = result.point, result.point.posterior.prior.terms
        if terms and terms.laplace.any():
            point = point.posterior.with_terms(terms.as_gaussian()).at(point.network)
        information, covariance = to_host(point.information), point.branch_covariance
        if service is not None:
            matrix = np.kron(in_service(point.network, service)[1], np.eye(2))
            whole = matrix @ to_host(point.covariance) @ matrix.T
            information, covariance = invert(whole), diagonal_blocks(whole)
        return cls(point, information, covariance, result.stop, result.steps, result.point.cost, service)

    @cached_property
    def network(self) -> Network:
        return self.point.network if self.service is None else in_service(self.point.network, self.service)[0]

    @property
    def wald(self) -> Floats:
        """[branches] As in `Point`."""
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.covariance), admittance)
