"""The reader of IEEE C37.118 against tshark's dissector, on real captures and on the simulator's frames."""

import cmath
import math
import os
import re
import socket
import subprocess
import tomllib
from binascii import crc_hqx
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.bridge.connection import Target
from streamid.bridge.discovery import Found, ask, starting_configuration
from streamid.bridge.stream import Stream
from streamid.config.loading import parse_config
from streamid.ingest.c37118 import CHANGING, Command, Splitter, command
from streamid.ingest.frames import UNTRUSTED
from streamid_sim.synchrophasor import Concentrator
from streamid_sim.testbed import free_ports
from support import T0

DEVICE = Concentrator(("North", "Süd"), 3, 50, np.array([[3000.0, 400.0], [3000.0, 90.0]]), id=7)
TIME = T0 + np.arange(20) / 50
POLAR = np.random.default_rng(0).uniform([2000, -3, 1, -3] * 3, [2500, 3, 80, 3] * 3, (20, 2, 12))
PHASOR = re.compile(r'Phasor #\d+: "(.*?)", *(\S+)([VA]) ∠ *(\S+)° alt *(\S+)\+j *(\S+)[VA]')


def read(packets, stream=None):
    losses = Counter()
    splitter, stream = Splitter(losses), stream or Stream(losses)
    return [own for packet in packets for f in splitter.split(packet) for own in stream.receive(f)], +losses


def sent(device=DEVICE, status=0):
    return [device.configuration(T0), *device.data(TIME, POLAR, status)]


def tshark(program, capture, *arguments):
    return subprocess.check_output([program, "-n", "-r", capture, *arguments], encoding="utf-8")


def assert_agrees(program, capture):
    """To the three decimals that tshark prints. Returns how many phasors there are."""
    fields = [part for name in ("ip.src", "tcp.payload", "udp.payload") for part in ("-e", name)]
    senders, count = {}, 0
    for row in tshark(program, capture, "-Y", "synphasor", "-T", "fields", *fields).splitlines():
        sender, *payloads = row.split("\t")
        senders.setdefault(sender, []).append(bytes.fromhex("".join(payloads)))
    for sender, packets in senders.items():
        frames, losses = read(packets)
        ours = [
            (channel, phasor)
            for configuration, data in frames
            for station, measurement in zip(configuration.stations, data.stations, strict=True)
            for channel, phasor in zip(station.channels, measurement.phasors, strict=True)
        ]
        theirs = PHASOR.findall(tshark(program, capture, "-Y", f"ip.src == {sender}", "-O", "synphasor"))
        assert not losses
        for (channel, phasor), (name, size, unit, angle, real, imaginary) in zip(ours, theirs, strict=True):
            assert (channel.name, channel.is_current) == (
                name.strip(),
                unit == "A",
            ) or not channel.name.isascii()
            assert abs(phasor) == pytest.approx(float(size), abs=6e-4)
            assert phasor == pytest.approx(complex(float(real), float(imaginary)), abs=8e-4)
            assert (
                not phasor
                or abs(math.remainder(math.degrees(cmath.phase(phasor)) - float(angle), 360)) < 6e-4
            )
        count += len(ours)
    return count


@pytest.mark.parametrize(
    ("name", "phasors"), [("1PMU_TCP", 1008), ("1PMU_UDP", 1068), ("2PMUsInSync_TCP", 10507)]
)
@pytest.mark.slow
def test_every_phasor_of_the_captures_agrees_with_tshark(tool, name, phasors):
    if not (folder := os.environ.get("STREAMID_TEST_DATA")):
        pytest.skip("STREAMID_TEST_DATA does not name the folder of the captures")
    assert assert_agrees(tool("tshark"), Path(folder, "c37118", f"C37.118_{name}.pcap")) == phasors


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("rectangular", [False, True])
@pytest.mark.slow
def test_each_notation_agrees_with_tshark_and_with_what_was_sent(tool, tmp_path, integer, rectangular):
    frames = sent(replace(DEVICE, integer=integer, rectangular=rectangular))
    dump = "".join(f"0000 {frame.hex(' ')}\n" for frame in frames)
    capture = tmp_path / "sent.pcap"
    subprocess.run(
        [tool("text2pcap"), "-q", "-u", "4713,4713", "-", capture], input=dump.encode(), check=True
    )
    assert assert_agrees(tool("tshark"), capture) == 20 * 2 * 6

    data = [own for _, own in read(frames)[0]]
    true = (POLAR[..., 0::2] * np.exp(1j * POLAR[..., 1::2]))[..., [0, 2, 4, 1, 3, 5]]
    found = [[station.phasors for station in own.stations] for own in data]
    np.testing.assert_allclose(found, true, rtol=1e-4 if integer else 5e-7, atol=0.07 * integer)
    np.testing.assert_allclose([own.time for own in data], TIME, rtol=0, atol=1e-6)


def test_tshark_reads_our_commands(tool, tmp_path):
    dump = "".join(f"0000 {command(7, order, T0).hex(' ')}\n" for order in Command)
    capture = tmp_path / "commands.pcap"
    subprocess.run(
        [tool("text2pcap"), "-q", "-u", "4713,4713", "-", capture], input=dump.encode(), check=True
    )
    shown = tshark(tool("tshark"), capture, "-O", "synphasor")
    assert re.findall(r"Command: (.*) \(", shown.replace("CONFIG", "CFG")) == [
        "data transmission off",
        "data transmission on",
        "send CFG-2 frame",
    ]
    assert shown.count("[correct]") >= 3


