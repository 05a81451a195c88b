"""When samples close, and that every frame is accounted for."""

from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.averaging.alignment import Drop
from streamid.averaging.averager import Averager
from streamid.averaging.losses import losses
from streamid.averaging.samples import Samples
from streamid.ingest.frames import Frames
from support import T0, config_for, steady_rows

CONFIG = config_for(3, feeder={"frames_per_second": 10}, window={"average_seconds": 2, "wait_seconds": 1})


def take(frames, chosen):
    return Frames(*(getattr(frames, field.name)[chosen] for field in fields(frames)))


def feed(seconds, start=T0):
    rows = steady_rows(seconds, rate=10, start=start)
    rows.polar[:] += np.random.default_rng(0).normal(0, 0.01, rows.polar.shape)
    return rows.frames()


def run(*parts):
    averager = Averager(CONFIG)
    closed = []
    for frames in parts:
        closed.append(averager.add(frames))
        assert averager.received == averager.used + averager.pending + averager.dropped.sum()
    return averager, Samples.concatenate(closed)


def drops(averager):
    return {cause: averager.dropped[cause].tolist() for cause in Drop if averager.dropped[cause].any()}


def test_a_sample_closes_when_most_buses_are_past_the_wait():
    frames = feed(3.1)
    assert len(run(take(frames, slice(0, 91)))[1]) == 0
    assert run(take(frames, slice(0, 92)))[1].span.tolist() == [[T0, T0 + 2]]


@given(st.integers(0, 2**32 - 1), st.integers(1, 30))
def test_order_repeats_and_batching_change_no_sample(seed, pieces):
    rng, frames = np.random.default_rng(seed), feed(10)
    chosen = np.concatenate([np.arange(300), rng.integers(300, size=40)])
    arrival = frames.time[chosen] + rng.uniform(0, 0.95, len(chosen))
    averager, samples = run(
        *(take(frames, part) for part in np.array_split(chosen[np.argsort(arrival)], pieces))
    )
    np.testing.assert_array_equal(samples.phasor, run(frames)[1].phasor)
    assert averager.dropped.sum() == averager.dropped[Drop.DUPLICATE].sum() == 40


@given(
    st.lists(st.tuples(st.sampled_from([0, 7, 900, -900, -T0, 4e8]), st.integers(0, 60), st.integers(0, 2)))
)
def test_whatever_the_clocks_do_every_frame_is_counted(stamps):
    frames = take(feed(0.1), np.array([bus for *_, bus in stamps], dtype=int))
    frames.time[:] = [T0 + offset + tenth / 10 for offset, tenth, _ in stamps]
    averager, _ = run(*(take(frames, slice(k, k + 5)) for k in range(0, len(frames) + 1, 5)))
    averager.finish()
    assert (averager.pending, averager.used + averager.dropped.sum()) == (0, len(frames))


@pytest.mark.parametrize(("offset", "cause"), [(1800, Drop.AHEAD), (3e8, Drop.AHEAD), (-T0, Drop.LATE)])
def test_one_stray_frame_is_dropped_and_changes_nothing(offset, cause):
    frames, stray = feed(10), take(feed(0.1, T0 + offset), [1])
    averager, samples = run(take(frames, slice(0, 100)), stray, take(frames, slice(100, None)))
    assert drops(averager) == {cause: [0, 1, 0]}
    np.testing.assert_array_equal(samples.phasor, run(frames)[1].phasor)


def test_a_stray_frame_that_comes_first_changes_nothing():
    frames = feed(10)
    averager, samples = run(take(feed(0.1, T0 + 1800), [1]), frames)
    assert drops(averager) == {Drop.AHEAD: [0, 1, 0]}
    np.testing.assert_array_equal(samples.phasor, run(frames)[1].phasor)


def test_a_silent_bus_holds_no_sample_open_and_is_named():
    frames = feed(10)
    averager, samples = run(take(frames, (frames.bus != 2) | (frames.time < T0 + 4)))
    assert (len(samples), averager.absences.tolist()) == (4, [0, 0, 2])
    assert (samples.count[:, 2].tolist(), drops(averager)) == ([20, 20, 0, 0], {})
    assert "bus 'b2' (2)" in dict(losses(averager.dropped, averager.absences, CONFIG.bus_names))["absent"]


