"""Turns the tree of the meters into a circuit that stands in for the records, and says what is in doubt."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from msgspec import structs

from streamid.arrays import Flags, Floats, Integers
from streamid.circuit.circuit import Bus, Circuit, Load
from streamid.circuit.elements import THREE_PHASES, Line, Transformer
from streamid.circuit.modes import transposed
from streamid.config.baseline import Baseline
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import SAME_LEVEL, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.history import History
from streamid.estimation.prepare.intervals import unlike_voltages
from streamid.estimation.prepare.readings import Readings
from streamid.estimation.propose.customer_tree.changes import Changes
from streamid.estimation.propose.customer_tree.survey import Survey, survey
from streamid.estimation.propose.customer_tree.tree import Node, put_meters_at_junctions
from streamid.estimation.propose.parts import ZERO_OVER_POSITIVE

_SHORT_SHARE, _STUB_SHARE = 0.1, 1e-3
"""The shortest starting length of a line, and that of a line beside a meter, over a typical line's."""
_USUAL_IMPEDANCE = 1e-6
"""The impedance that is assumed if none has been measured, in per unit of voltage for each watt."""


def with_drawn_circuit(history: History, config: Config) -> tuple[History, Config]:
    """Infer a circuit from the readings. Return the history with its doubts, and a configuration with it."""
    readings = Readings.of_epoch(history.anchor)
    drawing = _Drawing(readings, history, config)
    halves = (
        _Drawing(readings[rows], history, config) for rows in np.array_split(np.arange(len(readings)), 2)
    )
    doubts = tuple(drawing.doubts(halves))
    records = structs.replace(config.records, as_prior=False, baseline=drawing.baseline())
    return replace(history, findings=(*history.findings, *doubts)), structs.replace(config, records=records)


