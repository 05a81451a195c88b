"""Clocks that are seconds or decades off, or that admit to a poor time."""

import re
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs
from scipy.interpolate import CubicSpline

from streamid.averaging.averager import Averager
from streamid.config.loading import for_recording, parse_config
from streamid.config.schema import Config
from streamid.ingest.frames import Rows
from streamid.ingest.recording import Recording
from streamid.offline import estimate_from_recording, watch_rows
from streamid.storage.importing import import_recording
from streamid.tracking.watch import Watch
from streamid_sim.files import write_recording
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import START, Simulation

FEEDER, RATE = generate_feeder(6, 0), 2


def frames(minutes, seed=0):
    simulation = Simulation(FEEDER, minutes, seed, frames_per_second=RATE)
    pieces = list(simulation.frames())
    rows = Rows(
        *(np.concatenate([getattr(own, key) for own in pieces]) for key in ("time", "polar", "weight"))
    )
    return rows, parse_config(simulation.settings(), "test")


def stamped_ahead(rows, bus, seconds, until=None):
    polar = rows.polar.copy()
    polar[:until, bus] = np.roll(polar[:, bus], RATE * seconds, axis=0)[:until]
    return replace(rows, polar=polar)[RATE * 120 : -RATE * 120]


def confirmed(averager):
    return [doubt for doubt in averager.timekeeping.take() if not doubt.is_guess]


def in_minutes(rows):
    return (rows[first : first + 60 * RATE] for first in range(0, len(rows.time), 60 * RATE))


@pytest.mark.parametrize(("bus", "seconds"), [(0, 18), (3, 18), (4, -18), (2, 37), (5, -2), (1, 100)])
@pytest.mark.slow
def test_a_clock_that_is_seconds_off_is_named_with_its_offset(bus, seconds):
    rows, config = frames(90, bus)
    estimate = watch_rows(in_minutes(stamped_ahead(rows, bus, seconds)), config)[0].estimate().estimate
    faults = [(own.bus, own.cause) for own in estimate.events if own.kind == "sensor_fault"]
    (note,) = (own for own in estimate.notes if own.code == "clock_offset")
    assert faults == [(FEEDER.buses[bus], "clock_offset")]
    size, way = re.search(r"is about (\d+) s (ahead of|behind) the others", note.message).groups()
    assert int(size) * (-1 if way == "behind" else 1) == pytest.approx(seconds, abs=1)
    assert estimate.verdict != "good"
    assert ("GPS time" in note.message) == (abs(seconds) == 18)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_sound_clocks_are_never_doubted(seed):
    rows, config = frames(240, seed)
    averager = Averager(config)
    for minute in in_minutes(rows):
        averager.add(minute.frames())
    assert confirmed(averager) == []


def test_it_is_taken_back_once_it_is_right():
    rows, config = frames(150)
    estimate = watch_rows(in_minutes(stamped_ahead(rows, 3, 18, 1200 * RATE)), config)[0].estimate().estimate
    assert "sensor_recovered" in [own.kind for own in estimate.events]
    assert (estimate.verdict, estimate.buses, estimate.notes) == ("good", FEEDER.buses, ())


def test_in_a_recording_of_means_it_is_named_too():
    rows, _ = frames(604)
    late = stamped_ahead(rows, 3, 18)
    phasors = late.polar[..., 0::2] * np.exp(1j * (late.polar[..., 1::2] - late.polar[:, :1, 1:2]))
    phasors = phasors.reshape(600, 60 * RATE, 6, 2)
    means = np.abs(phasors).mean(axis=1) * np.exp(1j * np.angle(phasors.mean(axis=1)))  # as a historian's are
    minutes = Rows.of_phasors(
        late.time[:: 60 * RATE], means[..., 0], means[..., 1], np.full(600, 60.0 * RATE)
    )
    estimate = watch_rows([minutes], frames(1)[1])[0].estimate().estimate
    (note,) = (own for own in estimate.notes if own.code == "clock_offset")
    assert note.bus == FEEDER.buses[3]
    assert int(re.search(r"about (\d+) s ahead", note.message)[1]) == pytest.approx(18, abs=6)
    assert "swapped" not in estimate.to_json()


@pytest.mark.parametrize(("status", "is_own"), [(0x0080, False), (0x00C0, True), (0x0180, True)])
@pytest.mark.slow
def test_a_pmu_that_admits_to_a_poor_time_keeps_its_own_angles(status, is_own):
    rows, config = frames(120)
    averager, watch, sent = Averager(config), Watch(config), rows.frames()
    sent.status[sent.bus == 2] = status
    samples = averager.add(sent)
    watch.doubt(averager.timekeeping.take())
    watch.add(samples)
    assert not averager.dropped.any()
    assert [own.subject for own in watch.estimate().estimate.notes if own.code == "own_clock"] == [
        FEEDER.buses[2]
    ] * is_own


def test_a_file_of_1970_is_named_and_no_other_bus_is_blamed(tmp_path, caplog):
    rows = next(Simulation(FEEDER, 200).means())
    paths = [tmp_path / f"{name}.csv" for name in FEEDER.buses]
    for bus, path in enumerate(paths):
        own = Rows(rows.time - START * (bus == 2), rows.polar[:, [bus]], rows.weight)
        write_recording(path, [FEEDER.buses[bus]], [own], averaged=True)
    recording = Recording(paths, Config())
    estimate_from_recording(recording, for_recording(Config(), recording.buses, 1, ""), lambda share: None)
    assert f"{paths[2]}: it runs from 1970-01-01" in caplog.text
    assert "Its 200 rows are not used" in caplog.text
    assert "ahead" not in caplog.text
    assert [name for name in FEEDER.buses if repr(name) in caplog.text] == [FEEDER.buses[2]]


