"""The daemon's connection to the MQTT broker: frames in, and its status and its results out."""

import hashlib
import logging
import socket
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import msgspec

from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Estimate, Event
from streamid.feeder_state import FeederState
from streamid.ingest.topics import Topics
from streamid.logs import Throttle
from streamid.outputs.abridging import abridged
from streamid.service.link import Fate, Link, Session
from streamid.storage.memory import Memory

log = logging.getLogger(__name__)

_ONLINE, _OFFLINE = '{"state": "online"}', '{"state": "offline"}'
_PATIENCE_SECONDS, _AFTER_REFUSAL_SECONDS = 1.5, 5.0


class Broker:
    """It publishes whatever the memory has that the broker lacks, so nothing queues while that is away."""

    def __init__(self, config: Config, memory: Memory, on_message: Callable[[str, bytes], None]) -> None:
        self._config, self._topics, self._memory = config, Topics(config), memory
        self._on_message, self._throttle = on_message, Throttle(log)
        # The same for each run, which finds the session again and lets no dead will follow a new "online".
        identity = "streamid" + hashlib.sha256(self._topics.root.encode()).hexdigest()[:15]
        session = Session(identity, lasting=True, will=(self._topics.status, _OFFLINE))
        self.link = Link(
            config.mqtt, session, self._topics.incoming, self._receive, self._warn, [self._topics.state]
        )
        self._greeted, self._is_online = 0, False
        self._published: Estimate | None = None
        self._last_state: FeederState | None = None
        """The last one that was sent. If the broker refuses it, the next sample's is tried."""
        self._is_state_refused = False
        self._on_the_way: set[str] = set()
        """Events' ids, and the topics that are retained."""
        self._resting_until: dict[str, float] = {}
        """By topic, after a refusal."""
        self.failures = Counter({"refused": 0, "too_large": 0})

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
        fates, deadline = list[Fate](), time.monotonic() + _PATIENCE_SECONDS
        self.link.publish(self._topics.status, _OFFLINE.encode(), fates.append, retain=True)
        while not fates and time.monotonic() < deadline:
            self.link.poll(0.02)
        if fates:
            self.link.close()

    def _warn(self, kind: str, text: str) -> None:
        self._throttle.warn(kind, f"{text}; retrying")

    def _receive(self, topic: str, payload: bytes) -> None:
        self._on_message(topic, payload)
        if topic and not self._topics.is_incoming(topic):  # the session has it from an earlier configuration
            self.link.unsubscribe(topic)

    def _catch_up(self) -> None:
        memory, topics = self._memory, self._topics
        if self._greeted != self.link.subscriptions:
            log.info("Subscribed to %s at %s", listing(topics.incoming, 3), self._config.mqtt.address)
            # A broker that has restarted may have lost what it retained.
            self._greeted, self._is_online, self._published = self.link.subscriptions, False, None
            self._last_state = None
        if not self._is_online and self._may_send(topics.status):
            self._send(topics.status, _ONLINE.encode(), topics.status, self._note_online)
        if waiting := memory.undelivered - self._on_the_way:
            for event in (event for event in memory.events.values() if event.id in waiting):
                if self._may_send(topics.events):
                    delivered = partial(memory.undelivered.discard, event.id)
                    self._send(topics.events, self._of_event(event), event.id, delivered)
        if (
            (estimate := memory.estimate)
            and estimate is not self._published
            and self._may_send(topics.estimate)
        ):
            published = partial(self._note_published, estimate)
            self._send(topics.estimate, self._of_estimate(estimate), topics.estimate, published)
        if (state := memory.state) and state is not self._last_state and self._may_send(topics.state):
            self._last_state, kept = state, ("format", "feeder", "time", "verdict")
            payload = self._fitted("A state", topics.state, state.to_json().encode(), state, kept, "state")
            self._send(topics.state, payload, topics.state, partial(self._note_state, is_refused=False))

    def _note_state(self, *, is_refused: bool) -> None:
        """Log once that the broker refuses the state, as an access list that predates the topic does."""
        topic = self._topics.state
        if is_refused and not self._is_state_refused:
            log.warning(
                "The MQTT broker refuses %s. Add 'topic write %s' to its ACL. /state has the same",
                topic,
                topic,
            )
        elif self._is_state_refused and not is_refused:
            log.info("The MQTT broker now takes %s", topic)
        self._is_state_refused = is_refused

    def _note_online(self) -> None:
        self._is_online = True

    def _note_published(self, estimate: Estimate) -> None:
        self._published = estimate

    def _may_send(self, topic: str) -> bool:
        is_resting = time.monotonic() < self._resting_until.get(topic, 0)
        return self.link.has_room and topic not in self._on_the_way and not is_resting

    def _send(self, topic: str, payload: bytes, key: str, on_done: Callable[[], None]) -> None:
        def on_fate(fate: Fate) -> None:
            self._on_the_way.discard(key)
            if fate is Fate.DELIVERED:
                on_done()
            elif fate is Fate.REFUSED:
                self.failures["refused"] += 1
                self._resting_until[topic] = time.monotonic() + _AFTER_REFUSAL_SECONDS
                if topic == self._topics.state:
                    self._note_state(is_refused=True)

        if self.link.fits(topic, payload):
            self._on_the_way.add(key)
            self.link.publish(topic, payload, on_fate, retain=key == topic)
        else:  # not even its stand-in does
            on_done()

    def _of_estimate(self, estimate: Estimate) -> bytes:
        kept = "format", "feeder", "verdict", "window"
        shown = abridged(estimate)
        document = (
            shown if shown is estimate else msgspec.to_builtins(shown) | {"abridged": self._url("estimate")}
        )
        return self._fitted(
            "An estimate", self._topics.estimate, msgspec.json.encode(document), estimate, kept
        )

    def _url(self, route: str) -> str:
        host, port = self._config.http.address
        host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        return f"http://{host}:{port}/{route}"

    def _of_event(self, event: Event) -> bytes:
        whole = msgspec.json.encode(event)
        return self._fitted("An event", self._topics.events, whole, event, ("id", "kind", "time"))

    def _fitted(
        self,
        what: str,
        topic: str,
        whole: bytes,
        value: object,
        kept: tuple[str, ...],
        route: str = "estimate",
    ) -> bytes:
        """The whole, or else those of its fields with where to find it."""
        if self.link.fits(topic, whole):
            return whole
        url, limit = self._url(route), self.link.limit.bytes
        self.failures["too_large"] += 1
        self._throttle.warn(
            f"too large for {topic}",
            f"{what} of {len(whole):,} bytes is too large for the MQTT broker, which gets no packet over "
            f"{limit:,}. {topic} says that it is at {url}. Raise the broker's max_packet_size",
        )
        short = {key: getattr(value, key) for key in kept}
        return msgspec.json.encode(short | {"too_large": {"bytes": len(whole), "limit": limit, "url": url}})
