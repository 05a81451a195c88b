"""The state file: what goes in comes out, whatever has happened to the configuration or the file."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import astuple, replace
from datetime import timedelta

import msgspec
import numpy as np
import pytest

from streamid import InputError
from streamid.averaging.averager import Averager
from streamid.averaging.samples import Samples
from streamid.config.loading import load_config, parse_config
from streamid.ingest.meters.batch import Batch
from streamid.ingest.recording import Recording
from streamid.storage import database
from streamid.storage.importing import import_recording
from streamid.storage.keeper import Keeper
from streamid.storage.memory import Memory
from streamid.tracking.watch import Watch
from streamid.window.rolling import Window
from streamid_sim.files import write_recording
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import START, Simulation
from streamid_sim.switching import transfer
from streamid_sim.trials import Trial
from support import ROOT

FEEDER = generate_feeder(6, 0)
SIMULATION = Simulation(FEEDER, 300, switchings=transfer(FEEDER, 200, 0))
(ROWS,) = SIMULATION.means()


@pytest.fixture
def configured(tmp_path):
    def config(**tables):
        state = {"directory": str(tmp_path)} | tables.pop("state", {})
        return parse_config(SIMULATION.settings() | {"state": state} | tables, "test")

    return config


@pytest.fixture(scope="module")
def estimate():
    return Trial.of(SIMULATION).estimate


def samples_of(config, rows=ROWS):
    averager, order = Averager(config), [FEEDER.buses.index(name) for name in config.bus_names]
    return Samples.concatenate(
        [averager.add(replace(rows, polar=rows.polar[:, order]).frames()), averager.finish()]
    )


def opened(config, *, write=True):
    keeper = Keeper(config, memory := Memory(Window.of(config)))
    with closing(keeper):
        keeper.restore()
        if write:
            keeper.save()
    return memory


def saved(config, estimate=None):
    keeper = Keeper(config, memory := Memory(Window.of(config), estimate=estimate))
    with closing(keeper):
        keeper.restore()
        memory.window.append(samples_of(config))
        for event in estimate.events if estimate else ():
            memory.note(event, delivered=event.kind != "line_opened")
        memory.checked = memory.window.total - 7
        keeper.save()
    return memory


def assert_same(found, expected):
    for a, b in zip(astuple(found), astuple(expected), strict=True):
        np.testing.assert_array_equal(a, b)


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "state.sqlite3", isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def test_all_comes_back_to_the_last_bit(configured, estimate):
    before, after = saved(configured(), estimate), opened(configured())
    assert_same(after.window.since(0), before.window.since(0))
    assert replace(after, window=None) == replace(before, window=None)
    assert (len(after.events), len(after.undelivered), after.checked) == (3, 1, 293)


def test_buses_that_are_moved_removed_added_or_turned_keep_what_applies(configured):
    buses = SIMULATION.settings()["bus"]
    saved(configured(bus=buses[:5]))
    turned = buses[1] | {"current_direction": "load", "sensors": {"current": {"angle_sigma": 3e-4}}}
    changed = configured(bus=[buses[4], buses[5], turned, buses[0], buses[3]])
    found = opened(changed).window.since(0)
    # The rotation that is taken out is that of the buses which were there.
    expected = samples_of(configured(bus=[buses[0], turned, *buses[2:5]])).among(np.array([4, 1, 0, 3]))
    assert not found.count[:, 1].any()
    np.testing.assert_allclose(found.phasor[:, :, [0, 2, 3, 4]], expected.phasor, rtol=1e-7)
    np.testing.assert_allclose(
        found.covariance[:, :, [0, 2, 3, 4]], expected.covariance, rtol=1e-5, atol=1e-15
    )
    assert opened(configured()).window.since(0).count[:, 2].all()  # a bus that is put back has its past again


def test_other_phases_are_not_used_and_not_lost(configured, caplog):
    saved(configured())
    assert not len(opened(configured(feeder={"name": FEEDER.name, "phases": 3})).window)
    assert "300 stored samples are of other phases" in caplog.text
    assert len(opened(configured()).window) == 300


def test_a_restart_keeps_the_events_and_starts_warm(configured, estimate):
    """The window no longer has the samples that showed the change, but its events are still inside."""
    watch = Watch(configured())
    watch.recall(samples_of(configured())[201:], estimate.events, estimate)
    found = watch.estimate().estimate
    assert (watch.add(Samples.zeros(0, 6, 1)), found.events) == ([], estimate.events)
    assert score(found, SIMULATION.truth).exact


def test_the_file_stops_growing(configured, estimate, tmp_path):
    config = configured(window={"length_hours": 1}, state={"history_days": 0.05})
    keeper, samples, sizes = Keeper(config, memory := Memory(Window.of(config))), samples_of(config), []
    with closing(keeper):
        for k in range(60):
            memory.window.append(samples[5 * k : 5 * k + 5])
            span = msgspec.structs.replace(estimate.window, end=estimate.window.end + timedelta(days=k))
            memory.estimate = msgspec.structs.replace(estimate, window=span)
            for number in range(50):
                memory.note(
                    msgspec.structs.replace(estimate.events[0], id=f"{k:02}-{number:02}"), delivered=True
                )
            keeper.save()
            sizes.append(keeper.directory.file.stat().st_size)
    counts = [
        sql(tmp_path, f"SELECT count(*) FROM {table}")[0][0] for table in ("samples", "estimates", "events")
    ]
    assert counts == [60, 15, 1000]
    assert sizes[-1] < 1.05 * sizes[30]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 99", "format 99, from a newer"),
        ("UPDATE meta SET value = 'x' WHERE key = 'feeder'", "'x'"),
    ],
)
def test_a_state_that_is_not_ours_is_refused_untouched(configured, tmp_path, change, message):
    saved(configured())
    sql(tmp_path, change)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        opened(configured())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_migration_happens_whole_or_not_at_all(configured, tmp_path, monkeypatch):
    def to_next_format(connection):
        connection.execute("CREATE TABLE notes (text)")
        if failures:
            raise failures.pop()

    saved(configured())
    failures, before = [KeyboardInterrupt()], (tmp_path / "state.sqlite3").read_bytes()
    monkeypatch.setattr(database, "MIGRATIONS", [*database.MIGRATIONS, to_next_format])
    with pytest.raises(KeyboardInterrupt):
        opened(configured())
    assert (tmp_path / "state.sqlite3").read_bytes() == before
    assert len(opened(configured()).window) == 300
    assert (sql(tmp_path, "PRAGMA user_version"), sql(tmp_path, "SELECT * FROM notes")) == ([(3,)], [])


@pytest.mark.parametrize("seed", range(24))
def test_damage_never_gives_a_wrong_sample_and_the_rest_is_saved(configured, estimate, tmp_path, seed):
    whole, rng = saved(configured(), estimate).window.since(0), np.random.default_rng(seed)
    content = bytearray((file := tmp_path / "state.sqlite3").read_bytes())
    at, size = rng.integers(100, len(content) - 4096), (1, 4096, None)[seed % 3]
    content[at : size and at + size] = rng.bytes(size or 0)
    file.write_bytes(content)

    found = opened(configured(), write=False).window.since(0)
    assert_same(found, whole[np.flatnonzero(np.isin(whole.span[:, 0], found.span[:, 0]))])
    aside = [path.read_bytes() for path in tmp_path.glob("damaged-*")]
    assert aside == [content] or (not aside and len(found) == 300)
    assert len(found) >= 285 or at < 60_000 or size is None
    assert len(opened(configured()).window) == len(found)


def test_damage_that_comes_in_service_is_mended_from_memory(configured, tmp_path):
    keeper, samples = (
        Keeper(configured(), memory := Memory(Window.of(configured()))),
        samples_of(configured()),
    )
    with closing(keeper):
        memory.window.append(samples[:200])
        keeper.save()
        sql(tmp_path, "UPDATE samples SET frames = 1 WHERE number = 77")
        for k in range(200, 300):
            memory.window.append(samples[k : k + 1])
            keeper.save()
        assert keeper.directory.damaged_files() == 1
        shutil.rmtree(tmp_path)
        memory.checked += 1
        keeper.save()
    assert_same(opened(configured()).window.since(0), samples)


def test_imports_fall_into_place_in_any_order_and_only_once(configured, tmp_path):
    config = configured(window={"length_hours": 4})

    def imported(first, last):
        write_recording(path := tmp_path / "part.csv", FEEDER.buses, [ROWS[first:last]], averaged=True)
        return tuple(import_recording(Recording([path], config), config, lambda size: None).samples)

    assert imported(200, 300) == (100, 0, 0, 100)
    assert imported(100, 150) == (50, 0, 0, 150)
    assert imported(0, 220) == (90, 70, 60, 240)
    memory = opened(config)
    assert_same(memory.window.since(0), samples_of(config)[60:])
    assert memory.checked == 0


def test_format_1_opens_whole(tmp_path):
    """The folder was made by `streamid import` and `streamid run`. It must never change."""
    shutil.copytree(ROOT / "tests/storage/format-1", tmp_path, dirs_exist_ok=True)
    config, expected = (
        load_config(tmp_path / "config.toml"),
        json.loads((tmp_path / "expected.json").read_text()),
    )
    for _ in range(2):  # the second time in the present format
        memory = opened(config)
        samples, document = memory.window.since(0), json.loads(memory.estimate.to_json())
        assert ((samples.span[:, 0] - START) / 60).tolist() == list(range(expected["samples"]))
        assert {key: document[key] for key in ("lines", "window", "events", "verdict")} == expected[
            "estimate"
        ]
        assert list(memory.events) == [event["id"] for event in expected["estimate"]["events"]]
        assert set(memory.open_frames) == set(config.bus_names)
        assert sql(tmp_path / "state", "SELECT count(*) FROM estimates") == [(expected["estimates"],)]
    assert not list(tmp_path.glob("state/damaged-*"))

    (watch := Watch(config)).add(samples)
    found, stored = watch.estimate().estimate.admittance.to_array(), memory.estimate.admittance.to_array()
    np.testing.assert_allclose(found, stored, rtol=0.01)


def test_format_2_opens_whole(tmp_path):
    """The folder was made by `streamid import` and `streamid run`. It must never change."""
    shutil.copytree(ROOT / "tests/storage/format-2", tmp_path, dirs_exist_ok=True)
    config, expected = (
        load_config(tmp_path / "config.toml"),
        np.genfromtxt(tmp_path / "readings.csv", delimiter=",", names=True, deletechars=""),
    )
    for _ in range(2):  # the second time in the present format
        memory = opened(config)
        columns = [*Batch.concatenate([*memory.readings.batches.values()]).columns()]
        assert {f"{column.meter}.{column.quantity}" for column in columns} == {*expected.dtype.names[1:]}
        for meter, quantity, time, value in columns:
            values = expected[f"{meter}.{quantity}"]
            assert value.tolist() == values[np.isfinite(values)].tolist()
            assert time.tolist() == (START + 900 * np.flatnonzero(np.isfinite(values))).tolist()
        assert (memory.estimate.window.samples, len(memory.estimate.meters)) == (len(expected), 4)
    assert not list(tmp_path.glob("state/damaged-*"))