def test_a_day_on_which_one_device_has_no_file_is_no_wrong_clock(tmp_path, caplog):
    rows, paths = next(Simulation(FEEDER, 600).means()), []
    for day, buses in ((rows[:200], range(6)), (rows[400:], range(5))):
        for bus in buses:
            paths.append(tmp_path / f"{len(paths)}.csv")
            own = Rows(day.time, day.polar[:, [bus]], day.weight)
            write_recording(paths[-1], [FEEDER.buses[bus]], [own], averaged=True)
    recording = Recording(paths, Config())
    with recording.read(for_recording(Config(), recording.buses, 1, "")) as (_, pieces):
        assert sum(len(piece.time) for piece in pieces) == 400
    assert "clock" not in caplog.text


def test_a_voltage_that_a_regulator_corrects_a_minute_later_is_no_clock():
    rows = next(Simulation(FEEDER, 600).means())
    volts = rows.polar[:, 4, 0]
    volts[1:] -= 0.4 * (volts[:-1] - volts.mean())
    watch, averager = watch_rows([rows], frames(1)[1])
    assert confirmed(averager) == []
    assert "clock_offset" not in watch.estimate().estimate.to_json()


@pytest.mark.parametrize("seconds", [20, 150])
def test_a_change_of_taps_that_looks_like_a_later_switching_is_no_clock(seconds):
    rows, config = frames(10)
    volts, switching = rows.polar[..., 0], 480 * RATE
    volts[switching - seconds * RATE : switching, 4] *= 1.02
    volts[switching:] *= 1.02
    averager = Averager(config)
    averager.add(rows.frames())
    assert confirmed(averager) == []


def test_an_import_names_the_clock_whose_frames_it_leaves_out(tmp_path, caplog):
    rows, config = frames(20)
    write_recording(path := tmp_path / "day.csv", FEEDER.buses, [stamped_ahead(rows, 3, 18)], averaged=False)
    config = structs.replace(config, state=structs.replace(config.state, directory=tmp_path / "state"))
    import_recording(Recording([path], config), config, lambda share: None)
    assert f"The clock at bus {FEEDER.buses[3]} is about 18 s ahead" in caplog.text


def test_a_live_stream_is_judged_at_the_same_instant_however_it_is_batched():
    rows, config = frames(14)
    rows, doubts = stamped_ahead(rows, 3, 18), []
    for size in (7, 130, 5000):
        averager = Averager(config)
        for first in range(0, len(rows.time), size):
            averager.add(rows[first : first + size].frames())
        doubts.append(confirmed(averager))
    assert [doubt.bus for doubt in doubts[0]] == [3]
    assert doubts[0] == doubts[1] == doubts[2]


def smooth_frames(minutes, seed):
    """Five frames a second, with loads that change smoothly from one minute to the next."""
    simulation = Simulation(FEEDER, minutes + 1, seed, noise=1e-9, frames_per_second=5)
    polar, rng = next(simulation.means()).polar, np.random.default_rng(seed)
    means = polar[..., 0::2] * np.exp(1j * (polar[..., 1::2] - polar[:, :1, 1:2]))
    seconds = np.arange(300 * minutes) / 5
    phasors = CubicSpline(60 * np.arange(minutes + 1), means)(seconds)
    phasors += 1e-4 * np.abs(means).mean(axis=0) * rng.normal(size=(*phasors.shape, 2)).dot([1, 1j])
    rows = Rows.of_phasors(START + seconds, phasors[..., 0], phasors[..., 1], np.ones(len(seconds)))
    return rows, parse_config(replace(simulation, noise=1e-4).settings(), "test")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_clock_is_named_though_the_loads_change_smoothly_and_no_frame_is_lost(seed):
    rows, config = smooth_frames(120, seed)
    rows.polar[:, 2 + seed] = np.roll(rows.polar[:, 2 + seed], 5 * 37, axis=0)
    watch, averager = watch_rows([rows[300:]], config)
    (note,) = (note for note in watch.estimate().estimate.notes if note.code == "clock_offset")
    assert note.bus == FEEDER.buses[2 + seed]
    assert int(re.search(r"about (\d+) s ahead", note.message)[1]) == pytest.approx(37, abs=5)
    assert not averager.dropped.any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_sound_clock_is_blamed_for_the_load_of_a_meter_that_is_missing(seed):
    rows, config = smooth_frames(120, seed)
    rows.polar[:, 2 + seed] = np.nan
    watch, averager = watch_rows([rows], config)
    assert "clock_offset" not in watch.estimate().estimate.to_json()
    assert np.flatnonzero(averager.dropped.any(axis=0)).tolist() == [2 + seed]


def test_a_restart_leaves_out_the_stored_values_of_a_clock_that_was_off():
    rows, config = frames(60)
    averager, watch, restarted = Averager(config), Watch(config), Watch(config)
    samples = averager.add(stamped_ahead(rows, 3, -4).frames())
    watch.doubt(averager.timekeeping.take())
    events = watch.add(samples[np.arange(len(samples))])
    restarted.recall(samples, events, last := watch.estimate().estimate)
    again = restarted.estimate().estimate
    assert FEEDER.buses[3] not in again.buses
    assert ([note.code for note in again.notes], again.window) == ([n.code for n in last.notes], last.window)