class _Drawing:
    def __init__(self, readings: Readings, history: History, config: Config) -> None:
        self._config, self._names = config, config.sites
        self._changes = changes = Changes.of(readings, config, unlike_voltages(history, config))
        numbers = {name: k for k, name in enumerate(self._names)}
        self._site_of: Integers = np.array([numbers[bus.site] for bus in config.buses])
        self._site: Integers = self._site_of[changes.meter]
        self._volts: Floats = np.zeros(len(self._names))
        np.maximum.at(self._volts, self._site_of, readings.volts.max(axis=1))
        is_stated = [
            config.feeder.phases == 1 or not bus.quantities or bus.quantities.voltages != ("v_mag",)
            for bus in config.buses
        ]
        self._is_labelled: Flags = np.array(is_stated)[changes.meter]
        self._survey: Survey = survey(changes, self._site, self._is_labelled)
        self._phases = [set[str]() for _ in self._names]
        for site, phase in zip(self._site.tolist(), self._survey.phasing.phase.tolist(), strict=True):
            self._phases[site].add(THREE_PHASES[phase])
        self._is_unphased = len(set[str]().union(*self._phases)) == 1
        self.root = self._with_supply(self._survey.root)

    def doubts(self, halves: Iterator["_Drawing"]) -> Iterator[Reason]:
        """Yield reasons to doubt the inferred circuit. `halves` are inferred from half of the data each."""
        unclear = np.unique(self._changes.meter[~self._survey.phasing.is_clear]).tolist()
        if unclear:
            names = listing([self._config.bus_names[k] for k in unclear])
            yield Code.TOPOLOGY_UNCERTAIN.because(
                f"The voltages do not show clearly which phase meter {names} is on, and the junctions are a "
                "guess too. More days of readings will help, and so will records."
            )
        elif not self._survey.has_trunk:
            yield Code.TOPOLOGY_UNCERTAIN.because(
                "The meters have been grouped by phase and by transformer. They are too many for the lines "
                "between the transformers to be found, so all hang from one bus. Records would give them."
            )
        elif self._is_unphased and self._config.feeder.phases == 3:
            yield Code.TOPOLOGY_UNCERTAIN.because(
                "The voltages show no phases, so all meters are drawn on phase a. If each meter stands for "
                "three phases, set feeder.phases = 1. Otherwise more days of readings will help."
            )
        elif any(half._junctions() != self._junctions() for half in halves):
            yield Code.TOPOLOGY_UNCERTAIN.because(
                "The halves of the window do not give the same junctions, so a meter may be drawn on the "
                "wrong side of a short line. More days of readings will help, and so will records."
            )

    def baseline(self) -> Baseline:
        """Return the inferred circuit. A meter without data is joined to the source by a typical line."""
        root, config = self.root, self._config
        missing = set(range(len(self._names))) - {*root.sites}
        root.children += [Node(root.depth, 0, site) for site in sorted(missing)]
        lengths = [child.depth - parent.depth for parent, child in root.walk() if child.weight]
        usual = float(np.median([length for length in lengths if length > 0] or [_USUAL_IMPEDANCE]))
        beside = self._with_lines_at_meters()
        nodes = [root, *(child for _, child in root.walk())]
        number, buses = {node: k for k, node in enumerate(nodes)}, self._buses(nodes)
        elements = []
        for parent, child in root.walk():
            is_stub = child in beside.values()
            length = _STUB_SHARE * usual if is_stub else max(child.depth - parent.depth, _SHORT_SHARE * usual)
            length = length if child.weight or is_stub else usual
            elements.append(
                self._element((number[parent], number[child]), buses, length, child.is_transformer)
            )
        places = {self._names[node.site]: k for node, k in number.items() if node.site is not None}
        loads = []
        for meter, node in beside.items():
            places.setdefault(getattr(config.buses[meter], "toward", ""), number[node])
            size = np.sqrt(
                np.mean(np.abs(self._changes.power[:, self._changes.meter == meter].sum(axis=1)) ** 2)
            )
            loads += [Load(number[node], buses[number[node]].phases, complex(size))] * bool(size)
        return Baseline(Circuit(buses, tuple(elements), (0,)), places, tuple(loads), is_drawn=True)

    def _junctions(self) -> set[frozenset[int]]:
        return {frozenset(child.sites) for _, child in self.root.walk()}

    def _with_supply(self, root: Node) -> Node:
        """Return the tree with the meters at their junctions, and any meter of the supply at its root."""
        most = max(map(len, self._phases))
        movable = {
            site for site, phases in enumerate(self._phases) if self._is_unphased or len(phases) == most > 1
        }
        if (supply := self._changes.supply) is None or root.site is not None:
            put_meters_at_junctions(root, movable)
            return root if root.site is None or root.children else Node(0, 0, None, [root])
        site = int(self._site_of[supply])
        parent, head = next((parent, child) for parent, child in root.walk() if child.site == site)
        parent.children.remove(head)
        if parent is not root and len(parent.children) == 1:
            vars(parent).update(vars(parent.children[0]))
        root.site = site
        put_meters_at_junctions(root, movable)
        return root

    def _with_lines_at_meters(self) -> dict[int, Node]:
        """Insert a short line downstream of each line meter, and return its far end for each meter."""
        nodes = {node.site: node for node in (self.root, *(child for _, child in self.root.walk()))}
        beside = dict[int, Node]()
        for meter, table in enumerate(self._config.buses):
            if (toward := getattr(table, "toward", None)) and toward not in self._names:
                node = nodes[int(self._site_of[meter])]
                below = [] if any(each in node.children for each in beside.values()) else node.children
                beside[meter] = Node(node.depth, node.weight, None, below)
                node.children = [*(child for child in node.children if child not in below), beside[meter]]
        return beside

    def _buses(self, nodes: list[Node]) -> tuple[Bus, ...]:
        """Return a bus for each node, with the phases and the highest voltage of the meters below it."""
        phases, volts = dict[Node, set[str]](), dict[Node, float]()
        usual = float(np.median(self._volts[self._volts > 0]))
        for node in reversed(nodes):
            own = [] if node.site is None else [node.site]
            phases[node] = set[str]().union(
                *(self._phases[k] for k in own), *(phases[k] for k in node.children)
            )
            volts[node] = max([0.0, *self._volts[own], *(volts[child] for child in node.children)])
        for parent, child in self.root.walk():
            phases[child] = phases[child] or phases[parent]
            is_same = not volts[child] or abs(np.log(volts[child] / volts[parent])) < SAME_LEVEL
            volts[child] = volts[parent] if is_same else volts[child]
        taken = {name.lower() for name in (*self._names, *self._config.bus_names)}
        names = {kind: _new_names(kind, taken) for kind in ("junction", "transformer")}
        return tuple(
            Bus(
                next(names["transformer" if node.is_transformer else "junction"])
                if node.site is None
                else self._names[node.site],
                THREE_PHASES if len(phases[node]) > 1 else "".join(phases[node]),
                volts[node] or usual,
            )
            for node in nodes
        )

    def _element(
        self, ends: tuple[int, int], buses: tuple[Bus, ...], length: float, is_transformer: bool
    ) -> Line:
        """Return the line or the transformer that has this impedance, per unit of voltage for each watt."""
        near, far = (buses[end] for end in ends)
        ohms = length * far.volts**2 * np.exp(1j * self._changes.angle)
        if len(far.phases) > 1:  # what has been measured is the impedance of one conductor and its return
            ohms *= 3 / (2 + ZERO_OVER_POSITIVE)
        modes = transposed(ohms, ZERO_OVER_POSITIVE * ohms, len(far.phases))
        if is_transformer or near.volts != far.volts:
            return Transformer(ends=ends, phases=far.phases, values=np.r_[modes, far.volts / near.volts])
        return Line(ends=ends, phases=far.phases, values=modes)


def _new_names(kind: str, taken: set[str]) -> Iterator[str]:
    return (name for name in (f"{kind}_{number}" for number in count(1)) if name not in taken)
