"""One suite for every reader: the same phasors in each format and unit give the same frames."""

import csv
import json
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pytest

from streamid.bridge.routing import Routes
from streamid.bridge.stream import Stream
from streamid.config.loading import parse_config
from streamid.config.wiring import Source, live_wiring
from streamid.ingest import packed
from streamid.ingest.assembly import Assembler
from streamid.ingest.c37118 import Splitter
from streamid.ingest.frames import Frames, Rows
from streamid.ingest.inbox import Inbox
from streamid.ingest.mapping import Recipe
from streamid.ingest.recording import Recording
from streamid.ingest.topics import Topics
from streamid.textual.times import iso_8601
from streamid_sim.files import write_recording
from streamid_sim.messages import Format, messages
from streamid_sim.synchrophasor import Concentrator
from support import T0

BUSES = ("<b>A&B</b>", "=1+1", "Süd.1")
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass
class Site:
    """What the devices send: phasors [instants, buses, channels], in the units that `keys` state."""

    rate: int = 50
    phases: int = 1
    channels: int = 1
    keys: dict = field(default_factory=dict)

    def __post_init__(self):
        rng, shape = np.random.default_rng(0), (30, len(BUSES), self.channels)
        self.time = T0 + np.arange(shape[0]) / self.rate
        wobble = 1 + 0.02 * (rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape)))
        turn = np.exp(0.3j * np.arange(shape[0]))[:, None, None] * TURNS[: self.channels]
        self.voltage, self.current = 2400 * wobble[0] * turn, 50j * wobble[1] * turn

    def config(self, *inputs):
        feeder = {"name": "north", "phases": self.phases, "frames_per_second": self.rate}
        tables = [table | self.keys for table in inputs]
        return parse_config({"feeder": feeder, "bus": [{"name": b} for b in BUSES], "input": tables}, "test")

    def polar(self, values):
        return np.abs(values), np.angle(values, deg=self.keys.get("angle_unit") == "deg")

    def named(self, pattern):
        names = [pattern.replace("#", phase) for phase in "ABC"[: self.channels]]
        return names if self.channels == 3 else names[0]

    def columns(self):
        """Each channel's name, with its values."""
        for bus, name in enumerate(BUSES):
            for kind, values in (("V", self.voltage), ("I", self.current)):
                for p, phase in enumerate("ABC"[: self.channels]):
                    for part, own in zip(("mag", "ang"), self.polar(values[:, bus, p]), strict=True):
                        yield f"{name}:{kind}{phase}-{part}", own.tolist()

    def file_mapping(self, form):
        parts = {"magnitude": "mag", "angle": "ang"}
        return {"format": form} | {
            key: {part: self.named(f"{{bus}}:{kind}#-{end}") for part, end in parts.items()}
            for key, kind in (("voltage", "V"), ("current", "I"))
        }

    @property
    def rows(self):
        return Rows.of_phasors(self.time, self.voltage, self.current, np.ones(len(self.time)))


def received(config, pairs):
    inbox = Inbox(config)
    for topic, payload in pairs:
        inbox.put(topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode())
    return inbox.take()


def recorded(config, *paths):
    with Recording(paths, config).read(config) as (_, pieces):
        return Frames.concatenate([rows.frames() for rows in pieces])