@given(st.lists(st.integers(0, 4000), max_size=60))
def test_packets_may_be_cut_anywhere(cuts):
    whole, edges = b"".join(sent()), [0, *sorted(cuts), 10**6]
    assert read([whole[a:b] for a, b in pairwise(edges)]) == read(sent())


@given(st.integers(0, 143), st.integers(1, 255))
def test_a_damaged_byte_costs_one_frame_and_is_counted(place, flip):
    frames = sent()
    damaged = bytearray(frames[5])
    damaged[place % len(damaged)] ^= flip
    found, losses = read([*frames[:5], bytes(damaged), *frames[6:]])
    assert (found, losses) == (read(frames[:5] + frames[6:])[0], {"bad_checksum": 1})


@given(st.binary(max_size=300))
def test_rubbish_before_the_stream_is_passed_over(rubbish):
    assert read([rubbish, *sent()])[0] == read(sent())[0]


@pytest.mark.parametrize(
    ("status", "trusted"), [(0, True), (0x0800, True), (0x8000, False), (0x1000, False), (0x0200, False)]
)
def test_the_status_word_is_each_stations_own(status, trusted):
    data = read(sent(status=np.array([0, status])))[0][0][1]
    assert [not station.status & UNTRUSTED for station in data.stations] == [True, trusted]


@pytest.mark.parametrize(("before", "after"), [(CHANGING, 0), (0, CHANGING)])
def test_frames_after_a_change_of_scale_wait_for_the_new_configuration(before, after):
    old = replace(DEVICE, integer=True)
    new, stream = replace(old, full_scale=2 * old.full_scale, revision=1), Stream(Counter())
    first = read(sent(old, before), stream)[0]
    assert read(sent(new, after)[1:], stream)[0] == []
    later = read(sent(new)[:1], stream)[0]
    assert len(later) == 20
    assert later[0][1].stations[0].phasors == pytest.approx(first[0][1].stations[0].phasors, abs=0.3)


OLD = replace(DEVICE, integer=True)
NEW = replace(OLD, full_scale=2 * OLD.full_scale, revision=1)


def steady(device, status):
    return device.data(TIME[:5], np.tile(POLAR[:1], (5, 1, 1)), status)


@pytest.mark.parametrize(
    "story",
    [
        [OLD, (OLD, 0), (OLD, CHANGING), (NEW, 0), NEW],
        [OLD, (OLD, 0), (NEW, CHANGING), (NEW, 0), NEW],
        [OLD, (OLD, 0), (OLD, CHANGING), OLD, (NEW, 0), NEW],
        [OLD, (OLD, 0), (OLD, CHANGING), NEW, (OLD, CHANGING), (NEW, 0), NEW],
        [OLD, (OLD, 0), (OLD, CHANGING), (replace(NEW, integer=False), 0), replace(NEW, integer=False)],
    ],
    ids=["announced", "flagged after", "right after a CFG-2", "CFG-2 ahead of time", "another size"],
)
def test_each_frame_is_read_by_the_configuration_that_it_was_written_by(story):
    packets = [steady(*own) if isinstance(own, tuple) else [own.configuration(T0)] for own in story]
    found, losses = read([packet for own in packets for packet in own])
    assert (len(found), losses) == (5 * sum(isinstance(own, tuple) for own in story), {})
    np.testing.assert_allclose(
        [abs(data.stations[0].phasors[0]) for _, data in found], POLAR[0, 0, 0], atol=0.3
    )


@pytest.mark.parametrize("second_byte", [0x83, 0xB3, 0x03])
def test_frames_of_2024_are_counted_as_that(second_byte):
    frame = b"\xaa" + bytes([second_byte]) + sent()[1][2:-2]
    assert read([frame + crc_hqx(frame, 0xFFFF).to_bytes(2)] * 3) == ([], {"edition_2024": 3})


@pytest.mark.parametrize("rate", [-3, -7, -90, 1, 60])
def test_the_printed_configuration_is_accepted_at_any_rate(rate):
    ((configuration, data), *_), _ = read(sent(replace(DEVICE, rate=rate)))
    text = starting_configuration([Found(Target("tcp://127.0.0.1:4712"), configuration, data)])
    assert parse_config(tomllib.loads(text), "test", daemon=True).frame_rate == max(rate, -1 / rate)


def test_data_may_come_from_another_port_than_is_asked():
    with socket.socket(type=socket.SOCK_DGRAM) as asked, socket.socket(type=socket.SOCK_DGRAM) as other:
        asked.bind(("127.0.0.1", 0))
        asked.settimeout(10)
        target = Target(f"udp://127.0.0.1:{asked.getsockname()[1]}", f"127.0.0.1:{free_ports(1)[0]}")
        with ThreadPoolExecutor(1) as thread:
            answer, (_, bridge) = thread.submit(ask, target, 7), asked.recvfrom(100)
            asked.sendto(sent()[0], bridge)
            other.sendto(sent()[1], bridge)
            assert answer.result().data == read(sent())[0][0][1]
