"""Which links and switched shunts a feeder has had, and which of them were in service in each state."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.estimation.prepare.history import Switches, Variant
from streamid.estimation.propose.peeling.links import Link, Wiring, walk


@dataclass(frozen=True)
class Layout:
    """The links and the switched shunts of all states of the grid, in the order of a proposal's parts."""

    wiring: Wiring
    """The wiring in the anchor epoch."""
    anchor: Switches
    variants: tuple[Variant, ...]

    @property
    def others(self) -> list[Link]:
        """The links that the anchor epoch lacks."""
        return [variant.link for variant in self.variants if variant.link and variant not in self.anchor]

    @property
    def links(self) -> list[Link]:
        return [*self.wiring.links, *self.others]

    @property
    def steps(self) -> list[Variant]:
        """The variants that are steps of a switched shunt."""
        return [variant for variant in self.variants if not variant.link]

    def closed(self, state: Switches) -> Flags:
        """Return [links] whether each link is closed in that state."""
        opened = {variant.ends for variant in self.anchor - state if variant.link}
        others = [
            variant in state for variant in self.variants if variant.link and variant not in self.anchor
        ]
        return np.array([*(link.pair not in opened for link in self.wiring.links), *others])

    def links_in(self, state: Switches) -> list[Link]:
        return [link for link, closed in zip(self.links, self.closed(state), strict=True) if closed]

    def dead(self, state: Switches) -> Flags:
        """Return [buses] whether each bus is cut off from the source in that state."""
        fed = [self.wiring.source, *(link.ends[1] for link in walk(self.links_in(state), self.wiring.source))]
        return ~np.isin(np.arange(self.wiring.buses), fed)

    def service(self, state: Switches) -> Floats:
        """Return [parts] the weight of each part: the links, a shunt at each bus, and the steps of shunts."""
        steps = [(step in state) - (step in self.anchor) for step in self.steps]
        return np.asarray(np.r_[self.closed(state), np.ones(self.wiring.buses), steps], dtype=np.float64)
