"""A connection to the broker, with its subscriptions, which is made again whenever it is lost.

Its owner calls `poll`, so a daemon that is behind reads its socket more slowly, and keeps no queue that could
grow. Only connecting has a thread, since a name lookup or a handshake can take any time.

Each connection has a client of its own. So credentials are read anew, and nothing is sent again but by the
owner. It speaks MQTT 5 where the broker does, since only that tells when a message is refused.
"""

import select
import threading
import time
from collections.abc import Callable, Collection, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from paho.mqtt import MQTTException
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamid.config.schema import Mqtt
from streamid.errors import InputError, listing
from streamid.service.client import MOST_ON_THE_WAY, MqttClient
from streamid.service.packet_limit import PacketLimit

_FIRST_RETRY, _SLOWEST_RETRY = 0.25, 4.0
_OVERHEAD = 10
"""Bytes of a packet beside its topic and payload."""


class Fate(Enum):
    """Of a message."""

    DELIVERED = auto()
    REFUSED = auto()
    LOST = auto()
    """The connection ended before the broker answered."""


class Session(NamedTuple):
    identity: str
    lasting: bool = False
    will: tuple[str, str] | None = None
    """A topic and a payload, which is retained."""


class _Sent(NamedTuple):
    topic: str
    size: int
    on_fate: Callable[[Fate], None]


class Link:
    def __init__(
        self,
        settings: Mqtt,
        session: Session,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_trouble: Callable[[str, str], None],
        optional: Collection[str] = (),
    ) -> None:
        """`on_trouble` gets a kind, of which there are few, and a sentence.

        A refusal on one of the `optional` topics is no trouble, and only its message's fate tells of it.
        Raises InputError for credentials that cannot be used.
        """
        self._settings, self._session, self._topics = settings, session, topics
        self._on_message, self._on_trouble, self._optional = on_message, on_trouble, optional
        self._broker, self._version_5 = f"The MQTT broker at {settings.address}", True
        self._client = self._new_client()
        self._attempt: threading.Thread | None = None
        self._error: Exception | None = None
        self._refusal: str | None = None
        self._heard = self._is_accepted = False
        self._retry_at, self._retry_delay = 0.0, _FIRST_RETRY
        self._on_the_way: dict[int, _Sent] = {}
        self._room = MOST_ON_THE_WAY
        self.limit = PacketLimit()
        self.open = self.subscribed = False
        self.subscriptions = 0
        """How often it has subscribed."""
        self.refused: dict[str, str] = {}
        """Why, for each topic on which the last message was."""

    @property
    def has_room(self) -> bool:
        return self.subscribed and len(self._on_the_way) < self._room

    @property
    def trouble(self) -> str | None:
        """What keeps it from being ready."""
        if not self.subscribed:
            return (
                self._refusal or f"not {'subscribed at' if self._topics else 'connected to'} the MQTT broker"
            )
        return next(iter(self.refused.copy().values()), None)

    def fits(self, topic: str, payload: bytes) -> bool:
        return _size(topic, payload) <= self.limit.bytes

    def publish(
        self, topic: str, payload: bytes, on_fate: Callable[[Fate], None], *, retain: bool = False
    ) -> None:
        """While it is open. Those that are lost are told so from the last to the first."""
        sent = self._client.publish(topic, payload, qos=1, retain=retain)
        self._on_the_way[sent.mid] = _Sent(topic, _size(topic, payload), on_fate)

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    def close(self) -> None:
        """So that the broker sends no will."""
        if self.open:
            self._client.disconnect()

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
                    address = self._settings.address
                    self._failed(
                        "unreachable", f"Cannot connect to the MQTT broker at {address}: {self._error}"
                    )
        elif time.monotonic() < self._retry_at:
            time.sleep(timeout)
        else:
            self._attempt = threading.Thread(target=self._connect, name="connect", daemon=True)
            self._attempt.start()

    def _new_client(self) -> MqttClient:
        identity, lasting, will = self._session
        client = MqttClient(self._settings, identity, lasting=lasting, version_5=self._version_5)
        if will:
            client.will_set(*will, qos=1, retain=True)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message, client.on_publish = self._received, self._acknowledged
        return client

    def _connect(self) -> None:
        try:
            self._client = self._new_client()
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
            if code := self._read():
                return code
        return client.loop_write() or client.loop_misc()

    def _read(self) -> MQTTErrorCode:
        try:
            return self._client.loop_read()
        except (ValueError, KeyError, MQTTException):
            if self._heard:  # it came from the owner
                raise
            # As for "packet too large" in an acknowledgement, which Mosquitto sends and MQTT does not allow.
            return MQTTErrorCode.MQTT_ERR_PROTOCOL

    def _lost(self, code: MQTTErrorCode) -> None:
        if connection := self._client.socket():
            connection.close()
        unanswered, self._on_the_way = list(self._on_the_way.values()), {}
        self.limit.lost(max((own.size for own in unanswered), default=0))
        for own in reversed(unanswered):
            own.on_fate(Fate.LOST)
        is_unanswered, self._is_accepted = not (self._is_accepted or self._refusal), False
        if is_unanswered and self._version_5:  # it may know only MQTT 3.1.1
            self.open = self._version_5 = False
            return
        self._version_5 = True
        if self._refusal:
            self._failed("refused", self._refusal)
        elif self.subscribed:
            self._failed("lost", f"Lost the MQTT broker at {self._settings.address} ({code.name})")
        else:
            advice = "It may want TLS, or another certificate" if is_unanswered else "Its log may say why"
            self._failed("closed", f"{self._broker} closes the connection at once. {advice}")

    def _failed(self, kind: str, message: str) -> None:
        self.open = self.subscribed = False
        self._on_trouble(kind, message)
        self._retry_at = time.monotonic() + self._retry_delay
        self._retry_delay = min(2 * self._retry_delay, _SLOWEST_RETRY)

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, stated: Any) -> None:
        if reason.is_failure:
            if not (self._version_5 and reason == "Unsupported protocol version"):
                self._refusal = f"{self._broker} refuses the connection: {reason}"
            return
        self._is_accepted, self._room = (
            True,
            min(getattr(stated, "ReceiveMaximum", MOST_ON_THE_WAY), MOST_ON_THE_WAY),
        )
        self.limit.state(getattr(stated, "MaximumPacketSize", None))
        if self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._ready()

    def _subscribed(
        self, client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _more: Any
    ) -> None:
        if denied := [
            topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure
        ]:
            self._refusal = f"{self._broker} denies a subscription to {listing(denied)}"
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

    def _acknowledged(self, _client: Client, _data: Any, number: int, reason: ReasonCode, _more: Any) -> None:
        self._heard = True
        if (sent := self._on_the_way.pop(number, None)) is None:
            return
        self.limit.passed(sent.size)
        if reason.is_failure and sent.topic not in self._optional:
            user = (
                f"user {self._settings.username!r}"
                if self._settings.username
                else "a client with no username"
            )
            self.refused[sent.topic] = f"{self._broker} refuses {sent.topic} from {user}: {reason}"
            self._on_trouble("denied", f"{self.refused[sent.topic]}. Check the account and the broker's ACL")
        else:
            self.refused.pop(sent.topic, None)
        sent.on_fate(Fate.REFUSED if reason.is_failure else Fate.DELIVERED)


def _size(topic: str, payload: bytes) -> int:
    return len(topic.encode()) + len(payload) + _OVERHEAD
