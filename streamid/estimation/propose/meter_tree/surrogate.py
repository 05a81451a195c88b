"""Turns the tree into a circuit with each meter on its line. It stands in for records, with a wide prior."""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.circuit import Bus, Circuit
from streamid.circuit.elements import CLOCK_HOUR, ONE_CONDUCTOR, THREE_PHASES, Line, Regulator, Transformer
from streamid.circuit.modes import transposed
from streamid.config.schema import Config, Meter
from streamid.estimate import SAME_LEVEL
from streamid.estimation.prepare import directions
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.meter_tree.survey import SHORT_SHARE, Survey
from streamid.estimation.propose.meter_tree.tree import Node, Tree
from streamid.estimation.propose.parts import ZERO_OVER_POSITIVE
from streamid.metering.siting import Reads, Site, Siting

_SAME_CURRENT = 0.9


class Discovered(NamedTuple):
    """The circuit that the meters' data suggest, and what is uncertain about it."""

    siting: Siting
    signs: Floats
    """[meters, phases] The signs that correct the polarity of the currents."""
    above: dict[str, list[str]]
    """For each metered bus, the metered buses upstream of it, nearest first."""
    alongside: dict[str, list[str]]
    """As in `Tree`."""
    unproven: list[str]
    """The buses that are joined to the root only because no meter is further upstream."""


def discover(readings: Readings, config: Config) -> Discovered:
    """Find the tree of the meters from their readings, and return it as a circuit with the meters placed."""
    metered, phases = _metered(readings, config), THREE_PHASES if config.feeder.phases == 3 else ONE_CONDUCTOR
    stated = [metered[name] for name in config.feeder.sources if name in metered]
    root = stated[0] if stated else metered[config.buses[directions.steadiest(readings)].site]
    toward = {k: pmu.toward for k, pmu in enumerate(config.buses) if isinstance(pmu, Meter) and pmu.toward}
    survey = Survey(readings, root.meters[0])
    tree = Tree(survey, [*metered.values()], toward, root, is_stated=bool(stated))
    above = {name: [bus.name for bus in node.way_up() if bus.name][1:] for name, node in metered.items()}

    is_source = bool(stated) or any(
        k not in toward and directions.feeds(readings, k, survey.evidence) for k in tree.root.meters
    )
    unproven = [
        bus.name for bus in tree.below(tree.root) if not (is_source or tree.is_proven_above(tree.root, bus))
    ]

    usual = float(np.quantile([node.length for node in tree.nodes if node.length] or [1e-9], 0.75))
    for node in tree.nodes:
        node.length = usual if node.length is None else max(node.length, SHORT_SHARE * usual)
    tree.root.parent = Node("", tree.root.level)
    tree.nodes.insert(0, tree.root.parent)
    targets = dict(
        pair
        for node in metered.values()
        for pair in _meter_targets(tree, survey, node, toward, SHORT_SHARE * usual)
    )
    circuit, beside = _circuit(tree.nodes, phases)

    def site(node: Node, k: int) -> Site:
        reads: Reads = (
            "line" if k in targets else "nothing" if isinstance(config.buses[k], Meter) else "injection"
        )
        if reads == "injection" and node is tree.root and directions.feeds(readings, k, survey.evidence):
            reads = "feed"
        other = beside[node, _next_toward(node, targets[k])] if k in targets else None
        return Site(k, tree.nodes.index(node), "".join(compress(phases, survey.is_live[k])), reads, other)

    siting = Siting(
        circuit, (), tuple(sorted(site(node, k) for node in metered.values() for k in node.meters))
    )
    return Discovered(siting, directions.signs_for(siting, survey.evidence), above, tree.alongside, unproven)


def _metered(readings: Readings, config: Config) -> dict[str, Node]:
    counts, nodes = np.count_nonzero(readings.volts, axis=1), dict[str, Node]()
    balanced = readings.voltage @ np.exp(2j * np.pi / 3 * np.arange(readings.volts.shape[1]))
    angles = np.angle(balanced.T @ balanced[:, readings.heard.argmax()].conj())
    for k in sorted(np.flatnonzero(readings.heard).tolist(), key=lambda meter: -counts[meter]):
        name, level = config.buses[k].site, readings.volts[k].sum() / counts[k] * np.exp(1j * angles[k])
        nodes.setdefault(name, Node(name, level)).meters.append(k)
    return nodes


def _next_toward(node: Node, goal: Node) -> Node:
    """Return the child of `node` that leads to `goal`, or the parent if `goal` is not downstream."""
    return next((step for step in goal.way_up() if step.parent is node), node.parent or node)


