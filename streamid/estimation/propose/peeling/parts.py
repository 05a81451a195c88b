"""Turns links into the parts of a circuit, with what is believed of each before the fit."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Bus, Circuit, Pair
from streamid.circuit.elements import Line, Regulator, Shunt, Switch, Transformer, Winding
from streamid.circuit.modes import transposed
from streamid.circuit.sections import Section
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.parts import (
    CHARGING,
    DEVICE_SHARE,
    ZERO_OVER_POSITIVE,
    Part,
    branch_part,
    fixed_part,
    possible_shunt,
    shunt_part,
)
from streamid.estimation.propose.peeling.layout import Layout
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond
from streamid.estimation.propose.peeling.ratios import changes_level, turns
from streamid.estimation.propose.peeling.starts import rough_ohms

_TRANSFORMER_DROP_PU = 0.02 * np.exp(1.3j)
"""The usual drop in a transformer at its load, per unit."""
_NEGLIGIBLE_IMPEDANCE_SHARE = 1e-5
"""The share of its usual impedance from which the fit of a switch or a regulator starts."""
_IDLE_DEVICE_SHARE = 0.01
"""The share of a shunt device's usual size that is allowed downstream of an idle transformer.

The fit could tune a large shunt there to resonate, and so to hide noise.
"""


def parts_of(
    layout: Layout, nodes: Nodes, sections: Mapping[Pair, Section], *, has_shunts: bool
) -> Iterator[Part]:
    """Yield the parts in the order of the layout's `service`. `sections` are what the records have."""
    links, builder = layout.links, _Builder(layout.wiring, nodes, layout.links)
    yield from (branches := [builder.branch(link, sections.get(link.pair)) for link in links])
    lengths = builder.usual_ohms.real / 10
    devices = DEVICE_SHARE * (nodes.power.max() + 1e-9) / nodes.volts**2
    buses = tuple(Bus("", phases, 0) for phases in nodes.phases)
    lengths = lengths + Circuit(buses, tuple(part.element for part in branches)).ohms_beside()
    for link in (link for link in links if link.winding and changes_level(nodes, link)):
        if not nodes.loaded[downstream := beyond(links, link)].any():
            devices[downstream] *= _IDLE_DEVICE_SHARE

    def shunt(bus: int, siemens: complex = 0) -> Shunt:
        return Shunt(
            ends=(bus,), phases=nodes.phases[bus], values=transposed(siemens, siemens, len(nodes.phases[bus]))
        )

    for bus in range(layout.wiring.buses):
        yield (
            possible_shunt(shunt(bus), devices[bus], CHARGING * lengths[bus])
            if has_shunts
            else fixed_part(shunt(bus))
        )
    for step in layout.steps:
        switched = shunt(step.ends[0], step.admittance)
        yield shunt_part(
            switched, switched.values, np.full((len(switched.values), 2), 3 * abs(step.admittance))
        )


class _Builder:
    def __init__(self, wiring: Wiring, nodes: Nodes, links: Sequence[Link]) -> None:
        self._nodes = nodes
        self._links, self._anchor_links = links, wiring.links
        self._ohms = rough_ohms(wiring, nodes) if len(nodes) > 2 else {}
        lines = [link for link in wiring.links if link.pair in self._ohms and not link.winding]
        per_unit = np.array([self._ohms[link.pair] / nodes.volts[link.ends[1]] ** 2 for link in lines])
        usual = _TRANSFORMER_DROP_PU / len(links) / (nodes.power.max() + 1e-9)
        if lines:
            usual = np.median(per_unit.real) + 1j * np.median(per_unit.imag)
        self.usual_ohms = usual * nodes.volts**2
        """[buses] The impedance of a usual line at each bus's voltage level."""

    def branch(self, link: Link, section: Section | None) -> Part:
        """Return the part for a link.

        The records give the kind of a stiff link, and the impedance of a link whose data have shown none.
        """
        nodes, count, far = self._nodes, len(link.phases), link.ends[1]
        section = section.starting_at(link.ends[0]) if section else None
        recorded = section.element if section and section.element.phases == link.phases else None
        section = section if section and (recorded or len(section.members) == 1) else None
        if isinstance(recorded, Regulator) and not link.winding:
            link = link._replace(winding=Winding())
        load = (nodes.power * nodes.loaded)[beyond(self._links, link)].sum(axis=0).max()
        usual = (
            _TRANSFORMER_DROP_PU * nodes.volts[far] ** 2 / max(load, 0.05 * nodes.power.max(), 1e-9)
            if link.winding
            else self.usual_ohms[far]
        )
        size = self._ohms.get(link.pair, usual)
        is_negligible = link.has_taps or (link.is_stiff and bool(load))
        if link.winding and (is_negligible or link.is_stiff) and not changes_level(nodes, link):
            size, is_negligible = size / 5, True
        ohms = size * (_NEGLIGIBLE_IMPEDANCE_SHARE if is_negligible else 1)
        modes = transposed(ohms, ohms * (1 if link.winding else ZERO_OVER_POSITIVE), count)
        if recorded and link.pair not in self._ohms and not is_negligible:
            modes, size = recorded.modes, recorded.ohms
        if link.winding:
            return self._with_ratio(link, modes, abs(size), section)
        # What has been seen to close is a switch, until the fit finds an impedance in it.
        is_switch = link not in self._anchor_links and not recorded
        is_switch |= link.is_stiff and (bool(load) or isinstance(recorded, Switch))
        element = (Switch if is_switch else Line)(ends=link.ends, phases=link.phases, values=modes)
        return branch_part(element, abs(size), section)

    def _with_ratio(self, link: Link, modes: Complexes, size: float, section: Section | None) -> Part:
        assert link.winding
        kind = Transformer if changes_level(self._nodes, link) else Regulator
        ratios = turns(self._nodes, link)
        ratios = np.abs(ratios.mean(axis=0))
        values = np.r_[modes, ratios if kind is Regulator or link.has_taps else ratios.mean()]
        element = kind(ends=link.ends, phases=link.phases, values=values, winding=link.winding)
        return branch_part(element, size, section, has_taps=link.has_taps or kind is Regulator, shifts=False)
