"""The daemon's store of readings, against a plain dictionary, and the schedule of its estimates."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.config.loading import parse_config
from streamid.ingest.meters.batch import Batch
from streamid.ingest.meters.readings import Column
from streamid.service.schedule import ReadingSchedule
from streamid.storage.keeper import Keeper
from streamid.storage.memory import Memory
from streamid.window.readings import ReadingWindow
from streamid.window.rolling import Window

DAY = 86_400
ROWS = st.tuples(
    st.sampled_from(["a", "b.c"]), st.sampled_from(["v_mag", "p"]), st.integers(0, 9), st.integers()
)


def batch_of(rows):
    return Batch.of(Column(m, q, np.array([t * DAY / 3]), np.array([float(v % 999)])) for m, q, t, v in rows)


def held(window):
    columns = Batch.concatenate([*window.batches.values()]).columns()
    return {(c.meter, c.quantity, t): v for c in columns for t, v in zip(c.time, c.value, strict=True)}


def day_of(number, count=96):
    return Batch.of([Column("a", "v_mag", number * DAY + 900.0 * np.arange(count), np.ones(count))])


def opened(config):
    keeper = Keeper(config, memory := Memory(Window.of(config)))
    keeper.restore()
    return keeper, memory.readings


@given(st.lists(st.lists(ROWS, max_size=12), max_size=12))
@pytest.mark.slow
def test_the_last_value_to_arrive_stands_in_memory_and_on_disk_and_all_are_counted(
    tmp_path_factory, messages
):
    config = parse_config({"state": {"directory": str(tmp_path_factory.mktemp("state"))}}, "test")
    keeper, window = opened(config)
    with closing(keeper):
        for rows in messages:
            window.add(batch_of(rows))
            keeper.save()
    expected = {(m, q, t * DAY / 3): v % 999 for rows in messages for m, q, t, v in rows}
    assert held(window) == expected
    assert len(window) + window.dropped.total() == sum(map(len, messages))
    keeper, restored = opened(config)
    keeper.close()
    assert held(restored) == expected


def test_old_days_expire_but_neither_a_gap_nor_a_wrong_clock_empties_the_window():
    window = ReadingWindow(hours=72)
    for day in range(100, 110):
        window.add(day_of(day))
    assert {int(time // DAY) for _, _, time in held(window)} == {106, 107, 108, 109}
    for day in 200, 90_000, 3:
        window.add(day_of(day, 2))
    assert {int(time // DAY) for _, _, time in held(window)} == {106, 107, 108, 109, 200, 90_000}
    assert window.dropped["expired"] == 6 * 96 + 2


def test_a_damaged_batch_costs_only_its_own_readings(tmp_path):
    config = parse_config({"state": {"directory": str(tmp_path)}}, "test")
    keeper, window = opened(config)
    with closing(keeper):
        for day in range(3):
            window.add(day_of(day))
        keeper.save()
    content, stored = (file := tmp_path / "state.sqlite3").read_bytes(), day_of(1).encoded()
    file.write_bytes(content.replace(stored, stored[:60] + bytes(8) + stored[68:]))
    for _ in range(2):
        keeper, window = opened(config)
        keeper.close()
        assert {int(time // DAY) for _, _, time in held(window)} == {0, 2}
    assert len([*tmp_path.glob("damaged-*")]) == 1


def test_an_estimate_waits_for_a_batch_to_end_and_rests_after_a_trickle():
    now = [0.0]
    schedule = ReadingSchedule(parse_config({}, "test"), lambda: now[0])

    def is_due_at(time):
        now[0] = time
        return schedule.is_due(lambda: 10_000)

    assert not is_due_at(0)
    schedule.want(5000)
    assert (is_due_at(1), is_due_at(2)) == (False, True)
    schedule.begin()
    schedule.end(20)
    schedule.want(3)
    assert (is_due_at(10), is_due_at(62)) == (False, True)
    schedule.begin()
    for second in range(62, 362):
        assert not is_due_at(second)
        schedule.want(1)
    assert is_due_at(362)
