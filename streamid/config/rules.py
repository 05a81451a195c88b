"""What a configuration must satisfy beyond the type and range of each key."""

from collections import Counter
from collections.abc import Iterator
from math import isclose
from typing import NamedTuple

from streamid.config.schema import Config, Sensors
from streamid.errors import suggestion

MOST_SAMPLES = 1_000_000


class Fault(NamedTuple):
    key: str
    message: str


def broken_rules(config: Config) -> Iterator[Fault]:
    yield from _unsupported(config)
    for name, count in Counter(config.bus_names).items():
        if count > 1:
            yield Fault("bus.name", f"{name!r} is the name of {count} buses")

    frames = config.window.average_seconds * config.frame_rate
    if not isclose(frames, round(frames)):
        yield Fault("window.average_seconds", f"must span a whole number of frames, not {frames:g}")
    if not 1 <= config.window.capacity <= MOST_SAMPLES:
        message = f"must hold from 1 to {MOST_SAMPLES} samples, not {config.window.capacity}"
        yield Fault("window.length_hours", message)

    if set(config.mqtt.prefix) & set("+#"):
        yield Fault("mqtt.prefix", "must not hold the wildcards + and #")
    for key, text in (("mqtt.prefix", config.mqtt.prefix), ("feeder.name", config.feeder.name or "")):
        if any(ord(character) < 32 or 127 <= ord(character) < 160 for character in text):
            yield Fault(key, "must not hold control characters, which brokers refuse in a topic")
    try:
        config.mqtt.host.encode("idna")
    except UnicodeError:
        yield Fault("mqtt.host", f"{config.mqtt.host!r} is neither a host name nor an address")
    try:
        config.http.address[0].encode("idna")
    except ValueError:
        yield Fault("http.listen", f'{config.http.listen!r} is not a host and port, as in "127.0.0.1:9464"')


def missing_for_daemon(config: Config) -> Iterator[Fault]:
    if config.feeder.name is None:
        yield Fault("feeder.name", "is required")
    if len(config.buses) < 2:
        yield Fault("bus", "at least two [[bus]] tables are required")


def unknown_buses(config: Config) -> Iterator[Fault]:
    for name in config.feeder.sources:
        if name not in config.bus_names:
            yield Fault("feeder.source", f"{name!r} is not a bus{suggestion(name, config.bus_names)}")


def _unsupported(config: Config) -> Iterator[Fault]:
    if config.feeder.phases != 1:
        yield Fault("feeder.phases", "three phases are not supported yet; send the positive sequence")
    if len(config.feeder.sources) > 1:
        yield Fault("feeder.source", "more than one source is not supported yet")
    if config.estimator.backend == "gpu":
        yield Fault("estimator.backend", '"gpu" is not supported yet; use "auto" or "cpu"')
    if config.prior.lines:
        yield Fault("prior.line", "known lines are not supported yet; remove these tables")
    yield from _real_transformers(config.sensors, "sensors")
    for number, bus in enumerate(config.buses, 1):
        yield from _real_transformers(bus.sensors, f"bus[{number}].sensors")


def _real_transformers(sensors: Sensors, key: str) -> Iterator[Fault]:
    for kind, sensor in (("voltage", sensors.voltage), ("current", sensors.current)):
        if sensor.transformer_class:
            message = f"class {sensor.transformer_class:g} is not supported yet; only 0, an ideal transformer"
            yield Fault(f"{key}.{kind}.transformer_class", message)
