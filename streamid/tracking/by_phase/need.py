"""Whether a feeder that has all three phases at every bus has to be followed by phase all the same."""

import numpy as np

from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.search.by_phase.links import Link, Wiring, beyond
from streamid.estimation.search.by_phase.ratios import changes_level
from streamid.estimation.search.by_phase.search import find_wiring, samples_needed
from streamid.tracking.by_phase.founding import SPARE
from streamid.tracking.sensors.labels import PhaseLabels

MOST_BUSES = 200
_MUCH = 0.1
"""Of the load. With less through it, a short line shows no drop in a few hours either."""
_NO_ZERO, _UNBALANCED = 0.01, 0.1
"""Of the currents: their zero sequence, and the spread of their sizes over the phases."""


def is_needed(as_sent: Samples, config: Config) -> bool | None:
    """If it has a regulator, a switch, or three wires and unbalanced loads. None while it is too early."""
    labels = PhaseLabels(config)
    samples = (
        labels.corrected(as_sent[np.flatnonzero(as_sent.count.all(axis=1))])
        if as_sent.count.all(axis=1).any()
        else None
    )
    phases = [bus.phases for bus in config.buses]
    if not samples or len(samples) < (needed := samples_needed(Nodes(samples, phases)) + SPARE):
        return None
    nodes = Nodes(samples[-needed:], phases)
    wiring = find_wiring(nodes, config)
    return wiring.is_exact and (
        _has_three_wires(nodes) or any(_is_a_device(link, wiring, nodes) for link in wiring.links)
    )


def _is_a_device(link: Link, wiring: Wiring, nodes: Nodes) -> bool:
    if link.winding:
        return link.has_taps or not changes_level(nodes, link)
    return link.is_stiff and bool(
        nodes.power[beyond(wiring.links, link)].sum() > _MUCH * nodes.power[wiring.source].sum()
    )


def _has_three_wires(nodes: Nodes) -> bool:
    powers = nodes.current * nodes.volts[:, None]
    size = np.linalg.norm(powers) / np.sqrt(3)
    zero, spread = np.linalg.norm(powers.mean(axis=2)), np.linalg.norm(np.abs(powers).std(axis=2))
    return bool(zero < _NO_ZERO * size and spread > _UNBALANCED * size)
