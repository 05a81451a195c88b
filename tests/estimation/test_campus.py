"""Several voltage levels, junctions without a meter and poor clocks, against OpenDSS."""

import json

import numpy as np
import pytest

import campus
import streamid
from campus import BUSES, assert_transformers_are_right, identify, recording, wrong_records
from streamid.api import _prepared
from streamid.averaging.samples import ANGLE, CURRENT, MAGNITUDE
from streamid.config.schema import Config
from streamid.ingest.meters.readings import Found
from streamid.offline import estimate_from_rows
from streamid.tracking.references import lookout
from support import codes, command

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    return wrong_records(tmp_path_factory.mktemp("campus"))


@pytest.fixture(scope="module")
def estimate(records):
    return identify(*recording(), records=records)


def test_wrong_transformers_are_measured_and_listed(estimate):
    assert_transformers_are_right(estimate)
    assert estimate.verdict == "good"
    assert {own.to_bus for own in estimate.differences} <= set(campus.KVA)
    assert {note.subject for note in estimate.notes if note.code == "own_clock"} == set(BUSES)


def test_every_element_on_record_is_listed_with_its_standing(estimate):
    found = {own.to_bus: own for own in estimate.elements}
    assert sorted(found) == sorted(["mv", "pad", "gym_hv", "store_hv", "spare", *campus.KVA])
    assert len(estimate.elements) == len(found)
    assert (found["spare"].standing, found["gym_hv"].standing) == ("unmeasured", "partly_measured")
    assert found["store"].standing != "measured"
    assert found["spare"].r_matrix_ohm[2] == pytest.approx((0.1, 0.12, 0.3))
    assert 0.15 < found["spare"].x_sigma / found["spare"].x_ohm < 0.5


def test_a_stated_tolerance_is_that_of_an_element_that_no_meter_sees(records):
    found = identify(*recording(), records=records | {"tolerance": 0.05})
    spare = next(own for own in found.elements if own.to_bus == "spare")
    assert spare.x_sigma == pytest.approx(0.05 * spare.x_ohm)


def test_ratios_and_shifts_are_fitted(estimate):
    found = {own.to_bus: own for own in estimate.elements}
    for bus in ("labs", "gym"):
        assert found[bus].ratio[0] / found["hall"].ratio[0] == pytest.approx(campus.TAPS[bus], abs=0.012)
        assert found[bus].shift == pytest.approx(-np.pi / 6, abs=0.02)


def test_the_phase_matrix_has_the_ratios_inside_it(records):
    """With true phasors, it gives the currents from the voltages at their own levels."""
    voltage, current = campus.solved()
    sensor = {"transformer_class": 0}
    time = recording()[0]
    found = identify(time, voltage, current, records=records, sensors={"voltage": sensor, "current": sensor})
    predicted = voltage.reshape(len(time), -1) @ found.admittance_phase.to_array().T
    error = np.linalg.norm(predicted - current.reshape(len(time), -1), axis=0) / np.linalg.norm(
        current[:, 1, 0]
    )
    assert error.max() < 0.002
    assert found.nominal_kv == pytest.approx(13.2, abs=0.1)


@pytest.mark.parametrize("absent", ["store", "gym"])
def test_a_meter_taken_away_leaves_the_rest_right_and_its_load_is_noticed(records, absent):
    found = identify(*recording(), buses=tuple(bus for bus in BUSES if bus != absent), records=records)
    assert_transformers_are_right(found)
    assert next(own.standing for own in found.elements if own.to_bus == absent) == "unmeasured"
    assert found.unmetered_load or absent == "store"


def test_clocks_that_are_stated_to_be_own_may_have_any_angle(records):
    time, voltage, current = recording()
    turns = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (len(time), len(BUSES), 1)))
    buses = [{"name": name, "angles": "own"} for name in BUSES]
    assert_transformers_are_right(
        identify(time, voltage * turns, current * turns, records=records, bus=buses)
    )


