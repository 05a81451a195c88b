"""What is particular to the mapped inputs: sums, buses without load, and what they refuse."""

import json

import numpy as np
import pytest

from streamid.config.loading import parse_config
from streamid.errors import InputError
from streamid.ingest.frames import RejectedError
from streamid.ingest.inbox import Inbox
from support import T0

BUSES = [{"name": "a"}, {"name": "b", "no_load": True}]
VILLAS = {
    "format": "villas",
    "topic": "in/{bus}",
    "voltage": {"phasor": 0},
    "current": [{"phasor": 1}, {"real": 2, "imaginary": 3, "scale": -10}],
}
SOGNO = {"format": "sogno", "topic": "s/{bus}", "voltage": {"phasor": "c/A"}, "current": {"phasor": "c/A"}}


def config(*inputs, **tables):
    return parse_config({"feeder": {"name": "north"}, "bus": BUSES, "input": list(inputs), **tables}, "site")


def sample(*data, second=T0):
    values = [{"real": own.real, "imag": own.imag} if isinstance(own, complex) else own for own in data]
    return json.dumps([{"ts": {"origin": [second, 0]}, "sequence": 1, "data": values}]).encode()


def reading(*measurands, second=T0, component="c"):
    readings = [{"component": component, "measurand": own, "phase": "A", "data": 1.0} for own in measurands]
    return json.dumps({"device": "d", "timestamp": second, "readings": readings}).encode()


def test_currents_are_summed_and_a_bus_without_load_needs_none():
    inbox = Inbox(config(VILLAS))
    inbox.put("in/a", sample(2400j, 13 + 24j, 1, 2))
    inbox.put("in/b", sample(2300 + 0j))
    np.testing.assert_allclose(inbox.take().polar, [[2400, np.pi / 2, 5, np.arctan2(4, 3)], [2300, 0, 0, 0]])


def test_a_frame_that_stays_incomplete_is_given_up_and_its_channel_named():
    inbox = Inbox(config(SOGNO))
    for second in range(300):
        inbox.put("s/a", reading("voltmagnitude", "voltangle", "currmagnitude", second=T0 + second))
    frames = inbox.take()
    assert 0 < len(frames) < 300
    assert np.isnan(frames.polar).all()
    assert inbox.assembler.complaints() == ["Frames of bus 'a' lack 'c/A' (currangle) from input[1]"]


@pytest.mark.parametrize(
    ("table", "payload", "cause", "detail"),
    [
        (VILLAS, sample(1j, 1j), "bad_frame", "position 2 is mapped, but there are 2 values"),
        (VILLAS, sample(1.0, 1j, 1, 1), "bad_frame", "position 0 is mapped as a phasor"),
        (VILLAS, sample(1j, 1j, 1, 1, second=T0 * 1000), "bad_time", "neither ISO 8601 nor Unix seconds"),
        (VILLAS, b'[{"data": []}]', "bad_frame", "ts"),
        (VILLAS, b"[" * 5000, "bad_json", "nested"),
        (SOGNO, reading("voltangle", component="x"), "unknown_bus", "maps its 'x/A'"),
        (SOGNO, reading("voltangle", second="noon"), "bad_time", "'noon'"),
        (SOGNO, b"\xff", "bad_json", ""),
    ],
)
def test_a_bad_message_is_counted_and_explained(table, payload, cause, detail):
    inbox = Inbox(config(table))
    with pytest.raises(RejectedError) as caught:
        inbox.put(table["topic"].replace("{bus}", "a"), payload)
    assert detail in str(caught.value)
    assert (+inbox.rejected, len(inbox.take())) == ({cause: 1}, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "vilas"}, "expected 'c37.118' or"),
        ({"topic": "in/+"}, "input[1].topic: must hold no wildcard"),
        ({"topic": "in"}, "has the voltage of another bus"),
        ({"files": "*.csv"}, "input[1].files: is not a key of the format 'villas'"),
        ({"current": []}, "bus 'a' has no current; map one, or give its [[bus]] no_load = true"),
        ({"voltage": {"magnitude": 0, "angle": 4}}, "needs angle_unit"),
        ({"voltage": {"magnitude": 0}}, "expected `phasor`, or `magnitude` and `angle`"),
        ({"voltage": {"phasor": "V1"}}, "positions, counted from 0"),
        ({"current": [{"phasor": 1}, {"phasor": 1}]}, "has the same channels twice"),
        ({"buses": ["a", "B "]}, "'B ' is not a bus; did you mean 'b'"),
    ],
)
def test_a_faulty_mapping_names_its_key(change, message):
    with pytest.raises(InputError) as caught:
        config(VILLAS | change)
    assert message in str(caught.value)
