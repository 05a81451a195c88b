"""Whether a feeder that has all three phases at every bus has to be followed by phase all the same.

It has if it has a regulator, a switch, a transformer, or three wires and unbalanced loads, and if some wiring
explains its voltages down to their noise. That is asked once, and again while taps are seen.
"""

import sys

import numpy as np

from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond
from streamid.estimation.propose.peeling.proposer import records_of
from streamid.estimation.propose.peeling.search import find_wiring, samples_needed
from streamid.tracking.by_phase.founding import SPARE
from streamid.tracking.sensors.labels import PhaseLabels
from streamid.tracking.tracker import Tracker

_MOST_BUSES = 200
_LEAST_WAIT, _MOST_WAIT = 10, 1440
_MUCH = 0.1
"""Of the load. With less through it, a short line shows no drop in a few hours either."""
_NO_ZERO, _UNBALANCED = 0.01, 0.1
"""Of the currents: their zero sequence, and the spread of their sizes over the phases."""


class Lookout:
    def __init__(self, config: Config) -> None:
        # The paper's methods and its covariances take a feeder by its sequences, and so do the poor clocks.
        is_default = not config.estimator.is_dense and config.estimator.covariance != "exact"
        may = (
            is_default
            and len(config.buses) <= _MOST_BUSES
            and all(bus.angles != "own" for bus in config.buses)
        )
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

    def handover(self, tracker: Tracker) -> Samples | None:
        """The samples so far, if they are to be followed by phase from now on."""
        if self.wait > 0:
            return None
        self.wait, context = _LEAST_WAIT, tracker.context
        if context.clocks.own.all():  # their jitter would pass for noise, down to which any wiring fits
            self._first, self.wait = None, sys.maxsize
            return None
        if self._first is not None:
            samples = Samples.concatenate(self._first)
        elif (
            context.state.regulated
            and not context.clocks.own.any()
            and context.buses == self._config.bus_names
        ):
            samples = context.as_sent(tracker.window.since(0))
        else:
            return None
        if (is_needed := self._is_needed(samples)) is not None or len(samples) > _MOST_WAIT:
            self._first, self.wait = None, min(len(samples) // 2 + 1, _MOST_WAIT)
        self.wait = sys.maxsize if is_needed else self.wait
        return samples if is_needed else None

    def _is_needed(self, samples: Samples) -> bool | None:
        """None while it is too early to say."""
        config, complete = self._config, np.flatnonzero(samples.count.all(axis=1))
        if not len(complete):
            return None
        nodes = Nodes(PhaseLabels(config).corrected(samples[complete]), [bus.phases for bus in config.buses])
        if len(nodes) < (needed := samples_needed(nodes) + SPARE):
            return None
        nodes = Nodes(nodes.samples[-needed:], nodes.phases)
        if not (wiring := find_wiring(nodes, config)).is_exact:
            return False
        # Only the other search fits the junctions on record, and it serves while no tap moves.
        if (records := records_of(config)) and records.clusters:
            return any(link.has_taps for link in wiring.links)
        return _has_three_wires(nodes) or any(_is_a_device(link, wiring, nodes) for link in wiring.links)


def _is_a_device(link: Link, wiring: Wiring, nodes: Nodes) -> bool:
    through = nodes.power[beyond(wiring.links, link)].sum() / nodes.power[wiring.source].sum()
    return bool(link.winding or (link.is_stiff and through > _MUCH))


def _has_three_wires(nodes: Nodes) -> bool:
    powers = nodes.current * nodes.volts[:, None]
    size = np.linalg.norm(powers) / np.sqrt(3)
    zero, spread = np.linalg.norm(powers.mean(axis=2)), np.linalg.norm(np.abs(powers).std(axis=2))
    return bool(zero < _NO_ZERO * size and spread > _UNBALANCED * size)
