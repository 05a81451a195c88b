"""The daemon's connection to the MQTT broker: frames in, and its status, estimate and events out."""

import hashlib
import logging
import time
from collections.abc import Callable
from typing import Any

import msgspec
from paho.mqtt.client import Client, MQTTMessageInfo

from streamid.config.schema import Mqtt
from streamid.errors import listing
from streamid.estimate import Estimate
from streamid.ingest.topics import Topics
from streamid.logs import Throttle
from streamid.service.client import MqttClient
from streamid.service.link import Link
from streamid.storage.memory import Memory

log = logging.getLogger(__name__)

_ONLINE, _OFFLINE = '{"state": "online"}', '{"state": "offline"}'
_PATIENCE_SECONDS = 1.5
_MOST_ON_THE_WAY = 20


class Broker:
    """It publishes whatever the memory has that the broker lacks, so nothing queues while that is away."""

    def __init__(
        self, settings: Mqtt, topics: Topics, memory: Memory, on_message: Callable[[str, bytes], None]
    ) -> None:
        self._address, self._topics, self._memory = settings.address, topics, memory
        self._on_message = on_message
        # The same for each run, which finds the session again and lets no dead will follow a new "online".
        identity = "streamid" + hashlib.sha256(topics.root.encode()).hexdigest()[:15]
        self._client = client = MqttClient(settings, identity, lasting=True)
        client.will_set(topics.status, _OFFLINE, qos=1, retain=True)
        client.on_publish = self._acknowledged
        throttle = Throttle(log)
        self.link = Link(
            client,
            topics.incoming,
            self._receive,
            lambda kind, text: throttle.warn(kind, f"{text}; retrying"),
        )
        self._greeted = 0
        self._published: Estimate | None = None
        self._on_the_way: dict[int, str] = {}
        """By message number: an event's id, or the estimate's topic."""

    def poll(self, timeout: float) -> None:
        self.link.poll(timeout)
        if self.link.subscribed:
            self._catch_up()

    def close(self) -> None:
        """A clean disconnection sends no will, so it waits until the broker has "offline".

        Frames that come meanwhile are acknowledged, and passed on like any others.
        """
        if not self.link.open:
            return
        sent, deadline = self._publish(self._topics.status, _OFFLINE), time.monotonic() + _PATIENCE_SECONDS
        while self.link.open and not sent.rc and time.monotonic() < deadline:
            if sent.is_published():
                self._client.disconnect()
                return
            self.link.poll(0.02)

    def _receive(self, topic: str, payload: bytes) -> None:
        self._on_message(topic, payload)
        if topic and not self._topics.is_incoming(topic):  # the session has it from an earlier configuration
            self._client.unsubscribe(topic)

    def _catch_up(self) -> None:
        memory, topics = self._memory, self._topics
        if self._greeted != self.link.subscriptions:
            log.info("Subscribed to %s at %s", listing(topics.incoming, 3), self._address)
            # A broker that has restarted may have lost what it retained.
            self._greeted, self._published = self.link.subscriptions, None
            self._publish(topics.status, _ONLINE)
        if waiting := memory.undelivered.difference(self._on_the_way.values()):
            events = [event for event in memory.events.values() if event.id in waiting]
            for event in events[: max(_MOST_ON_THE_WAY - len(self._on_the_way), 0)]:
                sent = self._client.publish(topics.events, msgspec.json.encode(event), qos=1)
                self._on_the_way[sent.mid] = event.id
        estimate = memory.estimate
        if estimate and estimate is not self._published and topics.estimate not in self._on_the_way.values():
            self._on_the_way[self._publish(topics.estimate, estimate.to_json()).mid] = topics.estimate
            self._published = estimate

    def _publish(self, topic: str, document: str) -> MQTTMessageInfo:
        return self._client.publish(topic, document, qos=1, retain=True)

    def _acknowledged(self, _client: Client, _data: Any, number: int, _reason: Any, _more: Any) -> None:
        self._memory.undelivered.discard(self._on_the_way.pop(number, ""))
