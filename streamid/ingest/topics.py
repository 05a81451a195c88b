"""The MQTT topics of one feeder."""

from urllib.parse import unquote

from streamid.config.schema import Config
from streamid.config.wiring import Source, live_wiring
from streamid.textual.text import topic_level


class Topics:
    def __init__(self, config: Config) -> None:
        self.root = f"{config.mqtt.prefix}/{topic_level(config.feeder.name or '')}"
        self.estimate = f"{self.root}/estimate"
        self.events = f"{self.root}/events"
        self.state = f"{self.root}/state"
        self.status = f"{self.root}/status"
        self._frames = f"{self.root}/frames/"
        self.readings = f"{self.root}/frames"
        """The topic for the readings of many meters in one message. The frames' subscription covers it."""
        self._buses = {name: bus for bus, name in enumerate(config.pmus.bus_names)}
        self._by_topic = {self.frames(name): bus for name, bus in self._buses.items()}
        self.sources: dict[str, list[Source]] = {}
        """By the topics of other systems."""
        for source in dict.fromkeys(term.source for terms in live_wiring(config).values() for term in terms):
            if source.where:
                self.sources.setdefault(source.where, []).append(source)
        # Not +: a name whose slash was left unencoded must be counted, and not go unheard.
        self.incoming = [f"{self._frames}#", *self.sources]

    def frames(self, bus: str) -> str:
        return self._frames + topic_level(bus)

    def is_incoming(self, topic: str) -> bool:
        return topic.startswith(self._frames) or topic == self.readings or topic in self.sources

    def bus_of(self, topic: str) -> int | None:
        if (bus := self._by_topic.get(topic)) is not None:
            return bus
        return self._buses.get(self.name_in(topic) or "")

    def name_in(self, topic: str) -> str | None:
        """Return the name of the bus or the meter whose own topic this is."""
        level = topic.removeprefix(self._frames)
        return None if "/" in level or level == topic else unquote(level)