def test_a_frozen_phasor_is_left_out_and_counted():
    frames = feed(4)
    frames.polar[:, 1::2] = np.random.default_rng(0).normal(0, 1e-4, (len(frames), 2))
    frames.polar[frames.bus == 1, 2:] = 10, 2.5
    averager, samples = run(frames)
    assert (drops(averager)[Drop.FROZEN], samples.count[:, 1].any()) == ([0, 19, 0], False)


def test_a_long_gap_in_all_buses_loses_nothing():
    averager, samples = run(feed(4), feed(6, T0 + 86_400))
    assert (samples.span[:, 0] - T0).tolist() == [0, 2, 86_400, 86_402]
    assert drops(averager) == {}


def test_bad_values_and_flagged_frames_are_left_out_and_bridged():
    frames = feed(4)
    frames.polar[[12, 18, 24, 30], [0, 1, 2, 0]] = [np.nan, np.inf, 1e12, 0]
    frames.status[[13, 19, 25]] = [0x8000, 0x2000, 0x0800]  # an error; unlocked; merely a trigger
    averager, samples = run(frames)
    assert drops(averager) == {Drop.INVALID: [4, 0, 0], Drop.FLAGGED: [0, 2, 0]}
    assert (samples.frames.tolist(), samples.count.tolist()) == ([20], [[16, 18, 20]])


def test_a_meter_with_its_own_clock_may_say_that_it_is_unlocked_but_not_that_its_data_are_bad():
    config, frames = CONFIG.with_own_clocks({CONFIG.bus_names[1]}), feed(4)
    frames.status[frames.bus == 1] = 0x2000 | 0x01C0 | 0x0030
    frames.status[[13, 14]] = 0xA000, 0x2000
    averager = Averager(config)
    assert averager.add(frames).count.tolist() == [[20, 19, 19]]
    assert drops(averager) == {Drop.FLAGGED: [0, 1, 1]}


def stepped(*stretches, pieces=1):
    """Each is a length in seconds, and where it starts."""
    frames = Frames.concatenate([feed(seconds, T0 + start) for seconds, start in stretches])
    return run(*(take(frames, part) for part in np.array_split(np.arange(len(frames)), pieces)))


@given(st.sampled_from([-1800, -T0]), st.integers(1, 40))
def test_clocks_that_step_back_together_are_followed_after_two_minutes(step, pieces):
    averager, samples = stepped((10, 0), (130, step), pieces=pieces)
    assert (samples.span[:, 0] - T0).tolist() == [0, 2, 4, 6, 8, *range(step + 120, step + 128, 2)]
    assert (samples.frames[:5].tolist(), averager.dropped[Drop.LATE].tolist()) == ([20] * 5, [1211] * 3)


def test_old_frames_among_the_live_ones_are_only_late():
    live, old = feed(200), feed(200, T0 - 1800)
    mixed = take(
        Frames.concatenate([live, old]), np.argsort(np.r_[live.time, live.time + 5], kind="stable")[:-200]
    )
    averager, samples = run(mixed)
    assert (np.diff(samples.span[:, 0]).tolist(), drops(averager).keys()) == ([2] * 98, {Drop.LATE})


@given(st.integers(0, 299))
def test_a_stop_and_a_start_change_no_sample(at):
    frames = feed(10)
    first, before = run(take(frames, slice(at)))
    pending = [first.open_frames(bus) for bus in range(3)]
    bus = np.repeat(np.arange(3), [len(time) for time, _ in pending])
    time, polar = map(np.concatenate, zip(*pending, strict=True))
    restored = take(Frames(time, bus, polar, 0 * bus, np.ones(len(bus))), np.argsort(time, kind="stable"))
    second = Averager(CONFIG)
    closed = [before, second.resume(before.span[-1, 1] if len(before) else None, restored)]
    closed.append(second.add(take(frames, slice(max(at - 60, 0), None))))  # a broker may repeat some
    np.testing.assert_array_equal(Samples.concatenate(closed).phasor, run(frames)[1].phasor)
    assert second.received + second.restored == second.used + second.pending + second.dropped.sum()


def test_a_leap_second_costs_that_second():
    averager, samples = stepped((5, 0), (5, 4))
    assert (samples.frames.tolist(), drops(averager)) == ([20] * 3, {Drop.DUPLICATE: [10] * 3})