def saved(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def own_json(site, folder):
    topics = Topics(config := site.config())
    return received(
        config, ((topics.frames(BUSES[m.bus]), m.payload) for m in messages(site.rows, Format.SINGLE))
    )


def own_packed(site, folder):
    topics, rows = Topics(config := site.config()), site.rows
    return received(
        config,
        ((topics.frames(name), packed.encode(rows.time, rows.polar[:, k])) for k, name in enumerate(BUSES)),
    )


def own_csv(site, folder):
    write_recording(folder / "own.csv", BUSES, [site.rows], averaged=False, phases=site.phases)
    return recorded(site.config(), folder / "own.csv")


def sogno(site, folder):
    """One message for each reading, on one topic for all devices."""
    phasor = {"phasor": site.named("bay/#")}
    config = site.config(
        {"format": "sogno", "topic": "pmus", "id": "{bus}", "voltage": phasor, "current": phasor}
    )
    words = {"V": "volt", "I": "curr", "mag": "magnitude", "ang": "angle"}

    def message(time, name, value):
        bus, _, (kind, phase, _, *part) = name.rpartition(":")
        reading = {"component": "bay", "measurand": words[kind] + words["".join(part)], "phase": phase}
        return {"device": bus, "timestamp": iso_8601(time), "readings": [reading | {"data": value}]}

    columns = list(site.columns())
    return received(
        config, (("pmus", message(t, name, own[k])) for k, t in enumerate(site.time) for name, own in columns)
    )


def villas(site, folder):
    """A topic for each bus, with polar voltages and complex currents."""
    count = site.channels

    def positions(first):
        return list(range(first, first + 3)) if count == 3 else first

    voltage, current = (
        {"magnitude": positions(0), "angle": positions(count)},
        {"phasor": positions(2 * count)},
    )
    table = {
        "format": "villas",
        "topic": "v/{bus}",
        "angle_unit": "rad",
        "voltage": voltage,
        "current": current,
    }
    topics = "v/<b>A&B<%2Fb>", "v/=1%2B1", "v/Süd.1"

    def sample(k, bus):
        data = np.concatenate(site.polar(site.voltage[k, bus])).tolist()
        data += [{"real": own.real, "imag": own.imag} for own in site.current[k, bus].tolist()]
        origin = [T0 + k // site.rate, round(k % site.rate / site.rate * 1e9)]
        return {"ts": {"origin": origin}, "sequence": k, "data": data}

    samples = ([sample(k, bus) for k in range(len(site.time))] for bus in range(len(BUSES)))
    return received(site.config(table), zip(topics, samples, strict=True))


def c37118(site, folder):
    letter = "#" if site.channels == 3 else "1"
    phasors = {
        key: {"phasor": site.named(f"{{bus}}/{k}{letter}")} for key, k in (("voltage", "V"), ("current", "I"))
    }
    config = site.config({"format": "c37.118", "address": "127.0.0.1", **phasors})
    device = Concentrator(BUSES, site.channels, site.rate, np.ones((len(BUSES), 2)))
    wiring, stream, drafts = live_wiring(config), Stream(Counter()), []
    assembler = Assembler(config, {bus: Recipe.of(terms) for bus, terms in wiring.items()})
    sent = device.configuration(T0) + b"".join(device.data(site.time, site.rows.polar))
    for frame in Splitter(Counter()).split(sent):
        for configuration, data in stream.receive(frame):
            for instant in Routes(configuration, Source(0), wiring, site.rate).instants(data):
                drafts += assembler.put(instant)
    return assembler.frames(drafts)


def wide(site, folder):
    """A file for each device."""
    paths = []
    for k, bus in enumerate(BUSES):
        names, values = zip(*(column for column in site.columns() if column[0].startswith(bus)), strict=True)
        rows = [["time", *names], *zip(map(iso_8601, site.time), *values, strict=True)]
        paths.append(saved(folder / f"device{k}.csv", rows))
    return recorded(site.config(site.file_mapping("wide")), *paths)


def long(site, folder):
    """A file for each stretch of time, channel by channel."""
    paths = []
    for half in (slice(15, None), slice(15)):
        rows = [
            ["guid", name, iso_8601(time), value]
            for name, values in site.columns()
            for time, value in zip(site.time[half], values[half], strict=True)
        ]
        header = ["Signal ID", "Measurement Key", "Timestamp", "Value"]
        paths.append(saved(folder / f"part{len(paths)}.csv", [header, *rows]))
    return recorded(site.config(site.file_mapping("long")), *paths)


MAPPED = [sogno, villas, c37118, wide, long]
ALL = [own_json, own_packed, own_csv, *MAPPED]


def assert_gives(frames, time, voltage, current):
    frames = frames[np.lexsort([frames.bus, frames.time])]
    np.testing.assert_array_equal(frames.bus, np.tile(np.arange(len(BUSES)), len(time)))
    np.testing.assert_allclose(frames.time, np.repeat(time, len(BUSES)), rtol=0, atol=2e-6)
    phasors = frames.polar[:, 0::2] * np.exp(1j * frames.polar[:, 1::2])
    for found, expected in ((phasors[:, 0::2], voltage), (phasors[:, 1::2], current)):
        np.testing.assert_allclose(found, expected.reshape(found.shape), rtol=5e-7)


@pytest.mark.parametrize("reader", ALL)
@pytest.mark.parametrize(("rate", "phases"), [(50, 1), (1, 3), (120, 1), (60, 3)])
def test_the_frames_are_those_sent(reader, rate, phases, tmp_path):
    site = Site(rate, phases, phases)
    assert_gives(reader(site, tmp_path), site.time, site.voltage, site.current)


@pytest.mark.parametrize("reader", MAPPED)
@pytest.mark.parametrize(
    ("keys", "volts", "amperes"),
    [
        ({"angle_unit": "deg"}, 1, 1),
        ({"voltage_unit": "kV", "current_unit": "kA"}, 1e-3, 1e-3),
        ({"amplitude": "peak"}, 2**0.5, 2**0.5),
        ({"voltages": "line_to_line_magnitude"}, 3**0.5, 1),
        ({"voltages": "line_to_line"}, 1 - TURNS[1], 1),
    ],
)
def test_units_are_converted(reader, keys, volts, amperes, tmp_path):
    site = Site(keys=keys)
    true = site.voltage, site.current
    site.voltage, site.current = volts * site.voltage, amperes * site.current
    assert_gives(reader(site, tmp_path), site.time, *true)


@pytest.mark.parametrize("reader", MAPPED)
@pytest.mark.parametrize("between_lines", [False, True])
@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_three_channels_give_their_positive_sequence(reader, between_lines, order, tmp_path):
    site = Site(channels=3, keys={"voltages": "line_to_line"} if between_lines else {})
    true = [(own * TURNS.conj()).mean(axis=-1) for own in (site.voltage, site.current)]
    site.voltage, site.current = site.voltage[..., order], site.current[..., order]
    if between_lines:
        site.voltage = site.voltage - site.voltage[..., [1, 2, 0]]
    assert_gives(reader(site, tmp_path), site.time, *true)


@pytest.mark.parametrize("reader", [c37118, wide, long, own_csv, own_packed])
def test_a_missing_value_spoils_its_own_frame_alone(reader, tmp_path):
    site = Site()
    site.current[7, 1] = np.nan
    frames = reader(site, tmp_path)
    bad = frames[np.isnan(frames.polar).any(axis=1)]
    assert (len(frames), bad.bus.tolist(), bad.time.tolist()) == (
        90,
        [1],
        [pytest.approx(site.time[7], abs=1e-5)],
    )
