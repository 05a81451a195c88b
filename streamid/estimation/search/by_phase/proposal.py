"""Turns links into the parts of a circuit, with what is believed of each before the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.circuit import Bus
from streamid.circuit.elements import Line, Regulator, Shunt, Switch, Transformer, Winding
from streamid.circuit.modes import POSITIVE_MODE, shapes, transposed
from streamid.circuit.sections import Section
from streamid.estimation.fitting.proposal import Part, Proposal
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.priors.elements import branch_part
from streamid.estimation.search.by_phase.links import Link, Wiring, beyond
from streamid.estimation.search.by_phase.ratios import changes_level, turns
from streamid.estimation.search.by_phase.starts import ZERO_OVER_POSITIVE, rough_ohms
from streamid.estimation.search.moves import Pair

_OF_WINDING = 0.02 * np.exp(1.3j)
"""The usual drop at its load."""
_NEXT_TO_NOTHING = 1e-5
"""Of the usual impedance."""
_NO_SHIFT = 1e-7
_SHUNT_SHAPE = np.outer([1, 1, 0.5, 0.5, 0.5, 0.5], [0.03, 1])
"""[modes, conductance or susceptance]"""
_DEVICE = 0.1
"""Of the feeder's power, that a shunt may draw until the data have said which buses have one."""
_IDLE_DEVICE = 0.01
"""Of that."""
CHARGING = 1e-5
"""Siemens for each ohm of line, as overhead lines have it."""


def proposal_of(
    wiring: Wiring,
    nodes: Nodes,
    names: Sequence[str],
    others: Sequence[Link],
    steps: Sequence[int],
    sections: Mapping[Pair, Section],
) -> tuple[Proposal, Floats]:
    """Its parts are the links, the `others` that are there at other times, a shunt at each bus, and one at
    each bus in `steps`. Also returns the scale that each shunt would have if it were only lines' charging.
    """
    builder, links = _Builder(wiring, nodes, [*wiring.links, *others]), [*wiring.links, *others]
    branches = [builder.branch(link, sections.get(link.pair)) for link in links]
    lengths = builder.usual_ohms.real / 10
    for line in (part.element for part in branches if type(part.element) is Line):
        lengths[list(line.ends)] += abs(line.values[POSITIVE_MODE]) / 2
    buses = np.array([*range(wiring.buses), *steps])
    scales = _DEVICE * nodes.power.max() / nodes.volts**2
    for link in (link for link in links if link.winding and changes_level(nodes, link)):
        # Behind an idle transformer, a large shunt could be tuned to resonate with it, and so to hide noise.
        if not nodes.loaded[behind := beyond(links, link)].any():
            scales[behind] *= _IDLE_DEVICE
    parts = [*branches, *(_shunt(bus, nodes.phases[bus], scales[bus]) for bus in buses.tolist())]
    proposal = Proposal(
        tuple(map(Bus, names, nodes.phases, nodes.volts.tolist())),
        tuple(replace(part, branch=k) for k, part in enumerate(parts)),
    )
    return proposal, (CHARGING * lengths)[buses]


def _shunt(bus: int, phases: str, scale: float) -> Part:
    values = np.zeros(len(shapes(len(phases))), dtype=np.complex128)
    shunt = Shunt(ends=(bus,), phases=phases, values=values)
    return Part(shunt, values, scale * _SHUNT_SHAPE[: len(values)], is_scaled=True)


class _Builder:
    def __init__(self, wiring: Wiring, nodes: Nodes, links: Sequence[Link]) -> None:
        self._nodes, self._links, self._ohms = (
            nodes,
            links,
            rough_ohms(wiring, nodes) if len(nodes) > 2 else {},
        )
        lines = [link for link in wiring.links if link.pair in self._ohms and not link.winding]
        per_unit = np.array([self._ohms[link.pair] / nodes.volts[link.ends[1]] ** 2 for link in lines])
        usual = _OF_WINDING / len(links) / (nodes.power.max() + 1e-9)
        if lines:
            usual = np.median(per_unit.real) + 1j * np.median(per_unit.imag)
        self.usual_ohms = usual * nodes.volts**2
        """[buses] Of a line at each one's voltage."""

    def branch(self, link: Link, section: Section | None) -> Part:
        """The records give the kind of what is stiff, and the value of what has shown none."""
        nodes, count, far = self._nodes, len(link.phases), link.ends[1]
        section = section.starting_at(link.ends[0]) if section else None
        recorded = section.element if section and section.element.phases == link.phases else None
        section = section if section and (recorded or len(section.members) == 1) else None
        if isinstance(recorded, Regulator) and not link.winding:
            link = link._replace(winding=Winding())
        load = (nodes.power * nodes.loaded)[beyond(self._links, link)].sum(axis=0).max()
        if link.winding and not (load or link.winding.grounded[1]):
            # With no current at all, nothing else would set its voltage to earth.
            link = link._replace(winding=link.winding._replace(grounded=(False, True)))
        usual = (
            _OF_WINDING * nodes.volts[far] ** 2 / max(load, 0.05 * nodes.power.max(), 1e-9)
            if link.winding
            else self.usual_ohms[far]
        )
        size = self._ohms.get(link.pair, usual)
        is_faint = link.has_taps or (link.is_stiff and bool(load))
        if link.winding and (is_faint or link.is_stiff) and not changes_level(nodes, link):
            size, is_faint = size / 5, True
        ohms = size * (_NEXT_TO_NOTHING if is_faint else 1)
        modes = transposed(ohms, ohms * (1 if link.winding else ZERO_OVER_POSITIVE), count)
        if recorded and link.pair not in self._ohms and not is_faint:
            modes, size = recorded.modes, recorded.ohms
        if link.winding:
            return self._with_ratio(link, modes, abs(size), section)
        is_switch = link.is_stiff and (bool(load) or isinstance(recorded, Switch))
        element = (Switch if is_switch else Line)(ends=link.ends, phases=link.phases, values=modes)
        return branch_part(element, max(abs(size), abs(recorded.ohms) if recorded else 0), section=section)

    def _with_ratio(self, link: Link, modes: Complexes, size: float, section: Section | None) -> Part:
        assert link.winding
        kind, ratios = (
            Transformer if changes_level(self._nodes, link) else Regulator,
            turns(self._nodes, link),
        )
        ratios = np.abs(ratios.mean(axis=0))
        values = np.r_[modes, ratios if kind is Regulator or link.has_taps else ratios.mean()]
        element = kind(ends=link.ends, phases=link.phases, values=values, winding=link.winding)
        part = branch_part(element, size, section=section)
        part.sigma[len(modes) :, 1] = _NO_SHIFT * np.abs(element.turns)
        return part
