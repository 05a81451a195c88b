"""A connection to the broker, with its subscriptions, which is made again whenever it is lost.

Its owner calls `poll`, so a daemon that is behind reads its socket more slowly, and keeps no queue that could
grow. Only connecting has a thread, since a name lookup or a handshake can take any time.
"""

import select
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamid.errors import InputError, listing
from streamid.service.client import MqttClient

_FIRST_RETRY, _SLOWEST_RETRY = 0.25, 4.0


class Link:
    def __init__(
        self,
        client: MqttClient,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_trouble: Callable[[str, str], None],
    ) -> None:
        """`on_trouble` gets a kind, of which there are few, and a sentence."""
        self._client, self._topics, self._on_message, self._on_trouble = (
            client,
            topics,
            on_message,
            on_trouble,
        )
        self._name = f"{client.host}:{client.port}"
        self._attempt: threading.Thread | None = None
        self._error: Exception | None = None
        self._refusal: str | None = None
        self._heard = False
        self._retry_at, self._retry_delay = 0.0, _FIRST_RETRY
        self.open = self.subscribed = False
        self.subscriptions = 0
        """How often it has subscribed."""
        client.on_connect, client.on_subscribe, client.on_message = (
            self._connected,
            self._subscribed,
            self._received,
        )

    def poll(self, timeout: float) -> None:
        """Handle what has arrived, or wait that long for it."""
        if self.open:
            if (code := self._exchange(timeout)) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._lost(code)
        elif self._attempt:
            self._attempt.join(timeout)
            if not self._attempt.is_alive():
                self._attempt, self.open = None, self._error is None
                if self._error:
                    self._failed(
                        "unreachable", f"Cannot connect to the MQTT broker at {self._name}: {self._error}"
                    )
        elif time.monotonic() < self._retry_at:
            time.sleep(timeout)
        else:
            self._attempt = threading.Thread(target=self._connect, name="connect", daemon=True)
            self._attempt.start()

    def _connect(self) -> None:
        try:
            self._client.reconnect()
            self._error = self._refusal = None
        except (OSError, InputError) as error:
            self._error = error

    def _exchange(self, timeout: float) -> MQTTErrorCode:
        """paho's own `loop` reads one packet for each `select`, and wakes itself to acknowledge it."""
        client = self._client
        if (connection := client.socket()) is None:
            return MQTTErrorCode.MQTT_ERR_NO_CONN
        writing = [connection] if client.want_write() else []
        select.select([connection], writing, [], 0 if client.has_unread else timeout)
        deadline, self._heard = time.monotonic() + timeout, True
        while self._heard and time.monotonic() < deadline:
            self._heard = False
            if code := client.loop_read():
                return code
        return client.loop_write() or client.loop_misc()

    def _lost(self, code: MQTTErrorCode) -> None:
        broker = f"The MQTT broker at {self._name}"
        if self._refusal:
            self._failed("refused", f"{broker} {self._refusal}")
        elif self.subscribed:
            self._failed("lost", f"Lost the MQTT broker at {self._name} ({code.name})")
        else:
            self._failed(
                "closed", f"{broker} closes the connection at once. It may want TLS, or another certificate"
            )

    def _failed(self, kind: str, message: str) -> None:
        self.open = self.subscribed = False
        self._on_trouble(kind, message)
        self._retry_at = time.monotonic() + self._retry_delay
        self._retry_delay = min(2 * self._retry_delay, _SLOWEST_RETRY)

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _more: Any) -> None:
        if reason.is_failure:
            self._refusal = f"refuses the connection: {reason}"
        elif self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._ready()

    def _subscribed(
        self, client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _more: Any
    ) -> None:
        if denied := [
            topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure
        ]:
            self._refusal = f"denies a subscription to {listing(denied)}"
            client.disconnect()
        else:
            self._ready()

    def _ready(self) -> None:
        self.subscribed, self._retry_delay = True, _FIRST_RETRY
        self.subscriptions += 1

    def _received(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._heard = True
        try:
            topic = message.topic
        except UnicodeDecodeError:  # a broker should have refused it
            topic = ""
        self._on_message(topic, bytes(message.payload))
