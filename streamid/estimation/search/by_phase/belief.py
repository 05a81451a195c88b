"""What a fit of a whole feeder starts from, and which of its parts were in service when."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.averaging.samples import VOLTAGE
from streamid.circuit.elements import Regulator, Transformer
from streamid.circuit.sections import Section
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimation.fitting.proposal import Proposal
from streamid.estimation.fitting.whole import Belief, slope_sigma
from streamid.estimation.history import Switches, Variant
from streamid.estimation.metering.meters import Metering, Tap
from streamid.estimation.metering.node_noise import NodeNoise
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.search.by_phase.links import Link, Wiring, walk
from streamid.estimation.search.by_phase.proposal import proposal_of
from streamid.estimation.search.moves import Pair


@dataclass(frozen=True)
class Layout:
    """The links and the switched shunts of all states of the grid, in the order of a proposal's parts."""

    wiring: Wiring
    """The anchor's."""
    anchor: Switches
    variants: tuple[Variant, ...]

    @property
    def others(self) -> list[Link]:
        """The links that the anchor lacks."""
        return [own.link for own in self.variants if own.link and own not in self.anchor]

    @property
    def links(self) -> list[Link]:
        return [*self.wiring.links, *self.others]

    @property
    def steps(self) -> list[Variant]:
        return [own for own in self.variants if not own.link]

    def closed(self, state: Switches) -> Flags:
        """[links]"""
        opened = {own.ends for own in self.anchor - state if own.link}
        others = [own in state for own in self.variants if own.link and own not in self.anchor]
        return np.array([*(link.pair not in opened for link in self.wiring.links), *others])

    def links_in(self, state: Switches) -> list[Link]:
        return [link for link, closed in zip(self.links, self.closed(state), strict=True) if closed]

    def dead(self, state: Switches) -> Flags:
        """[buses] Those that are cut off from the source."""
        fed = [self.wiring.source, *(link.ends[1] for link in walk(self.links_in(state), self.wiring.source))]
        return ~np.isin(np.arange(self.wiring.buses), fed)

    def unheard(self, state: Switches, blind: Flags | None) -> Flags:
        """[2, buses] Those channels, and the voltages of the dead buses."""
        dead = self.dead(state) & np.array([[True], [False]])
        return np.asarray(dead if blind is None else dead | blind)

    def service(self, state: Switches, *, to_fit: bool = False) -> Floats:
        """[parts] `to_fit`, a dead lateral stays joined and draws nothing, since it needs a voltage."""
        closed, dead = self.closed(state), self.dead(state)
        closed = closed | np.array(
            [to_fit and dead[link.ends[1]] and link in self.wiring.links for link in self.links]
        )
        steps = [((own in state) - (own in self.anchor)) * (not dead[own.ends[0]]) for own in self.steps]
        return np.asarray(np.r_[closed, ~(dead & to_fit), steps], dtype=np.float64)


def first_belief(layout: Layout, nodes: Nodes, config: Config, sections: Mapping[Pair, Section]) -> Belief:
    """From the anchor's samples alone."""
    wiring, channels = layout.wiring, Channels.of(config)
    steps = [own.ends[0] for own in layout.steps]
    proposal, charging = proposal_of(wiring, nodes, config.bus_names, layout.others, steps, sections)
    # Each node is turned to lie along the real axis, where the checks look for the common voltage.
    scale = np.tile(np.exp(-1j * np.angle(nodes.mean_voltage.T)), (2, 1, 1))
    metering = Metering(
        scale=scale,
        classes=np.where(channels.transformer_class > 0, channels.transformer_class, 1.0),
        unsure_class=~(channels.transformer_class > 0),
        own_clocks=np.zeros(wiring.buses, dtype=np.bool_),
        sources=np.array([wiring.source]),
        guess=np.ones_like(scale),
        present=nodes.present.T,
        taps=tuple(_taps(proposal, layout.links)),
        idle=~nodes.loaded.T,
    )
    loaded = nodes.loaded & (np.arange(wiring.buses) != wiring.source)[:, None]
    return Belief(
        proposal=proposal,
        metering=metering,
        noise=NodeNoise.of(nodes, metering, channels),
        spreads={},
        charging=charging,
        mean_voltage=nodes.mean_voltage.T[metering.present],
        loaded=metering.places[VOLTAGE][loaded.T],
    )


def carried_over(new: Belief, old: Belief) -> Belief:
    """With what an earlier fit has learned of the sensors, and of the elements that it had too."""

    def keys(belief: Belief) -> list[object]:
        elements = belief.proposal.circuit.elements
        plain = [
            (type(own), own.ends, own.phases, getattr(own, "winding", None), len(own.values))
            for own in elements
        ]
        return [(key, plain[:k].count(key)) for k, key in enumerate(plain)]

    before_keys, new_keys = keys(old), keys(new)
    earlier, parts = dict(zip(before_keys, old.proposal.parts, strict=True)), list(new.proposal.parts)
    for k, key in enumerate(new_keys):
        if before := earlier.get(key):
            # A switch changes which currents flow, but hardly which voltages a shunt sees.
            learned = before if before.is_scaled else parts[k]
            parts[k] = replace(parts[k], element=before.element, sigma=learned.sigma, seen=learned.seen)
    known = {(before_keys[tap.element], tap.conductor): tap for tap in old.metering.taps}
    taps = (
        known.get((new_keys[tap.element], tap.conductor), tap)._replace(element=tap.element)
        for tap in new.metering.taps
    )
    return replace(
        new,
        proposal=replace(new.proposal, parts=tuple(parts)),
        metering=replace(new.metering, guess=old.metering.guess, taps=tuple(taps)),
        noise=replace(new.noise, logarithm=2 * np.log(old.noise.sigma / np.abs(new.noise.expected))),
        spreads=old.spreads,
        stage=old.stage,
        charging=new.charging * np.median(old.charging) / np.median(new.charging),
    )


def _taps(proposal: Proposal, links: Sequence[Link]) -> Iterator[Tap]:
    """A regulator that has stood still may move at any time."""
    for k, (link, element) in enumerate(zip(links, proposal.circuit.elements, strict=False)):
        if isinstance(element, Transformer) and (link.has_taps or isinstance(element, Regulator)):
            yield from (
                Tap(k, own, slope_sigma(element))
                for own in range(len(link.phases))
                if own != element.winding.common
            )
