"""Chooses the buses that have a shunt.

The sum of the currents gives the total shunt very precisely, while only the small drops that it causes
tell its place. Adding shunts one at a time therefore stops in local minima. So every bus gets one,
and they are pruned, added back and moved until nothing helps. The cost is quadratic in the shunts, so
this all happens in one small quadratic model, with the lines profiled out, on the host.
"""

import numpy as np

from streamid.arrays import Floats, Integers, to_host
from streamid.estimation.algebra import apply, complexes, diagonal_blocks, form, invert, invert_blocks
from streamid.estimation.network import Network
from streamid.estimation.posterior import Point

_LEAST_GAIN = 1e-3


def with_all_shunts(network: Network) -> Network:
    admittance = np.zeros(network.buses, dtype=np.complex128)
    admittance[network.ends[network.shunts, 0]] = network.admittance[network.shunts]
    return network.with_shunts(np.arange(network.buses), admittance)


def choose_shunts(point: Point) -> Network:
    """The same lines, with the shunts that are worth their penalty. The present ones play no part."""
    full = point.posterior.at(with_all_shunts(point.network))
    lines = 2 * len(full.network.lines)
    information, slope = full.information, full.slope
    response = information[lines:, :lines] @ invert(information[:lines, :lines])
    reduced = to_host(information[lines:, lines:] - response @ information[:lines, lines:])
    present = full.network.admittance[full.network.shunts].view(np.float64)
    model = _Quadratic(reduced, to_host(slope[lines:] - response @ slope[:lines]) + reduced @ present)

    penalty = point.posterior.prior.penalty
    starts = (model.prune(penalty), [])
    chosen = min((model.refine(start, penalty) for start in starts), key=lambda s: model.cost(s, penalty))
    return point.network.with_shunts(np.array(chosen, dtype=np.int64), complexes(model.solve(chosen)[0]))


class _Quadratic:
    """xᵀ information x − 2 slopeᵀ x, where x holds a pair for each bus and is zero outside a chosen set."""

    def __init__(self, information: Floats, slope: Floats) -> None:
        self._information, self._slope = information, slope

    def solve(self, chosen: list[int]) -> tuple[Floats, Floats]:
        """The best values, and their covariance."""
        at = _entries(chosen)
        covariance = invert(self._information[np.ix_(at, at)])
        return covariance @ self._slope[at], covariance

    def cost(self, chosen: list[int], penalty: float) -> float:
        return penalty * len(chosen) - float(self._slope[_entries(chosen)] @ self.solve(chosen)[0])

    def prune(self, penalty: float) -> list[int]:
        """From all buses, drop the least significant shunt until all that remain are worth keeping."""
        chosen = list(range(len(self._slope) // 2))
        values, covariance = self.solve(chosen)
        while chosen:
            precision = invert_blocks(diagonal_blocks(covariance))
            wald = form(values.reshape(-1, 2), precision, values.reshape(-1, 2))
            weakest = int(wald.argmin())
            if wald[weakest] > penalty:
                break
            own = _entries([weakest])
            rest = np.delete(np.arange(len(values)), own)
            coupling = covariance[np.ix_(rest, own)]
            values = values[rest] - coupling @ precision[weakest] @ values[own]
            covariance = covariance[np.ix_(rest, rest)] - coupling @ precision[weakest] @ coupling.T
            del chosen[weakest]
        return chosen

    def refine(self, chosen: list[int], penalty: float) -> list[int]:
        """Add, drop or move one shunt at a time, for as long as the cost falls."""
        while True:
            fewer = [[bus for bus in chosen if bus != dropped] for dropped in chosen]
            rivals = fewer + [self._plus_best(kept) for kept in (chosen, *fewer)]
            best = min(rivals, key=lambda rival: self.cost(rival, penalty))
            if not self.cost(best, penalty) < self.cost(chosen, penalty) - _LEAST_GAIN:
                return chosen
            chosen = best

    def _plus_best(self, chosen: list[int]) -> list[int]:
        values, covariance = self.solve(chosen)
        cross = self._information[:, _entries(chosen)]
        slope = (self._slope - cross @ values).reshape(-1, 2)
        shape = (len(slope), 2, len(values))
        explained = (cross @ covariance).reshape(shape) @ cross.reshape(shape).mT
        score = np.sum(slope * apply(invert_blocks(diagonal_blocks(self._information) - explained), slope), 1)
        score[chosen] = -1
        return sorted({*chosen, int(score.argmax())})


def _entries(buses: list[int]) -> Integers:
    return (2 * np.array(buses, dtype=np.int64)[:, None] + np.arange(2)).ravel()
