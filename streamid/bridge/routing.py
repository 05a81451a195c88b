"""Finds the mapped channels in a device's frames."""

import math
from collections.abc import Iterator

from streamid.config.wiring import Source, Wiring
from streamid.errors import suggestion
from streamid.ingest.assembly import Instant
from streamid.ingest.c37118 import Configuration, Data
from streamid.textual.text import Lookup


class Routes:
    """For one source, while its device has this configuration."""

    def __init__(self, configuration: Configuration, source: Source, wiring: Wiring, rate: float) -> None:
        self.configuration, self._source = configuration, source
        self.faults: list[str] = []
        self._channels: dict[int, dict[str, int]] = {}
        """By station, and by the name that the mapping has."""
        lookup = Lookup(configuration.places)
        for bus, term in ((bus, term) for bus, terms in wiring.items() for term in terms):
            for name in term.parts["phasor"] if term.source == source else ():
                if (found := lookup.find(name)) is None:
                    hint = suggestion(name, configuration.names.values())
                    self.faults.append(
                        f"bus {bus!r} needs {name!r}, which is not the name of one channel{hint}"
                    )
                    continue
                station, channel = configuration.places[found]
                self._channels.setdefault(station, {})[name] = channel
                if configuration.stations[station].channels[channel].is_current != (term.kind == "current"):
                    self.faults.append(
                        f"bus {bus!r} takes {name!r} as a {term.kind}, and the device says otherwise"
                    )
        if not math.isclose(configuration.rate, rate, rel_tol=1e-4):
            self.faults.append(
                f"it sends {configuration.rate:g} frames a second, and feeder.frames_per_second is {rate:g}"
            )

    def instants(self, data: Data) -> Iterator[Instant]:
        for station, channels in self._channels.items():
            status, phasors = data.stations[station]
            readings = [((name, "real"), phasors[k].real) for name, k in channels.items()]
            readings += [((name, "imag"), phasors[k].imag) for name, k in channels.items()]
            yield Instant(self._source, data.time, readings, status)
