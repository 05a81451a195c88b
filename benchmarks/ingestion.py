"""How fast frames become samples, each time beside a baseline from the same run.

The subscriber is stopped while Mosquitto is filled, and timed as it takes the backlog. So the publisher's own
speed, which is lower, has no part in the figure.
"""

import multiprocessing
import time
import timeit
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from multiprocessing.synchronize import Event

import numpy as np
import psutil
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from report import arguments, print_table
from streamid.arrays import Complexes, Floats
from streamid.averaging.averager import Averager
from streamid.averaging.means import average, bridge_gaps
from streamid.averaging.polar import PolarNoise, polar_noise
from streamid.config.loading import parse_config
from streamid.config.schema import Config
from streamid.ingest.frames import Frames
from streamid.ingest.topics import Topics
from streamid_sim.feeder import Feeder
from streamid_sim.generated import generate_feeder
from streamid_sim.messages import Format, batches, messages
from streamid_sim.monitor import wait_until
from streamid_sim.networks import load_feeder
from streamid_sim.replay import connected
from streamid_sim.simulation import Simulation
from streamid_sim.testbed import mosquitto, running_testbed

Backlog = list[tuple[str, bytes]]
RUNS = 3


def backlog_of(simulation: Simulation, form: Format, seconds: float) -> Backlog:
    config = parse_config(simulation.settings(), "benchmark")
    topics = [Topics(config).frames(bus) for bus in config.bus_names]
    stretches = batches(simulation.frames(), seconds, config.frame_rate)
    return [(topics[sent.bus], sent.payload) for rows in stretches for sent in messages(rows, form)]


def drain(pid: int, config: Config, backlog: Backlog, qos: int, taken: Callable[[], object]) -> float:
    """Seconds."""
    (subscriber := psutil.Process(pid)).suspend()
    try:
        with connected(config.mqtt) as client:
            receipts = deque(maxlen=5000)
            for topic, payload in backlog:
                receipts.append(client.publish(topic, payload, qos))
                if len(receipts) == receipts.maxlen:
                    receipts[0].wait_for_publish()
            client.publish("end", qos=1).wait_for_publish()
    finally:
        subscriber.resume()
    began = time.perf_counter()
    wait_until(taken, "the backlog to be taken")
    return time.perf_counter() - began


def unlimited(port: int) -> AbstractContextManager[object]:
    return mosquitto(port, "max_queued_messages 0")


def count(config: Config, expected: int, ready: Event, done: Event) -> None:
    """The baseline: a paho client that does nothing else."""
    client, counted = Client(CallbackAPIVersion.VERSION2), 0

    def on_message(*_: object) -> None:
        nonlocal counted
        if (counted := counted + 1) == expected:
            done.set()
            client.disconnect()

    client.on_message, client.on_subscribe = on_message, lambda *_: ready.set()
    client.connect(config.mqtt.host, config.mqtt.port)
    client.subscribe(Topics(config).incoming[0], qos=1)
    client.loop_forever()


def through_mosquitto(simulation: Simulation, form: Format, seconds: float, qos: int) -> list[object]:
    backlog, ours, theirs = backlog_of(simulation, form, seconds), [], []
    frames = 3000 * simulation.minutes * len(simulation.feeder.buses)
    for _ in range(RUNS):
        with running_testbed(simulation.settings(), unlimited) as bed:
            # A scrape takes the daemon's time, so they are spaced out.
            def taken() -> bool:
                return time.sleep(0.1) or bed.monitor.metrics()["frames_total"] == frames

            ours.append(frames / drain(bed.daemon.pid, bed.config, backlog, qos, taken))
            metrics = bed.monitor.metrics()
            assert metrics["frames_used_total"] + metrics["frames_pending"] == frames
            assert metrics["samples_total"] == simulation.minutes - 1
            bed.daemon.terminate()
            bed.daemon.wait()

            ready, done = multiprocessing.Event(), multiprocessing.Event()
            counter = multiprocessing.Process(target=count, args=(bed.config, len(backlog), ready, done))
            counter.start()
            wait_until(ready.is_set, "the counting client")
            theirs.append(frames / drain(counter.pid or 0, bed.config, backlog, qos, done.is_set))
            counter.join()
    ratios = ", ".join(f"{a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
    name = f"{form}, {len(simulation.feeder.buses)} PMUs, {frames // len(backlog)} to a message"
    return [name, qos, *(f"{np.median(rates):,.0f}" for rates in (ours, theirs)), ratios]


def mean_in_numpy(polar: Floats, noise: PolarNoise) -> tuple[Complexes, Floats]:
    """What `average` does for one phase with no frame missing."""
    magnitude, unit = polar[..., 0::2], np.exp(1j * polar[..., 1::2])
    reference = unit[..., 0].sum(axis=1)
    unit *= (reference.conj() / np.abs(reference))[:, None, None]
    power, doubled = magnitude**2, unit**2
    sizes = np.stack([np.ones(power.shape[1:]), power.mean(axis=0)]).T
    skews = np.stack([doubled.mean(axis=0), (power * doubled).mean(axis=0)]).T
    size, skew = sizes * (noise.along + noise.across), skews * (noise.along - noise.across)
    covariance = np.stack([size + skew.real, skew.imag, size - skew.real], axis=-1) / (2 * len(polar))
    return noise.gain * (magnitude * unit).mean(axis=0).T, covariance


def kernel(feeder: Feeder) -> list[object]:
    simulation = Simulation(feeder, 1)
    (rows,), buses = simulation.frames(), len(feeder.buses)
    noise, present = polar_noise(np.full((2, buses), 1e-4)), np.ones((3000, buses), dtype=np.bool_)
    polar = np.ascontiguousarray(rows.polar)
    coverage = bridge_gaps(polar, present, rows.weight, present[0], 12)
    jobs = (lambda: average(polar, rows.weight, coverage, noise), lambda: mean_in_numpy(polar, noise))
    for ours, theirs in zip(*(job() for job in jobs), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12 * np.abs(theirs).max())

    averager, frames = Averager(parse_config(simulation.settings(), "benchmark")), rows.frames()

    def minutes() -> Iterator[Frames]:
        while True:
            frames.time[:] += 60
            yield frames

    stream = minutes()
    ours, theirs, whole = (
        len(frames) / np.median(timeit.repeat(job, number=1, repeat=21)) / 1e6
        for job in (*jobs, lambda: averager.add(next(stream)))
    )
    return [buses, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}", f"{whole:.1f}"]


if __name__ == "__main__":
    given = arguments(__doc__, parts=["kernel", "mqtt"])
    case, large = load_feeder(given.case), generate_feeder(400, 0)
    if "kernel" in given.only:
        headings = ["buses", "kernel, M frames/s", "NumPy", "ratio", "the whole averager"]
        print_table(headings, map(kernel, (case, large)))
    if "mqtt" in given.only:
        runs = [
            *((Simulation(case, 1), Format.SINGLE, 0, qos) for qos in (0, 1)),
            *((Simulation(large, 8), Format.PACKED, seconds, qos) for seconds in (5, 1) for qos in (0, 1)),
        ]
        headings = ["messages", "QoS", "streamid, frames/s", "counting client", "ratio by run"]
        print_table(headings, (through_mosquitto(*run) for run in runs))
