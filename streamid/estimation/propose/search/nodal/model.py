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
    """The network with its cost under the actual noise, whatever noise the method assumed."""
    information: Floats | None
    """[2 branches, 2 branches] The admittances' information, or None if the method has no likelihood."""
    covariance: Floats
    """[branches, 2, 2] The covariance of each branch's conductance and susceptance."""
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
        """[branches] The square of each admittance's distance from zero, in standard deviations."""
        admittance = pairs(self.network.admittance)
        return form(admittance, invert_blocks(self.covariance), admittance)
