"""Gives the voltages and currents of the window's samples, each with the switches and sensors of its time."""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.estimate import Estimate, Event
from streamid.estimation.state.document import NamedBus, feeder_state, named_buses
from streamid.estimation.state.estimator import StateEstimator, StateModel
from streamid.feeder_state import FeederState
from streamid.tracking.states import INCOMPLETE
from streamid.window.rolling import Window

_VALUES_AT_ONCE = 1_000_000


class Voltages(NamedTuple):
    """The voltages of some samples. A sample that has no state has NaN throughout."""

    times: Floats
    """[samples] The starts, in Unix seconds."""
    phasors: Complexes
    """[samples, phases of all buses] In the order of `Flows.buses`."""
    sigma: Floats


class Flows:
    """The states that one estimate gives to the samples of a window."""

    def __init__(self, model: StateModel, estimate: Estimate, window: Window, sites: dict[str, int]) -> None:
        """`sites` maps the name of each metered bus to one of its meters."""
        self._model, self._estimate, self._window, self._sites = model, estimate, window, sites
        self._estimator = lru_cache(maxsize=4)(lambda service: StateEstimator(model, np.frombuffer(service)))

    @cached_property
    def buses(self) -> list[NamedBus]:
        return named_buses(self._model.circuit, self._present.tableau)

    def latest(self, blind: Flags | None, dead: Iterable[str]) -> FeederState | None:
        """Return the state of the last sample, or None if that sample does not belong to the model.

        `blind` [2, meters] marks the sensors that are out of service, and `dead` names the buses that are
        dead.
        """
        if not _is_usable(self._window.labels[-1:])[0] or self._feeds_any(self._present, dead):
            return None
        sample = self._window.since(self._window.total - 1)
        states, time = self._present.states(sample, blind), float(sample.span[0, 0])
        return feeder_state(self._model.circuit, self._present.tableau, states, time, self._estimate)

    def last_of_estimate(self) -> FeederState | None:
        """Return the state of the last sample, if the window has gained none since the estimate."""
        number = int(self._epochs_at(self._times())[-1])
        return None if number < 0 else self.latest(self._model.epochs[number].blind, ())

    def voltages(self) -> Iterator[Voltages]:
        """Yield the voltages of all samples in the window, some at a time."""
        window, nodes = self._window, [node for bus in self.buses for node in bus.nodes]
        times = self._times()
        epoch_of, size = self._epochs_at(times), max(_VALUES_AT_ONCE // self._present.tableau.states, 1)
        for first in range(0, len(times), size):
            part = slice(first, first + size)
            phasors = np.full((len(times[part]), len(nodes)), np.nan, dtype=np.complex128)
            sigma = np.full(phasors.shape, np.nan)
            for number in np.unique(epoch_of[part][epoch_of[part] >= 0]).tolist():
                rows, epoch = np.flatnonzero(epoch_of[part] == number), self._model.epochs[number]
                states = self._estimator(epoch.service.tobytes()).states(
                    window[window.oldest + first + rows], epoch.blind
                )
                phasors[rows], sigma[rows] = states.phasors[:, nodes], states.sigma[:, nodes]
            yield Voltages(times[part], phasors, sigma)

    @property
    def _present(self) -> StateEstimator:
        return self._estimator(self._model.service.tobytes())

    def _times(self) -> Floats:
        return self._window.starts(np.arange(self._window.oldest, self._window.total))

    def _epochs_at(self, times: Floats) -> Integers:
        """Return [samples] the epoch of each sample in the window, or −1 if the sample can have no state.

        A sample that lacks too many values for the fit belongs to the epoch of the samples around it.
        """
        epochs, epoch_of = self._model.epochs, np.full(len(times), -1)
        for number, epoch in enumerate(epochs):
            epoch_of[np.isin(times, epoch.source.starts())] = number
        if not len(known := np.flatnonzero(epoch_of >= 0)):
            return epoch_of
        later = np.searchsorted(known, np.arange(len(times)))
        before, after = (epoch_of[known[places.clip(0, len(known) - 1)]] for places in (later - 1, later))
        services = np.array([epoch.service for epoch in epochs])
        around = np.where(
            later < len(known),
            np.all(services[:, None] == services, axis=2)[before, after],
            np.all(services == self._model.service, axis=1)[before],
        )
        epoch_of = np.where((epoch_of < 0) & around & _is_usable(self._window.labels), before, epoch_of)
        for start, end, buses in _outages(self._estimate.events):
            for number in np.unique(
                epoch_of[during := (times >= start) & (times < end) & (epoch_of >= 0)]
            ).tolist():
                if self._feeds_any(self._estimator(epochs[number].service.tobytes()), buses):
                    epoch_of[during & (epoch_of == number)] = -1
        return np.asarray(epoch_of)

    def _feeds_any(self, estimator: StateEstimator, buses: Iterable[str]) -> bool:
        """Return whether the model feeds one of these dead buses, and so does not apply."""
        meters = [self._sites[bus] for bus in buses if bus in self._sites]
        return bool(
            np.isin(self._model.circuit.proposal.metering.pmu[estimator.tableau.is_used], meters).any()
        )


def _is_usable(labels: Integers) -> Flags:
    return np.asarray((labels >= 0) | (labels == INCOMPLETE))


def _outages(events: Iterable[Event]) -> Iterator[tuple[float, float, tuple[str, ...]]]:
    """Yield the start, the end and the buses of each outage. It may have begun before the first event."""
    since: dict[str, float] = {}
    for event in events:
        if event.kind == "outage_began":
            since |= dict.fromkeys(event.buses, event.time.timestamp())
        elif event.kind == "outage_ended":
            yield from ((since.pop(bus, -np.inf), event.time.timestamp(), (bus,)) for bus in event.buses)
    yield from ((start, np.inf, (bus,)) for bus, start in since.items())
