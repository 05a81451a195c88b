"""The connection to the MQTT broker.

It has no thread. Its owner calls `poll`, so a daemon that is behind reads its socket more slowly, and
keeps no queue that could grow.
"""

import hashlib
import logging
import select
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamid.config.schema import Mqtt
from streamid.ingest.topics import Topics
from streamid.service.client import BufferedClient
from streamid.service.throttle import Throttle
from streamid.tracking.journal import MOST_EVENTS

log = logging.getLogger(__name__)

_ONLINE, _OFFLINE = '{"state": "online"}', '{"state": "offline"}'
_FIRST_RETRY, _SLOWEST_RETRY = 0.25, 4.0
_KEEPALIVE_SECONDS = 30
_PATIENCE_SECONDS = 2.0


class Broker:
    def __init__(self, settings: Mqtt, topics: Topics, on_message: Callable[[str, bytes], None]) -> None:
        self._topics, self._on_message = topics, on_message
        self._name = f"{settings.host}:{settings.port}"
        self._throttle = Throttle(log)
        self._estimate: str | None = None
        self._events: deque[str] = deque(maxlen=MOST_EVENTS)
        self._open = self._heard = False
        self._retry_at, self._retry_delay = 0.0, _FIRST_RETRY
        self.subscribed = False

        # The same for each run, so that the will of a dead connection cannot follow a new "online".
        identity = "streamid" + hashlib.sha256(topics.root.encode()).hexdigest()[:15]
        self._client = client = BufferedClient(
            CallbackAPIVersion.VERSION2, identity, reconnect_on_failure=False
        )
        client.connect_timeout = _PATIENCE_SECONDS
        client.max_queued_messages_set(100)
        client.will_set(topics.status, _OFFLINE, qos=1, retain=True)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message = self._received
        client.connect_async(settings.host, settings.port, _KEEPALIVE_SECONDS)

    def poll(self, timeout: float) -> None:
        """Handle what has arrived, or wait that long for it. Connects, and reconnects, as needed."""
        if self._open:
            self._send_events()
            if (code := self._exchange(timeout)) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._failed("lost", f"Lost the MQTT broker at {self._name} ({code.name})")
        elif time.monotonic() < self._retry_at:
            time.sleep(timeout)
        else:
            try:
                self._client.reconnect()
                self._open = True
            except OSError as error:
                self._failed("unreachable", f"Cannot connect to the MQTT broker at {self._name}: {error}")

    def publish_estimate(self, document: str) -> None:
        """Now, and again after each reconnection, since a restarted broker may have lost it."""
        self._estimate = document
        if self.subscribed:
            self._client.publish(self._topics.estimate, document, qos=1, retain=True)

    def publish_event(self, document: str) -> None:
        """Now, or once the broker is back. The estimate lists the events too, so the oldest may give way."""
        self._events.append(document)
        self._send_events()

    def _send_events(self) -> None:
        while self.subscribed and self._events:
            if (
                self._client.publish(self._topics.events, self._events[0], qos=1).rc
                == MQTTErrorCode.MQTT_ERR_QUEUE_SIZE
            ):
                return
            self._events.popleft()

    def close(self) -> None:
        """A clean disconnection sends no will, so it waits until the broker has "offline"."""
        if not self._open:
            return
        self.subscribed = False
        # The acknowledgement is behind any frames on their way, and nothing will use those now.
        self._on_message, self._client.on_subscribe = lambda topic, payload: None, None
        sent = self._client.publish(self._topics.status, _OFFLINE, qos=1, retain=True)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while sent.rc == MQTTErrorCode.MQTT_ERR_SUCCESS and time.monotonic() < deadline:
            if sent.is_published():
                self._client.disconnect()
                return
            if self._exchange(0.05) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                return

    def _exchange(self, timeout: float) -> MQTTErrorCode:
        """paho's own `loop` reads one packet for each `select`, and wakes itself to acknowledge it."""
        client = self._client
        if (connection := client.socket()) is None:
            return MQTTErrorCode.MQTT_ERR_NO_CONN
        select.select(
            [connection], [connection] if client.want_write() else [], [], 0 if client.has_unread else timeout
        )
        deadline, self._heard = time.monotonic() + timeout, True
        while self._heard and time.monotonic() < deadline:
            self._heard = False
            if code := client.loop_read():
                return code
        return client.loop_write() or client.loop_misc()

    def _failed(self, kind: str, message: str) -> None:
        self._open = self.subscribed = False
        self._throttle.warn(kind, f"{message}; retrying")
        self._retry_at = time.monotonic() + self._retry_delay
        self._retry_delay = min(2 * self._retry_delay, _SLOWEST_RETRY)

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _more: Any) -> None:
        if reason.is_failure:
            self._throttle.warn(
                "refused", f"The MQTT broker at {self._name} refuses the connection: {reason}"
            )
        else:
            client.subscribe(self._topics.all_frames, qos=1)

    def _subscribed(
        self, client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _more: Any
    ) -> None:
        topic = self._topics.all_frames
        if reasons[0].is_failure:
            self._throttle.warn("denied", f"The MQTT broker at {self._name} denies a subscription to {topic}")
            client.disconnect()
            return
        log.info("Subscribed to %s at %s", topic, self._name)
        self.subscribed, self._retry_delay = True, _FIRST_RETRY
        client.publish(self._topics.status, _ONLINE, qos=1, retain=True)
        if self._estimate:
            self.publish_estimate(self._estimate)

    def _received(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._heard = True
        try:
            topic = message.topic
        except UnicodeDecodeError:  # a broker should have refused it
            topic = ""
        self._on_message(topic, bytes(message.payload))
