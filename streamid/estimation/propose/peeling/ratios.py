"""Reads the winding and the ratio of a transformer or regulator from the voltages at its two ends."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.elements import CLOCK_HOUR, Winding
from streamid.estimate import SAME_LEVEL
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, walk


def changes_level(nodes: Nodes, link: Link) -> bool:
    """Return whether the voltages at the link's ends differ in size or angle by more than taps explain."""
    near, far = nodes.mean_voltage[list(link.ends)][:, nodes.places(link.phases)]
    ratio = np.mean(far / near)
    return bool(abs(np.log(abs(ratio))) > SAME_LEVEL or abs(np.angle(ratio)) > CLOCK_HOUR / 2)


def windings(nodes: Nodes, link: Link) -> Iterator[Winding]:
    """Yield the windings that the link's mean voltages allow, the simplest first."""
    near, far = nodes.mean_voltage[list(link.ends)][:, nodes.places(link.phases)]
    if not changes_level(nodes, link):
        yield Winding()
        yield from (Winding(common=phase) for phase in range(3) if len(near) == 3)
        return
    hours = max(range(-5, 7), key=lambda shift: np.vdot(Winding(shift).across(len(near)) @ near, far).real)
    yield Winding(hours, (len(near) < 3 or hours % 2 == 0, True))


def turns(nodes: Nodes, link: Link, far: Complexes | None = None) -> Complexes:
    """Return [samples, phases] the turns ratio of each single-phase unit, neglecting the voltage drop.

    If `far` is given, it replaces the voltages at the link's second end.
    """
    assert link.winding
    places, count = nodes.places(link.phases), len(link.phases)
    near = nodes.voltage[:, link.ends[0], places]
    far = nodes.voltage[:, link.ends[1], places] if far is None else far
    across, raised = near @ link.winding.across(count).T, far - near @ link.winding.through(count).T
    # The common phase of an open delta has no unit, and so must show no step.
    is_common = (np.arange(count) == link.winding.common) | (across == 0)
    return np.asarray(np.where(is_common, far, raised) / np.where(is_common, near + 1e-100, across))


def taps(nodes: Nodes, link: Link) -> Floats:
    """Return [samples, phases] the real turns ratios, which are constant unless the link has taps."""
    ratio = turns(nodes, link).real
    return ratio if link.has_taps else np.broadcast_to(ratio.mean(axis=0), ratio.shape)


def flows(nodes: Nodes, links: Iterable[Link], root: int) -> Complexes:
    """Return [samples, buses, conductors] the current into each bus from the root's side, by Kirchhoff's law.

    Shunts are left out, and a loop is cut at an arbitrary link.
    """
    drawn = -nodes.current * nodes.loaded
    for link in reversed(list(walk(links, root))):
        places, count = nodes.places(link.phases), len(link.phases)
        flow = drawn[:, link.ends[1], places]
        if link.winding:
            across, through = link.winding.across(count), link.winding.through(count)
            flow = (flow * taps(nodes, link)) @ across.conj() + flow @ through
        drawn[:, link.ends[0], places] += flow
    return np.asarray(drawn)
