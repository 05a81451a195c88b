import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.ingest import packed
from streamid.ingest.frames import RejectedError, Rejection
from streamid.ingest.inbox import LARGEST_PAYLOAD, Inbox
from streamid.ingest.topics import Topics
from support import config_for

BUSES = ["650", "a/b +#%é"]
TOPICS = Topics(config_for(BUSES))
TOPIC = "streamid/north/frames/650"
FRAME = {"t": 1766300400.02, "v": [2401.7, -0.0123], "i": [14.2, 2.71]}
VALUES = [2401.7, -0.0123, 14.2, 2.71]
# Written out from the manual, and not by the encoder.
BATCH = b"SIDF\x01\x01\x00\x00\x01\x00\x00\x00" + struct.pack("<dddddH", 1766300400.02, *VALUES, 0)


def inbox_for(phases):
    return Inbox(config_for(BUSES, feeder={"phases": phases}))


def dumps(value):
    return json.dumps(value).encode()


def decoded(*payloads):
    inbox = inbox_for(1)
    for payload in payloads:
        inbox.put(TOPIC, payload)
    return inbox.take()


@pytest.mark.parametrize(
    "payload",
    [
        dumps(FRAME),
        dumps([FRAME]),
        b"\xef\xbb\xbf \n" + dumps([FRAME]),
        dumps(FRAME | {"device": "ignored"}),
        dumps(FRAME | {"x": json.loads("[" * 15 + "]" * 15), "y": '\\"' + "[" * 40}),
        dumps(FRAME | {"t": "2025-12-21T07:00:00.02Z"}),
        dumps(FRAME | {"t": "2025-12-21T08:00:00.020+01:00"}),
        dumps(FRAME | {"t": "2025-12-21 07:00:00.020000000"}),
        BATCH,
    ],
)
def test_every_format_gives_the_same_frame(payload):
    frames = decoded(payload)
    assert frames.time.tolist() == [1766300400.02]
    assert frames.polar.tolist() == [VALUES]
    assert frames.status.tolist() == [0]


def test_a_leap_second_repeats_the_one_before():
    assert decoded(dumps(FRAME | {"t": "2016-12-31T23:59:60.5Z"})).time.tolist() == [1483228799.5]


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(*[FINITE] * 5, st.integers(0, 0xFFFF)), min_size=1, max_size=8))
@pytest.mark.slow
def test_any_frames_come_out_of_each_format_as_they_went_in(sent):
    objects = [{"t": row[0], "v": row[1:3], "i": row[3:5], "stat": row[5]} for row in sent]
    table = np.array(sent, dtype=float)
    batch = packed.encode(table[:, 0], table[:, 1:5], table[:, 5].astype(int))
    for frames in (decoded(*map(dumps, objects)), decoded(dumps(objects)), decoded(batch)):
        np.testing.assert_array_equal(np.column_stack([frames.time, frames.polar, frames.status]), table)


@given(
    st.recursive(
        st.none() | FINITE | st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("tvi"), inner),
    ).map(dumps)
    | st.binary()
)
@pytest.mark.slow
def test_any_payload_gives_frames_or_is_counted(payload):
    inbox = inbox_for(1)
    with suppress(RejectedError):
        inbox.put(TOPIC, payload)
    assert (len(inbox.take()) > 0) + inbox.rejected.total() == 1


def test_the_encoder_writes_the_documented_layout():
    assert packed.encode(np.array([1766300400.02]), np.array([VALUES])) == BATCH


def test_order_bus_and_status_are_kept():
    inbox = inbox_for(1)
    inbox.put(
        "streamid/north/frames/a%2Fb %2B%23%25é", dumps([FRAME | {"t": 3}, FRAME | {"t": 1, "stat": 0x8000}])
    )
    inbox.put(TOPIC, dumps(FRAME | {"t": 2}))
    assert inbox.waiting == 3
    frames = inbox.take()
    assert (frames.time.tolist(), frames.bus.tolist()) == ([3, 1, 2], [1, 1, 0])
    assert frames.status.tolist() == [0, 0x8000, 0]
    assert len(inbox.take()) == inbox.waiting == 0


