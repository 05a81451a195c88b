"""Publishes frames and readings over MQTT, by the clock or as fast as a daemon takes them."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus

import numpy as np
from paho.mqtt.client import Client, MQTTMessageInfo

from streamid.config.schema import Config, Mqtt
from streamid.errors import UnreachableError
from streamid.ingest.frames import Rows
from streamid.ingest.meters.readings import MeterReadings
from streamid.ingest.topics import Topics
from streamid.service.client import MqttClient
from streamid_sim.head_end import deliveries
from streamid_sim.messages import Format, batches, messages
from streamid_sim.monitor import Monitor, wait_until

_MOST_ON_THE_WAY = 500
"""Messages. Mosquitto drops those beyond a thousand that it holds for a client."""


def replay(
    pieces: Iterable[Rows],
    config: Config,
    speed: float | None,
    form: Format,
    flagged: float = 0,
    batch_seconds: float = 5,
) -> Iterator[float]:
    """Publish at a multiple of real time, or for None at the pace of the daemon's frame counter.

    Yields the data time reached after each batch. At the end the broker has every frame, and for None
    so has the daemon.
    """
    rng = np.random.default_rng(0)
    topics = [Topics(config).frames(bus) for bus in config.bus_names]
    # In a batch longer than the wait, the first buses would close a sample before the last had sent theirs.
    longest = min(config.window.wait_seconds, batch_seconds, speed or batch_seconds)
    with _publisher(config, speed, "frames_total") as publish:
        for batch in batches(pieces, 0 if form is Format.SINGLE else longest, config.frame_rate):
            for message in messages(batch, form, rng.random(batch.polar.shape[:2]) < flagged):
                publish(topics[message.bus], message.payload, float(batch.time[-1]), message.frames)
            yield float(batch.time[-1])


def replay_readings(
    meters: Mapping[str, MeterReadings], config: Config, speed: float | None, late_seconds: float = 0
) -> Iterator[float]:
    """Publish the readings of meters without angles as `replay` does frames, in batches of many meters."""
    if not meters:
        return
    topic = Topics(config).readings
    with _publisher(config, speed, "readings_total") as publish:
        for time_sent, payload, readings in deliveries(meters, late_seconds):
            publish(topic, payload, time_sent, readings)
            yield time_sent


@contextmanager
def _publisher(
    config: Config, speed: float | None, counter: str
) -> Iterator[Callable[[str, bytes, float, int], None]]:
    """Provide a function that publishes one message, paced by the clock or by the daemon's `counter`."""
    with connected(config.mqtt) as client:
        pace = _Counter(Monitor(config.http.address), counter) if speed is None else _Clock(speed)
        receipts: deque[MQTTMessageInfo] = deque(maxlen=_MOST_ON_THE_WAY)

        def publish(topic: str, payload: bytes, data_time: float, count: int) -> None:
            pace.admit(data_time, count)
            if len(receipts) == receipts.maxlen:
                _delivered(receipts[0])
            receipts.append(client.publish(topic, payload, qos=1))

        yield publish
        for receipt in receipts:
            _delivered(receipt)
        pace.finish()


def _delivered(receipt: MQTTMessageInfo) -> None:
    try:
        receipt.wait_for_publish(30)
        if receipt.is_published():
            return
    except RuntimeError:  # paho's word for a lost connection
        pass
    raise UnreachableError("the MQTT broker has stopped taking messages")


@contextmanager
def connected(broker: Mqtt) -> Iterator[Client]:
    client = MqttClient(broker, f"streamid-sim-{secrets.token_hex(5)}")
    name = f"the MQTT broker at {broker.address}"
    try:
        client.reconnect()
    except OSError as error:
        raise UnreachableError(f"cannot connect to {name}: {error}") from None
    client.loop_start()
    try:
        wait_until(client.is_connected, f"{name} to accept the connection", 10)
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


class _Clock:
    """Sends each message when its last frame has been measured."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._origins: tuple[float, float] | None = None

    def admit(self, data_time: float, frames: int) -> None:
        self._origins = data_origin, wall_origin = self._origins or (data_time, time.monotonic())
        if (early := wall_origin + (data_time - data_origin) / self._speed - time.monotonic()) > 0:
            time.sleep(early)

    def finish(self) -> None:
        pass


class _Counter:
    """Keeps the messages that the daemon has not yet counted few enough for a broker to hold."""

    def __init__(self, monitor: Monitor, counter: str) -> None:
        self._monitor, self._counter = monitor, counter
        wait_until(lambda: monitor.get("/readyz")[0] == HTTPStatus.OK, "the daemon to subscribe")
        self._sent = monitor.metrics()[counter]
        self._totals: deque[float] = deque()
        """What the counter will show once it includes each message on the way."""

    def admit(self, data_time: float, frames: int) -> None:
        if len(self._totals) >= _MOST_ON_THE_WAY:
            self._wait_for_at_most(_MOST_ON_THE_WAY - 1)
        self._sent += frames
        self._totals.append(self._sent)

    def finish(self) -> None:
        self._wait_for_at_most(0)

    def _wait_for_at_most(self, on_the_way: int) -> None:
        def caught_up() -> bool:
            counted = self._monitor.metrics()[self._counter]
            while self._totals and self._totals[0] <= counted:
                self._totals.popleft()
            return len(self._totals) <= on_the_way

        wait_until(caught_up, "the daemon to count the frames; does it have the same configuration?", 30)
