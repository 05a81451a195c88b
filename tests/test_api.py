import re
from dataclasses import replace

import numpy as np
import pytest

import streamid
from streamid_sim.changes import with_three_phases
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation
from support import ROOT, T0, phasors

SIMULATION = Simulation(generate_feeder(8, 0), 300)
NAMES = SIMULATION.feeder.buses


def arrays(rows):
    return rows.time, *phasors(rows)


TIME, VOLTAGE, CURRENT = arrays(next(SIMULATION.means()))


@pytest.fixture(scope="module")
def expected():
    return streamid.identify(TIME, VOLTAGE, CURRENT, frames=3000, config=SIMULATION.settings())


def assert_same(found, expected):
    np.testing.assert_allclose(found.admittance.to_array(), expected.admittance.to_array(), rtol=1e-6)


def test_the_public_names():
    assert streamid.__all__ == [
        "Estimate",
        "InputError",
        "Line",
        "Reason",
        "Shunt",
        "__version__",
        "denoise",
        "fisher_information",
        "identify",
        "identify_readings",
    ]


def test_arrays_alone_are_enough():
    estimate = streamid.identify(TIME, VOLTAGE, CURRENT, frames=3000, buses=NAMES)
    assert score(estimate, SIMULATION.feeder).exact
    assert (estimate.verdict, estimate.nominal_kv, estimate.window.samples) == ("good", 11.2, 300)


def test_datetimes_any_order_and_other_columns_change_nothing(expected):
    time = TIME[::-1].astype("datetime64[s]").astype("datetime64[ns]")
    voltage, current = VOLTAGE[::-1, ::-1], CURRENT[::-1, ::-1]
    found = streamid.identify(
        time, voltage, current, frames=3000, buses=NAMES[::-1], config=SIMULATION.settings()
    )
    assert_same(found, expected)


def test_a_sensor_that_counts_load_is_turned_round(expected):
    settings, current = SIMULATION.settings(), CURRENT.copy()
    settings["bus"][2]["current_direction"] = "load"
    current[:, 2] *= -1
    assert_same(streamid.identify(TIME, VOLTAGE, current, frames=3000, config=settings), expected)


def test_missing_values_are_left_out_and_reported(caplog):
    voltage = np.ma.masked_array(VOLTAGE.copy())
    voltage[5, 1], voltage[9, 1] = np.nan, np.ma.masked
    assert streamid.identify(TIME, voltage, CURRENT, frames=3000, buses=NAMES).window.samples == 298
    assert f"Dropped 2 frames from bus {NAMES[1]!r}" in caplog.text


@pytest.mark.parametrize("rate", [10, 60, 120])
@pytest.mark.slow
def test_frames_at_any_rate_are_all_used(rate, caplog):
    time, voltage, current = arrays(next(Simulation(SIMULATION.feeder, 1, frames_per_second=rate).frames()))
    assert streamid.identify(time.round(3), voltage, current).window.samples == 1
    assert caplog.text == ""


def test_the_last_window_is_the_one_estimated():
    estimate = streamid.identify(TIME, VOLTAGE, CURRENT, frames=3000, config={"window": {"length_hours": 2}})
    assert (estimate.window.samples, estimate.window.start.timestamp()) == (120, T0 + 3 * 3600)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": TIME * 1000}, r"time\[0\]: .* is not Unix seconds"),
        ({"time": []}, "time: expected the shape"),
        ({"voltage": VOLTAGE.T}, r"voltage: expected the shape \[300, "),
        ({"voltage": np.abs(VOLTAGE)}, "voltage: expected complex phasors"),
        ({"current": CURRENT[:, :5]}, "but current has"),
        ({"current": CURRENT * np.nan}, "no instant with usable values"),
        ({"frames": 0}, "frames: expected"),
        ({"buses": ["a"] * 8}, "buses: expected a name of its own"),
        ({"config": {"windo": {}}}, "config: windo: unknown key; did you mean 'window'"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(streamid.InputError, match=message):
        streamid.identify(**{"time": TIME, "voltage": VOLTAGE, "current": CURRENT} | change)


def test_the_example_in_the_manual_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text(), re.DOTALL)[1], {})
    assert (
        capsys.readouterr().out == "good\nsource – middle: 0.200 + j0.400 Ω\nmiddle – end: 0.500 + j0.300 Ω\n"
    )


@pytest.mark.parametrize("phases", [1, 3])
def test_denoised_phasors_obey_ohms_law_and_are_nearer_the_truth(phases):
    feeder = SIMULATION.feeder if phases == 1 else with_three_phases(SIMULATION.feeder, 0)
    simulation = Simulation(feeder, 300)
    (voltage, current), truth = (phasors(next(s.means())) for s in (simulation, replace(simulation, noise=0)))
    estimate = streamid.identify(TIME, voltage, current, frames=3000, config=simulation.settings())
    clean = streamid.denoise(estimate, voltage, current, config=simulation.settings())
    matrix = (estimate.admittance_phase or estimate.admittance).to_array()
    np.testing.assert_allclose(clean[0].reshape(300, -1) @ matrix, clean[1].reshape(300, -1), atol=1e-7)
    # Of 8 voltages only the common part keeps its noise, and of 8 currents the sum loses its own.
    for measured, denoised, true, most in zip((voltage, current), clean, truth, (0.45, 0.7), strict=True):
        assert np.linalg.norm(denoised - true) < most * np.linalg.norm(measured - true)


def test_denoising_keeps_a_sensors_direction_and_skips_a_row_with_a_gap(expected):
    settings, voltage, current = SIMULATION.settings(), VOLTAGE.copy(), CURRENT.copy()
    plain = streamid.denoise(expected, voltage, current, config=settings)[1]
    settings["bus"][2]["current_direction"] = "load"
    current[:, 2] *= -1
    voltage[7, 0] = np.nan
    turned = streamid.denoise(expected, voltage, current, config=settings)[1]
    assert np.isnan(turned[7]).all()
    np.testing.assert_allclose(turned[8:, 2], -plain[8:, 2], rtol=1e-7)


def test_denoising_refuses_what_it_cannot_do(expected):
    with pytest.raises(streamid.InputError, match="each of the estimate's 8 buses"):
        streamid.denoise(expected, VOLTAGE[:, 1:], CURRENT[:, 1:])
    partial = streamid.identify(TIME, VOLTAGE[:, 1:], CURRENT[:, 1:], frames=3000)
    with pytest.raises(streamid.InputError, match="load without a PMU"):
        streamid.denoise(partial, VOLTAGE[:, 1:], CURRENT[:, 1:])


def test_the_information_of_the_mle_and_of_map(expected):
    def information(**options):
        return streamid.fisher_information(
            TIME, VOLTAGE, CURRENT, frames=3000, config=SIMULATION.settings(), **options
        )

    default, laplace, mle = information(), information(solver="bar"), information(method="mle")
    assert default.estimate == expected
    assert default.expected_error == pytest.approx(expected.outlook.expected_error)
    assert (len(default.branches), len(mle.branches), mle.branches[-1]) == (7, 28 + 8, (NAMES[-1], None))
    assert max(default.expected_error, laplace.expected_error) < mle.expected_error / 3
    np.testing.assert_allclose(default.matrix @ default.bound, np.eye(14), atol=1e-6)
    assert 0.4 < score(mle.estimate, SIMULATION.feeder).error / mle.expected_error < 2
    with pytest.raises(streamid.InputError, match="'tls' has no Fisher information"):
        information(method="tls")