def test_a_bad_frame_does_not_take_its_array_with_it():
    frames = decoded(dumps([FRAME, FRAME | {"v": [None, 0]}, FRAME]))
    assert np.isnan(frames.time).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", Rejection.EMPTY),
        (b"[]", Rejection.EMPTY),
        (b"\xff\x00\x01", Rejection.BAD_JSON),
        (dumps(FRAME)[:-5], Rejection.BAD_JSON),
        (dumps(FRAME | {"v": [np.nan, 0]}), Rejection.BAD_JSON),
        (b"[" * 200_000, Rejection.BAD_JSON),
        (b'{"x":' * 200_000, Rejection.BAD_JSON),
        (b'{"t": "\xff"}', Rejection.BAD_JSON),
        (dumps(FRAME | {"x": json.loads("[" * 16 + "]" * 16)}), Rejection.BAD_JSON),
        (b"42", Rejection.BAD_FRAME),
        (dumps([0] * 100_000), Rejection.BAD_FRAME),
        (dumps({"t": 1, "v": [1, 2]}), Rejection.BAD_FRAME),
        (dumps(FRAME | {"v": [[1, 2]] * 3}), Rejection.BAD_FRAME),
        (dumps(FRAME | {"stat": -1}), Rejection.BAD_FRAME),
        (dumps(FRAME | {"t": 10**400}), Rejection.BAD_FRAME),
        (dumps(FRAME | {"t": "yesterday"}), Rejection.BAD_TIME),
        (BATCH[:7], Rejection.BAD_BATCH),
        (BATCH[:-1], Rejection.BAD_BATCH),
        (b"SIDF\x02" + BATCH[5:], Rejection.BAD_BATCH),
        (b"SIDF\x01\x03" + BATCH[6:], Rejection.BAD_BATCH),
        (b" " * LARGEST_PAYLOAD + dumps(FRAME), Rejection.OVERSIZE),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_malformed_message_is_counted_by_cause(payload, cause):
    inbox = inbox_for(1)
    with pytest.raises(RejectedError):
        inbox.put(TOPIC, payload)
    assert (+inbox.rejected, inbox.waiting) == ({cause: 1}, 0)


@pytest.mark.parametrize("level", ["651", "650/extra", "", "a/b +#%é"])
def test_an_unknown_bus_is_counted(level):
    inbox = inbox_for(1)
    with pytest.raises(RejectedError):
        inbox.put(f"streamid/north/frames/{level}", dumps(FRAME))
    assert +inbox.rejected == {Rejection.UNKNOWN_BUS: 1}


@given(st.sampled_from([dumps([FRAME, FRAME]), BATCH]), st.integers(0, 140), st.binary(max_size=6))
def test_a_damaged_message_gives_frames_or_is_counted(payload, at, damage):
    inbox = inbox_for(1)
    with suppress(RejectedError):
        inbox.put(TOPIC, payload[:at] + damage + payload[at + len(damage) :])
    assert (len(inbox.take()) > 0) + inbox.rejected.total() == 1


@given(st.text(min_size=1, max_size=20))
def test_any_name_is_one_level_of_a_topic(name):
    topics = Topics(config_for([name + "x", name]))
    topic = topics.frames(name)
    assert topics.bus_of(topic) == 1
    assert topic.count("/") == 3
    assert not set(topic) & set("+#\0")


def test_three_phases_in_each_format_and_the_wrong_number_of_them():
    frame = {"t": 5.0, "v": [[1, 2], [5, 6], [9, 10]], "i": [[3, 4], [7, 8], [11, 12]]}
    batch = b"SIDF\x01\x03\x00\x00\x01\x00\x00\x00" + struct.pack("<13dH", 5.0, *range(1, 13), 0)
    inbox = inbox_for(3)
    for payload in (dumps(frame), batch, dumps([frame, FRAME])):
        inbox.put(TOPIC, payload)
    np.testing.assert_array_equal(inbox.take().polar, [*[range(1, 13)] * 3, [np.nan] * 12])
    for phases, payload in ((3, dumps(FRAME)), (3, BATCH), (1, dumps(frame)), (1, batch)):
        with pytest.raises(RejectedError, match="phases"):
            inbox_for(phases).put(TOPIC, payload)