@pytest.mark.parametrize("minutes", [slice(0, 180), slice(300, 660), slice(None)])
def test_without_records_a_star_around_the_idle_meter_is_not_called_good(minutes):
    found = identify(*(values[minutes] for values in recording()))
    assert found.verdict != "good"
    assert all(own.standing != "measured" for own in found.elements if own.to_bus == "store")
    assert [own.kind for own in found.elements if own.from_bus == "grid"][:1] == ["transformer"]
    assert not any(event.from_bus for event in found.events)
    assert "sensor_fault" not in codes(found)


@pytest.mark.parametrize("is_by_phase", [False, True])
def test_the_jitter_of_clocks_passes_for_noise_in_neither_search(monkeypatch, is_by_phase):
    monkeypatch.setattr(lookout, "_is_needed", lambda samples, _: is_by_phase if len(samples) >= 90 else None)
    found = identify(*(values[:180] for values in recording()))
    assert found.verdict != "good"
    assert {note.subject for note in found.notes if note.code == "own_clock"} == set(BUSES)


def test_an_error_in_the_angle_of_the_currents_sum_does_not_pass_for_noise_in_the_loads():
    """Predicted angles give such an error on real feeders. Put down to the loads, it misleads the search."""
    time, voltage, current = (values[:200] for values in recording())
    turns = np.ones_like(current)
    turns[:, 0] = np.exp(0.003j * np.random.default_rng(0).standard_normal((len(time), 1)))

    def noise_of(amperes):
        rows, _, config = _prepared(time, voltage, amperes, 1, BUSES, Config(), Found({}, [], []))
        return estimate_from_rows(rows, config, "test").topology.measurements.noise.factor[CURRENT]

    plain, turned = noise_of(current), noise_of(current * turns)
    assert turned[0, ANGLE] > 100 * plain[0, ANGLE]
    assert np.all(turned[1:, MAGNITUDE] < 4 * plain[1:, MAGNITUDE])


def test_one_transformer_between_two_meters_needs_no_records():
    time, voltage, current = recording(clocks=False)
    ratio, ohms = 0.4 / 0.48 * np.exp(-1j * np.pi / 6), 0.002 + 0.01j
    turns = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
    volts, amperes = voltage[:, 1] @ turns, current[:, 1] @ turns
    rng = np.random.default_rng(0)
    phasors = np.array([[(volts - ohms * amperes) / ratio, volts], [-amperes * ratio.conjugate(), amperes]])
    phasors *= 1 + 1e-5 * rng.standard_normal((*phasors.shape, 2)) @ [1, 1j]
    found = streamid.identify(time, *phasors.swapaxes(1, 2), buses=["high", "low"])
    (own,), (line,) = found.elements, found.lines
    assert (own.kind, own.from_bus, own.standing) == ("transformer", "high", "measured")
    assert complex(own.r_ohm, own.x_ohm) == pytest.approx(ohms, rel=0.01)
    assert (line.r_ohm, line.x_ohm) == pytest.approx((own.r_ohm, own.x_ohm))
    assert own.ratio[0] * np.exp(1j * own.shift) == pytest.approx(ratio, rel=0.01)


def test_the_commands_take_complex_columns_and_an_opendss_file(records, estimate, tmp_path):
    campus.write_recording(path := tmp_path / "day.csv", *recording())
    done = command("streamid", "identify", path, "--records", records["file"])
    assert done.returncode == 0, done.stderr
    assert "transformer" in done.stdout
    assert estimate.differences[0].message[:60] in " ".join(done.stdout.split())

    (saved := tmp_path / "day.json").write_text(estimate.to_json())
    assert json.loads(saved.read_text())["elements"][0].keys() >= {"kind", "from", "to", "r_matrix_sigma"}
    assert command("streamid", "report", saved, "-o", tmp_path / "page.html").returncode == 0
    assert "partly measured" in (tmp_path / "page.html").read_text()
    refused = command("streamid", "export", saved, "--to", "matpower", "-o", tmp_path / "case.m")
    assert (refused.returncode, "several voltage levels" in refused.stderr) == (2, True)
