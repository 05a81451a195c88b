"""The MQTT topics of one feeder."""

import re
from urllib.parse import quote, unquote

from streamid.config.schema import Config

# Besides the four that a topic gives a meaning to, control characters: brokers refuse them.
_SPECIAL = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]")


def _level(name: str) -> str:
    return _SPECIAL.sub(lambda match: quote(match[0], safe=""), name)


class Topics:
    def __init__(self, config: Config) -> None:
        self.root = f"{config.mqtt.prefix}/{_level(config.feeder.name or '')}"
        self.estimate = f"{self.root}/estimate"
        self.events = f"{self.root}/events"
        self.status = f"{self.root}/status"
        self._frames = f"{self.root}/frames/"
        # Not +: a name whose slash was left unencoded must be counted, and not go unheard.
        self.all_frames = f"{self._frames}#"
        self._buses = {name: bus for bus, name in enumerate(config.bus_names)}
        self._by_topic = {self.frames(name): bus for name, bus in self._buses.items()}

    def frames(self, bus: str) -> str:
        return self._frames + _level(bus)

    def bus_of(self, topic: str) -> int | None:
        if (bus := self._by_topic.get(topic)) is not None:
            return bus
        level = topic[len(self._frames) :]
        return None if "/" in level else self._buses.get(unquote(level))
