"""What the tests of the real daemon share."""

import json
import time
from contextlib import contextmanager

import psutil
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamid_sim.generated import generate_feeder
from streamid_sim.messages import Format
from streamid_sim.monitor import wait_until
from streamid_sim.replay import replay
from streamid_sim.simulation import START, Simulation

FEEDER = generate_feeder(5, 0)
ROOT_TOPIC = "streamid/generated5"


def settings(rate=50):
    return Simulation(FEEDER, 0, frames_per_second=rate).settings() | {"estimator": {"every_minutes": 1}}


def send(testbed, first, minutes, form=Format.PACKED):
    simulation = Simulation(FEEDER, minutes, 0, 1e-4, int(testbed.config.frame_rate), START + 60 * first)
    for _ in replay(simulation.frames(), testbed.config, None, form):
        pass


def settled(testbed):
    wait_until(lambda: not testbed.monitor.metrics()["solving"], "the solver")
    return testbed.monitor.estimate()


def total(metrics, name):
    return sum(value for series, value in metrics.items() if series.startswith(name))


@contextmanager
def listener(port):
    """A client, and the last message that it has seen on each of the daemon's own topics."""
    client, seen = Client(CallbackAPIVersion.VERSION2, f"listener{time.monotonic_ns()}"), {}
    client.on_message = lambda _c, _d, message: seen.update({message.topic.split("/")[-1]: message})
    client.connect("127.0.0.1", port)
    client.subscribe([(f"{ROOT_TOPIC}/{topic}", 1) for topic in ("status", "estimate", "events", "state")])
    client.loop_start()
    try:
        yield client, seen
    finally:
        client.disconnect()
        client.loop_stop()


def wait_for_state(seen, state):
    wait_until(lambda: "status" in seen and json.loads(seen["status"].payload) == {"state": state}, state, 20)


def solver_of(testbed):
    (child,) = psutil.Process(testbed.daemon.pid).children()
    return child


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for_metric(testbed, name, value, seconds=30):
    wait_until(lambda: testbed.monitor.metrics()[name] == value, f"{name} to be {value}", seconds)


def publish(testbed, pieces):
    """Whether or not the daemon is there to take them."""
    for _ in replay(pieces, testbed.config, 1e9, Format.PACKED):
        pass