def _meter_targets(
    tree: Tree, survey: Survey, node: Node, toward: Mapping[int, str], stub: float
) -> Iterator[tuple[int, Node]]:
    """Yield each line meter at `node` with the node that it points toward, or `node` on the incoming line.

    A meter that leads to several lines, or to none, points at a new junction, a length of `stub` away.
    """
    named, lower = {bus.name: bus for bus in tree.nodes if bus.name}, tree.below(node)
    largest, goals = survey.size[node.meters].max(), dict[int, list[Node]]()
    for k in (k for k in node.meters if k in toward):
        goal, arrives = named.get(toward[k]), survey.sign[k] < 0 and survey.size[k] > _SAME_CURRENT * largest
        if node not in goal.way_up() if goal else arrives:
            yield k, node
        else:
            spoken_for = {named.get(toward.get(other, "")) for other in node.meters if other != k}
            goals[k] = [
                *filter(None, [goal]),
                *(
                    bus
                    for bus in _fed_through(tree, survey, node, k, lower)
                    if not (goal and bus in spoken_for)
                ),
            ]
    for k in sorted(goals, key=lambda meter: -survey.size[meter]):
        smaller = (fed for j, fed in goals.items() if survey.size[j] < _SAME_CURRENT * survey.size[k])
        lines = [*dict.fromkeys(_next_toward(node, goal) for goal in goals[k])]
        if toward[k] not in named and any({*fed} & {*goals[k]} for fed in smaller):
            yield k, node  # it contains another at its bus, so it is on the way in, whatever its sign
        elif len(lines) == 1:
            yield k, lines[0]
        else:
            tree.nodes.append(fork := Node("", node.level, [], node, stub))
            for child in lines:
                child.parent = fork
            yield k, fork


def _fed_through(tree: Tree, survey: Survey, node: Node, meter: int, lower: list[Node]) -> list[Node]:
    """Return the buses in `lower` toward which the meter's current flows.

    The largest meter also takes the buses whose currents are too small to show. If that is wrong, the fit
    finds that none of that meter's load lies on their path. A bus without a current is judged by its voltage
    drop.
    """
    found, loaded = list[Node](), [bus for bus in lower if survey.size[tree.place(bus).current]]
    is_largest = all(survey.size[k] <= survey.size[meter] for k in node.meters if survey.sign[k] > 0)
    if loaded:
        currents = [tree.place(bus).current for bus in loaded]
        found += compress(loaded, survey.passes(meter, currents, unless_ruled_out=is_largest))
    for bus in lower:
        if bus not in loaded and survey.shared(tree.place(node), tree.place(bus)).any():
            drop = survey.drop(tree.place(node), tree.place(bus), node.meters)
            found += [bus] * bool(drop.exceeds(SHORT_SHARE * drop.slope.max())[node.meters.index(meter)])
    return found


def _circuit(nodes: list[Node], phases: str) -> tuple[Circuit, dict[tuple[Node, Node], int]]:
    """Return the nodes' circuit, and for each two neighbouring nodes the first bus from one to the other.

    A transformer or regulator gets an extra bus between itself and its line.
    """
    number = {node: k for k, node in enumerate(nodes)}
    buses = [Bus(bus.name, phases, abs(bus.level)) for bus in nodes]
    elements, beside = list[Line](), dict[tuple[Node, Node], int]()
    for node, parent in ((child, child.parent) for child in nodes if child.parent):
        ohms = (node.length or 0) * abs(node.level) ** 2 * directions.LINE_ANGLE
        ratio = node.level / parent.level
        modes = transposed(ohms, ZERO_OVER_POSITIVE * ohms, len(phases))
        start = number[parent]
        first = number[node]
        is_stepped = abs(np.log(abs(ratio))) > SAME_LEVEL
        if is_stepped or node.is_regulated:
            kind, turns = (Transformer, 1) if is_stepped else (Regulator, len(phases))
            device = kind(ends=(start, len(buses)), phases=phases, values=np.r_[1e-6 * modes, [1] * turns])
            shift = np.exp(1j * CLOCK_HOUR * np.round(np.angle(ratio) / CLOCK_HOUR))
            elements.append(device.turned(abs(ratio) * shift) if is_stepped else device)
            start = first = len(buses)
            buses.append(buses[number[node]]._replace(name=""))
        elements.append(Line(ends=(start, number[node]), phases=phases, values=modes))
        beside[node, parent], beside[parent, node] = start, first
    return Circuit(tuple(buses), tuple(elements), (0,)), beside
