"""Recordings that can be read and would mislead. Each is put right or named."""

import numpy as np
import pytest

from streamid.config.loading import for_recording, parse_config
from streamid.errors import InputError
from streamid.ingest.frames import Rows
from streamid.ingest.recording import Recording
from streamid.offline import estimate_from_recording
from streamid_sim.files import write_recording
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation
from support import codes

pytestmark = pytest.mark.slow

SIMULATION = Simulation(generate_feeder(12, 0), 400)
DEGREES = np.array([1, 180 / np.pi] * 2)


def identified(tmp_path, change=lambda polar: polar, simulation=SIMULATION, **tables):
    pieces = (Rows(rows.time, change(rows.polar), rows.weight) for rows in simulation.means())
    write_recording(path := tmp_path / "day.csv", simulation.feeder.buses, pieces, averaged=True)
    recording = Recording([path], config := parse_config(tables, "test"))
    return estimate_from_recording(
        recording, for_recording(config, recording.buses, 1, "test"), lambda _: None
    )[0]


def notes(estimate):
    return {note.code for note in estimate.notes if note.subject == "recording"}


def test_degrees_are_noticed_and_give_the_same_result(tmp_path):
    clean, found = identified(tmp_path), identified(tmp_path, lambda polar: polar * DEGREES)
    assert (notes(clean), notes(found)) == (set(), {"angles_in_degrees"})
    np.testing.assert_allclose(found.admittance.to_array(), clean.admittance.to_array(), rtol=1e-6)


def test_a_stated_unit_that_the_angles_belie(tmp_path):
    with pytest.raises(InputError, match='are in degrees, but angle_unit is "rad"'):
        identified(tmp_path, lambda polar: polar * DEGREES, input={"format": "wide", "angle_unit": "rad"})
    found = identified(tmp_path, input={"format": "wide", "angle_unit": "deg"})
    assert (notes(found), found.verdict == "good") == ({"angles_doubtful"}, False)


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("places", [4, 5])
def test_too_few_digits_are_noticed(tmp_path, places, stated):
    found = identified(tmp_path, lambda polar: polar.round(places), **SIMULATION.settings() if stated else {})
    result = score(found, SIMULATION.feeder)
    assert "few_digits" in notes(found)
    assert found.verdict != "good" or (result.exact and result.covered > 0.7)


@pytest.mark.parametrize("places", [2, 3])
def test_so_few_that_a_wrong_model_would_fit_are_refused(tmp_path, places):
    with pytest.raises(InputError, match=rf"day.csv: too few digits: '.*v_ang' is rounded to {10**-places}"):
        identified(tmp_path, lambda polar: polar.round(places))


@pytest.mark.parametrize(("factor", "kv"), [(1e-3, None), (1e-3, 1), (3**0.5, 1), (2**0.5, 1)])
def test_voltages_in_another_unit_are_a_poor_fit(tmp_path, factor, kv):
    feeder = {"nominal_kv": SIMULATION.feeder.nominal_kv} if kv else {}
    found = identified(tmp_path, lambda polar: polar * [factor, 1, 1, 1], feeder=feeder)
    assert (found.verdict, "voltage_level" in codes(found)) == ("poor_fit", True)


@pytest.mark.parametrize("seed", range(3))
def test_buses_declared_without_load(tmp_path, seed):
    simulation = Simulation(feeder := generate_feeder(14, seed, unloaded=0.5), 400, seed)
    idle = [own == 0 and bus not in feeder.sources for bus, own in enumerate(feeder.demand)]
    assert any(idle)

    def blank(polar):
        return np.where(np.outer(idle, [False, False, True, True]), np.nan, polar)

    buses = [{"name": name, "no_load": bool(own)} for name, own in zip(feeder.buses, idle, strict=True)]
    found = identified(tmp_path, blank, simulation, bus=buses)
    assert (found.verdict, score(found, feeder).exact) == ("good", True)

    buses[int(np.abs(feeder.demand).argmax())]["no_load"] = True
    assert identified(tmp_path, blank, simulation, bus=buses).verdict != "good"
