"""With no records: a circuit in which the meters could stand as their data show.

The difference between two voltages changes the more, the more line lies between them, so the metered buses are
joined nearest first, from the steadiest outward. A bus forks off above its neighbour if load at the neighbour
lowers the neighbour's voltage against its own. A meter is on the line that leads to those whose currents its
own contains. Only magnitudes and powers are used, so clocks do not matter. The lengths are rough, and the fit
takes them as a wide prior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress, takewhile
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.circuit.circuit import Bus, Circuit
from streamid.circuit.elements import CLOCK_HOUR, ONE_CONDUCTOR, THREE_PHASES, Line, Regulator, Transformer
from streamid.circuit.modes import transposed
from streamid.config.schema import Config, Meter
from streamid.estimate import SAME_LEVEL
from streamid.estimation.few_meters import directions
from streamid.estimation.few_meters.directions import LINE_ANGLE
from streamid.estimation.few_meters.readings import Readings, spread
from streamid.estimation.few_meters.siting import Site, Siting
from streamid.estimation.solver.algebra import as_real

_CLEAR = 5
"""Sigmas."""
_TIED = 0.01
"""Of the distance to a third: two buses nearer to each other than this cannot be ordered by voltage."""
_SHORT = 0.02
"""Of a usual section. It is the start for one in which no drop shows."""
_TAP, _OFF_LEVEL = 0.002, 0.02
"""Per unit: a step, and a lasting difference, that no current explains and so a regulator must."""
_ZERO_OVER_POSITIVE = 2.5


@dataclass(eq=False)
class _Node:
    name: str
    """Empty where it has no meter."""
    level: complex
    """Volts, with the angle of its first phase."""
    meters: list[int] = field(default_factory=list)
    parent: "_Node | None" = None
    length: float = 0.0
    """Of the line from its parent: the drop per unit, for a volt-ampere."""
    is_regulated: bool = False

    def above(self) -> Iterator["_Node"]:
        """Itself first."""
        node: _Node | None = self
        while node:
            yield node
            node = node.parent


class _Slopes(NamedTuple):
    slope: Floats
    sigma: Floats
    residual: Floats

    def exceeds(self, least: float) -> Flags:
        return np.asarray(self.slope > np.maximum(_CLEAR * self.sigma, least))


class Discovered(NamedTuple):
    siting: Siting
    signs: Floats
    """[meters, phases] Those that put the currents right."""
    uppers: dict[str, str]
    """For each metered bus, the next one above it."""


def discover(readings: Readings, config: Config) -> Discovered:
    return _Survey(readings, config).run()


def _is_no_tap(apart: Floats) -> Flags:
    """Among these changes of a difference of voltages, per unit. A regulator may step in every third."""
    return np.asarray(np.abs(apart) <= max(_TAP, 6 * np.quantile(np.abs(apart), 0.6)))


class _Survey:
    def __init__(self, readings: Readings, config: Config) -> None:
        self._readings, self._config = readings, config
        self._conductors = THREE_PHASES if config.feeder.phases == 3 else ONE_CONDUCTOR
        self._is_live, self._swings = readings.volts > 0, directions.swings(readings)
        by_name: dict[str, _Node] = {}
        balanced = np.sum(
            readings.voltage * np.exp(2j * np.pi / 3 * np.arange(len(self._conductors))), axis=2
        )
        self._turns = np.exp(
            1j * np.angle(np.sum(balanced * balanced[:, [readings.heard.argmax()]].conj(), axis=0))
        )
        for k in sorted(np.flatnonzero(readings.heard).tolist(), key=lambda k: -self._is_live[k].sum()):
            name, volts = config.buses[k].site, readings.volts[k].sum() / self._is_live[k].sum()
            by_name.setdefault(name, _Node(name, volts * self._turns[k])).meters.append(k)
        self._metered = by_name
        stated = [by_name[name].meters[0] for name in config.feeder.sources if name in by_name]
        head = stated[0] if stated else directions.steadiest(readings)
        self._evidence = directions.loadlike(readings, head)

        # Where the voltages do not show which way load lies, the power's mean does.
        drawn = np.sign(readings.local_current.real.mean(axis=0).sum(axis=1))
        self._sign = np.where(found := directions.of_meters(self._evidence), found, np.where(drawn, drawn, 1))
        signs = directions.signs(self._evidence, self._sign) * self._sign[:, None]
        self._power = (readings.local_current * signs * readings.volts * LINE_ANGLE).real
        self._load, self._current = readings.steps(self._power), readings.steps(readings.local_current)
        self._size = np.linalg.norm(spread(self._load), axis=1) / np.sqrt(
            np.maximum(self._is_live.sum(axis=1), 1)
        )
        self._root = self._first_of(by_name[config.buses[head].site], np.inf if not stated else 0)
        self._nodes = [self._root]

    def run(self) -> Discovered:
        waiting = [node for node in self._metered.values() if node is not self._root]
        nearest = {node: (self._distance(self._root, node), self._root) for node in waiting}
        while nearest:
            node = min(nearest, key=lambda own: nearest[own][0])
            node = self._first_of(node, nearest[node][0], [*nearest])
            self._attach(node, nearest.pop(node)[1])
            self._nodes.append(node)
            for other, (distance, _) in nearest.items():
                if (own := self._distance(node, other)) < distance:
                    nearest[other] = own, node
        uppers = {node.name: upper.name for node in waiting if (upper := self._upper(node))}
        lengths = [node.length for node in waiting if node.length > 0]
        usual = float(np.quantile(lengths, 0.75)) if lengths else 1e-9
        for node in self._nodes:
            node.length = max(node.length, _SHORT * usual) if node.length >= 0 else usual
        self._root.parent = source = _Node("", self._root.level)
        self._nodes.insert(0, source)
        ways = {k: way for node in self._metered.values() for k, way in self._ways(node, usual).items()}
        siting = self._siting(ways)
        expected = np.zeros(len(self._sign))
        expected[[site.meter for site in siting.sites]] = [
            siting.downstream_sign(site) for site in siting.sites
        ]
        return Discovered(siting, directions.signs(self._evidence, expected), uppers)

    def _distance(self, first: _Node, second: _Node) -> float:
        shared = self._shared(first, second)
        apart = self._swings[:, first.meters[0], shared] - self._swings[:, second.meters[0], shared]
        return float(spread(apart[_is_no_tap(apart)]) ** 2) if shared.any() else np.inf

    def _shared(self, *nodes: _Node) -> Flags:
        return np.asarray(self._is_live[[node.meters[0] for node in nodes]].all(axis=0))

    def _largest(self, node: _Node) -> int:
        """Its meter that reads the most of the current into it."""
        return max(node.meters, key=lambda k: self._size[k])

    def _first_of(self, node: _Node, distance: float, others: Sequence[_Node] | None = None) -> _Node:
        """Of the buses that are tied with this one, the one that the most current reaches."""
        others = [*self._metered.values()] if others is None else others
        if np.isinf(distance):
            distance = min(np.median([self._distance(node, own) for own in others if own is not node]), 1)
        tied = [own for own in others if own is node or self._distance(node, own) < _TIED * distance]
        return max(tied, key=lambda own: self._size[self._largest(own)] * (1.05 if self._arrives(own) else 1))

    def _arrives(self, node: _Node) -> bool:
        return any(self._toward(k) and self._sign[k] < 0 for k in node.meters)

    def _toward(self, meter: int) -> str | None:
        pmu = self._config.buses[meter]
        return pmu.toward if isinstance(pmu, Meter) else None

    def _neighbour(self, node: _Node, nearest: _Node) -> _Node:
        """Of the buses that are tied with the nearest, the one that a meter says it is fed from."""
        least = _TIED * self._distance(node, nearest)
        tied = [
            own
            for own in self._nodes
            if own.name and (own is nearest or self._distance(own, nearest) < least)
        ]

        def rank(own: _Node) -> tuple[bool, float]:
            is_named = own.name in map(self._toward, node.meters) or node.name in map(
                self._toward, own.meters
            )
            leaving = [k for k in own.meters if self._toward(k) and self._sign[k] > 0]
            sizes = [self._size[k] for k in leaving if self._leads_to(k, own, [node])]
            return not is_named, min(sizes, default=np.inf)

        return min(tied, key=rank) if len(tied) > 1 else nearest

    def _regress(
        self, values: Floats, meters: Sequence[int], phases: Flags, given: int | None = None
    ) -> _Slopes:
        """On these meters' loads, with one slope for all phases. Tap steps are left out.

        The currents of the meter `given` may act in any way, so that their coupling is not put on the others.
        """
        y, x = values[:, phases].T.ravel(), self._load[:, meters][..., phases].transpose(2, 0, 1)
        free = as_real(self._current[:, given]) if given is not None else np.zeros((len(values), 0))
        x = np.hstack([x.reshape(-1, len(meters)), np.kron(np.eye(len(x)), free)])
        residual, scale = y, np.linalg.norm(x, axis=0) + 1e-300
        for _ in range(3):
            is_kept = _is_no_tap(residual)
            kept = x[is_kept] / scale
            inverse = np.linalg.inv(kept.T @ kept + 1e-6 * np.eye(len(scale)))
            slope = inverse @ (y[is_kept] @ kept) / scale
            residual = y - x @ slope
        sigma = np.sqrt(2 * np.mean(residual[is_kept] ** 2) * np.diag(inverse)) / scale
        return _Slopes(slope[: len(meters)], sigma[: len(meters)], residual)

    def _drop(self, upper: _Node, lower: _Node, meters: Sequence[int], given: int | None = None) -> _Slopes:
        apart = self._swings[:, upper.meters[0]] - self._swings[:, lower.meters[0]]
        return self._regress(apart, meters, self._shared(upper, lower), given)

    def _attach(self, node: _Node, upper: _Node) -> None:
        """Below that bus, or wherever the drops lead from there."""
        if not self._shared(node, upper).any():
            node.parent, node.length = self._root, -1
            return
        upper = self._neighbour(node, upper)
        nearest = upper
        while not self._is_below(node, upper) and (higher := self._upper(upper)):
            upper = higher
        upper = self._neighbour(node, upper) if upper is not nearest else upper
        other, shared = self._most_shared(upper, node)
        while other and self._is_below(node, other):
            upper = other if self._neighbour(node, other) in upper.above() else self._neighbour(node, other)
            other, shared = self._most_shared(upper, node)

        own, phases = self._largest(node), self._shared(node, upper)
        drop, expected = self._rough_drop(upper, node)
        left = self._drop(upper, node, [self._largest(upper)], given=own).residual
        taps = np.count_nonzero(np.abs(left) > max(2 * _TAP, 15 * spread(left[_is_no_tap(left)])))
        volts = self._readings.volts[[upper.meters[0], node.meters[0]]][:, phases]
        node.is_regulated = taps > 2 or abs(np.log(volts[0] / volts[1]).mean() - expected) > _OFF_LEVEL + abs(
            expected
        )
        node.length = max(drop.slope.clip(0).sum() - shared, 0) + 2 * drop.sigma[0] if self._size[own] else -1
        node.parent = self._fork(upper, other, shared, node) if other else upper

    def _rough_drop(self, upper: _Node, node: _Node) -> tuple[_Slopes, float]:
        """On the load at each of the two, and its usual size per unit."""
        meters = [self._largest(node), self._largest(upper)]
        drop = self._drop(upper, node, meters)
        return drop, float(
            drop.slope @ self._power[:, meters][..., self._shared(node, upper)].mean(axis=(0, 2))
        )

    def _least(self, upper: _Node, node: _Node) -> float:
        """The shortest shared line that can be told. Loads follow their voltage, which mimics one."""
        drop, usual = self._rough_drop(upper, node)
        by_own_load = self._regress(
            self._swings[:, upper.meters[0]], [self._largest(upper)], self._shared(node, upper)
        )
        return float(
            2 * (min(abs(usual), 0.05) + 0.005) * abs(by_own_load.slope[0])
            + _SHORT * drop.slope.clip(0).sum()
        )

    def _is_below(self, node: _Node, other: _Node) -> bool:
        """It is not, if load at the other bus lowers that one's voltage against its own."""
        if not self._shared(node, other).any():
            return False
        drop = self._drop(node, other, [self._largest(other)], given=self._largest(node))
        return not drop.exceeds(self._least(other, node))[0]

    def _most_shared(self, upper: _Node, node: _Node) -> tuple[_Node | None, float]:
        """Of the buses next below that one, the one whose way runs furthest with this one's, and how far."""
        others = [own for own in self._nodes if own.name and self._upper(own) is upper]
        if not others:
            return None, 0
        drop = self._drop(upper, node, [*map(self._largest, others)], given=self._largest(node))
        shared = drop.slope * drop.exceeds(self._least(upper, node))
        return (others[shared.argmax()], shared.max()) if shared.any() else (None, 0)

    def _fork(self, upper: _Node, lower: _Node, distance: float, node: _Node) -> _Node:
        """A new junction for this node, that far from one bus toward another."""
        way = [*takewhile(lambda own: own is not upper, lower.above())]
        while len(way) > 1 and distance > way[-1].length:
            distance -= way.pop().length
        below = way[-1]
        assert below.parent
        length = min(distance, (1 - _SHORT) * below.length) if below.length >= 0 else distance
        is_alike = abs(np.log(node.level / below.level)) < SAME_LEVEL
        fork = _Node("", (below if is_alike else below.parent).level, [], below.parent, length)
        if node.is_regulated and below.is_regulated:
            fork.is_regulated, node.is_regulated, below.is_regulated = True, False, False
        below.parent, below.length = fork, below.length - length if below.length >= 0 else -1
        self._nodes.append(fork)
        return fork

    def _upper(self, node: _Node) -> _Node | None:
        return next((own for own in node.above() if own.name and own is not node), None)

    def _leads_to(self, meter: int, node: _Node, lower: Sequence[_Node]) -> list[_Node]:
        """Those of these buses whose current passes a meter at that one."""
        found = []
        if with_current := [own for own in lower if self._size[self._largest(own)]]:
            shares = self._regress(
                self._load[:, meter], [*map(self._largest, with_current)], self._is_live[meter]
            )
            found = list(compress(with_current, shares.exceeds(0.5)))
        alone = (own for own in lower if own not in with_current and self._shared(node, own).any())
        return found + [
            own for own in alone if self._drop(node, own, node.meters).exceeds(0)[node.meters.index(meter)]
        ]

    def _ways(self, node: _Node, usual: float) -> dict[int, _Node]:
        """For each line meter at a bus, the node at the other end of its line."""
        assert node.parent
        lower = [own for own in self._nodes if own.name and self._upper(own) is node]
        ways, claimed, largest = {}, dict[int, list[_Node]](), max(self._size[node.meters])

        def next_toward(goal: _Node) -> _Node:
            return next((own for own in goal.above() if own.parent is node), node.parent or node)

        for k in (k for k in node.meters if self._toward(k)):
            if goal := self._metered.get(self._toward(k) or ""):
                found = self._leads_to(k, node, lower) if node in goal.above() else []
                claimed[k] = [*dict.fromkeys(map(next_toward, [goal, *found]))]
            elif self._sign[k] < 0 and self._size[k] > 0.9 * largest:
                claimed[k] = [node.parent]
            else:
                claimed[k] = [*dict.fromkeys(map(next_toward, self._leads_to(k, node, lower)))]
        for k, own in sorted(claimed.items(), key=lambda item: -self._size[item[0]]):
            # One that contains another at its bus is on the way in, whatever its sign.
            contains = any(
                {*own} & {*other} and self._size[j] < 0.9 * self._size[k] for j, other in claimed.items()
            )
            if node.parent in own or (contains and self._toward(k) not in self._metered):
                ways[k] = node.parent
            elif len(own := [*dict.fromkeys(map(next_toward, own))]) == 1:
                ways[k] = own[0]
            else:
                ways[k] = stub = _Node("", node.level, [], node, _SHORT * usual)
                self._nodes.append(stub)
                for child in own:
                    child.parent = stub
        return {k: way if way is node.parent else next_toward(way) for k, way in ways.items()}

    def _siting(self, ways: dict[int, _Node]) -> Siting:
        """A line with a ratio in it has a bus of its own between the two."""
        number, phases, count = (
            {node: k for k, node in enumerate(self._nodes)},
            self._conductors,
            len(self._conductors),
        )
        buses = [Bus(node.name, phases, abs(node.level)) for node in self._nodes]
        elements, beside = list[Line](), dict[tuple[_Node, _Node], int]()
        for node, parent in ((node, node.parent) for node in self._nodes if node.parent):
            ohms, ratio = node.length * abs(node.level) ** 2 * LINE_ANGLE, node.level / parent.level
            modes, start = transposed(ohms, _ZERO_OVER_POSITIVE * ohms, count), number[parent]
            is_stepped = abs(np.log(abs(ratio))) > SAME_LEVEL
            if is_stepped or node.is_regulated:
                kind, turns = (Transformer, 1) if is_stepped else (Regulator, count)
                device = kind(
                    ends=(start, len(buses)), phases=phases, values=np.r_[1e-6 * modes, [1] * turns]
                )
                hours = np.round(np.angle(ratio) / CLOCK_HOUR)
                elements.append(
                    device.turned(abs(ratio) * np.exp(1j * CLOCK_HOUR * hours)) if is_stepped else device
                )
                start = len(buses)
                buses.append(buses[number[node]]._replace(name=""))
            elements.append(Line(ends=(start, number[node]), phases=phases, values=modes))
            beside[node, parent], beside[parent, node] = (
                start,
                number[node] if start == number[parent] else start,
            )

        sites = []
        for node, k in ((node, k) for node in self._metered.values() for k in node.meters):
            site = Site(k, number[node], "".join(compress(phases, self._is_live[k])), "injection")
            if isinstance(self._config.buses[k], Meter):
                site = (
                    site._replace(reads="line", beside=beside[node, ways[k]])
                    if k in ways
                    else site._replace(reads="nothing")
                )
            elif node is self._root and directions.feeds(self._readings, k, self._evidence):
                site = site._replace(reads="feed")
            sites.append(site)
        return Siting(Circuit(tuple(buses), tuple(elements), (0,)), (), tuple(sorted(sites)))
