"""What each of the paper's methods gives for one sequence."""

from dataclasses import dataclass

from streamid.arrays import Floats, to_host
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point
from streamid.estimation.solver.algebra import form, invert_blocks, pairs
from streamid.estimation.solver.gauss_newton import Fit, Stop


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

    @classmethod
    def of(cls, result: Fit[Point]) -> "Model":
        point, terms = result.point, result.point.posterior.prior.terms
        if terms and terms.laplace.any():
            point = point.posterior.with_terms(terms.as_gaussian()).at(point.network)
        information = to_host(point.information)
        return cls(point, information, point.branch_covariance, result.stop, result.steps, result.point.cost)

    @property
    def network(self) -> Network:
        return self.point.network

    @property
    def wald(self) -> Floats:
        """[branches] As in `Point`."""
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.covariance), admittance)
