"""Whether a feeder that has all three phases at every bus has to be followed by phase all the same.

That is so if some wiring explains its voltages down to their noise, and the feeder has a regulator, a switch,
a transformer, or three wires and unbalanced loads. It is also so if the loads are unbalanced and no two
meters share a clock, since the positive sequence alone then says too little. The question is asked once, and
again while taps are seen.
"""

import sys
from itertools import compress

import numpy as np

from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.estimation.prepare.clocks import own_clocks
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.choice import has_few_meters
from streamid.estimation.propose.peeling.angles import with_predicted_angles
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond
from streamid.estimation.propose.peeling.proposer import records_of
from streamid.estimation.propose.peeling.search import find_wiring, samples_needed
from streamid.tracking.breakdowns import BREAKDOWNS
from streamid.tracking.references.base import Reference
from streamid.tracking.references.circuit.founding import SPARE
from streamid.tracking.sensors.labels import PhaseLabels

_MOST_BUSES = 200
_LEAST_WAIT, _MOST_WAIT = 10, 1440
_MUCH = 0.1
"""Of the load. With less through it, a short line shows no drop in a few hours either."""
_NO_ZERO, _UNBALANCED = 0.01, 0.1
"""Of the currents: their zero sequence, and the spread of their sizes over the phases."""


class Lookout:
    def __init__(self, config: Config) -> None:
        # The paper's methods and its covariances take a feeder by its sequences.
        is_default = not config.estimator.is_dense and config.estimator.covariance != "exact"
        may = is_default and len(config.buses) <= _MOST_BUSES and not has_few_meters(config)
        self.wait = (
            _LEAST_WAIT if may and config.feeder.phases == 3 and not config.has_laterals else sys.maxsize
        )
        """Samples until the next look."""
        self._config = config
        self._first: list[Samples] | None = [] if self.wait < sys.maxsize else None
        """Until the first look: the samples as they were sent, before a tracker has changed their angles."""

    def add(self, samples: Samples) -> None:
        self.wait -= len(samples)
        if self._first is not None:
            self._first.append(samples[np.arange(len(samples))])

    def handover(self, reference: Reference) -> Samples | None:
        """The samples so far, if they are to be followed by phase from now on."""
        if self.wait > 0:
            return None
        self.wait, context = _LEAST_WAIT, reference.context
        if self._first is not None:
            samples = Samples.concatenate(self._first)
        elif (
            context.state.regulated
            and not context.clocks.own.any()
            and context.buses == self._config.bus_names
        ):
            samples = reference.as_sent(context.window.since(0))
        else:
            return None
        config = self._config.with_own_clocks(set(compress(context.buses, context.clocks.own)))
        try:
            is_needed = _is_needed(samples, config)
        except BREAKDOWNS:  # no wiring explains these samples, and later ones may do better
            is_needed = None
        if is_needed is not None or len(samples) > _MOST_WAIT:
            self._first, self.wait = None, min(len(samples) // 2 + 1, _MOST_WAIT)
        self.wait = sys.maxsize if is_needed else self.wait
        return samples if is_needed else None


def _is_needed(samples: Samples, config: Config) -> bool | None:
    """Return whether the feeder has to be followed by phase, or None while it is too early to say."""
    complete = np.flatnonzero(np.all((samples.count > 0) & ~samples.dead, axis=1))
    if not len(complete):
        return None
    nodes = Nodes(PhaseLabels(config).corrected(samples[complete]), [bus.phases for bus in config.buses])
    if len(nodes) < samples_needed(nodes) + SPARE:
        return None
    is_own = own_clocks(nodes, config)
    if (has_own_clocks := bool(is_own.any())) and not _is_unbalanced(nodes):
        return False
    if len(nodes) < (needed := samples_needed(nodes, has_own_clocks=has_own_clocks) + SPARE):
        return None
    nodes = Nodes(nodes.samples[-needed:], nodes.phases)
    nodes = Nodes(with_predicted_angles(nodes, is_own), nodes.phases)
    if not (wiring := find_wiring(nodes, config, has_own_clocks=has_own_clocks)).is_exact:
        return False
    # Only the other search fits the junctions on record, and it serves while no tap moves.
    if (records := records_of(config)) and records.clusters:
        return any(link.has_taps for link in wiring.links)
    has_devices = any(_is_a_device(link, wiring, nodes) for link in wiring.links)
    return has_devices or (_is_unbalanced(nodes) and (bool(is_own.all()) or _has_three_wires(nodes)))


def _is_a_device(link: Link, wiring: Wiring, nodes: Nodes) -> bool:
    through = nodes.power[beyond(wiring.links, link)].sum() / nodes.power[wiring.source].sum()
    return bool(link.winding or (link.is_stiff and through > _MUCH))


def _has_three_wires(nodes: Nodes) -> bool:
    powers = nodes.current * nodes.volts[:, None]
    return bool(np.linalg.norm(powers.mean(axis=2)) < _NO_ZERO * np.linalg.norm(powers) / np.sqrt(3))


def _is_unbalanced(nodes: Nodes) -> bool:
    powers = np.abs(nodes.current) * nodes.volts[:, None]
    return bool(np.linalg.norm(powers.std(axis=2)) > _UNBALANCED * np.linalg.norm(powers) / np.sqrt(3))
