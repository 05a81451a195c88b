"""Meters without angles, through the command line, against circuits that OpenDSS solves."""

import csv
import json
import re

import msgspec
import numpy as np
import pandas as pd
import pytest

import streamid
from smart_meters import identified, identify, notes, street, street_with_pmu, write_pmu
from streamid.estimation.fit.ratios import WrongRatio, wrong_ratios
from streamid.estimation.zones import MAX_METERS_IN_ONE_FIT
from streamid_sim.circuits.customer_scoring import score
from streamid_sim.circuits.misrecording import add_wrong_phases, write_records
from streamid_sim.circuits.simulation import RIDGEWAY
from streamid_sim.circuits.smart_meters import WILLOW, SmartMeterSimulation
from streamid_sim.circuits.suburb import write_suburb
from streamid_sim.files import write_readings
from support import command

pytestmark = pytest.mark.slow


def found(estimate, kind):
    return [each for each in estimate.differences if each.kind == kind]


def page_of(estimate, folder):
    (folder / "estimate.json").write_bytes(msgspec.json.encode(estimate))
    done = command("streamid", "report", "estimate.json", cwd=folder)
    assert done.returncode == 0, done.stderr
    return (folder / "report.html").read_text()


def assert_accurate(estimate, simulation, limit=0.03):
    scored = score(estimate, simulation)
    assert np.median(scored.loop_errors) < limit
    assert scored.covered > 0.85
    assert np.abs(scored.deviations).max() < 4.5


@pytest.mark.parametrize(("metered", "limit"), [(1, 0.02), (0.75, 0.06)])
def test_the_wrong_phases_are_named_and_the_loops_measured(tmp_path, metered, limit):
    simulation = street().measured_otherwise(metered=metered)
    records = write_records(WILLOW, tmp_path / "records.dss", 0.3)
    moved = add_wrong_phases(records, simulation.names, 0.17)
    estimate = identified(tmp_path, simulation, records=records)
    assert estimate.verdict == "good"
    assert len(moved) >= 3
    assert {each.load: each.phases for each in found(estimate, "phases_differ") if each.confirmed} == moved
    assert len(found(estimate, "phases_differ")) == len(moved)
    assert_accurate(estimate, simulation, limit)


def test_the_readmes_commands_find_what_was_planted_and_the_export_corrects_it(tmp_path):
    def run(program, *arguments):
        done = command(program, *arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    planted = "--wrong-phases", 0.125, "--wrong-line", "pond 2"
    told = run("streamid-sim", "smart-meters", "willow", "-o", "homes.csv", "--days", 7, *planted)
    homes, given = {line.split()[0] for line in told.splitlines()}, ("--records", "homes.records.dss")
    (tmp_path / "estimate.json").write_text(run("streamid", "identify", "homes.csv", *given, "--json"))
    run("streamid", "report", "homes.csv", *given)
    assert all(f"Meter {home}," in (tmp_path / "report.html").read_text() for home in homes)
    run("streamid", "export", "estimate.json", "--to", "changes", "-o", "changes.csv")
    with (tmp_path / "changes.csv").open(encoding="utf-8-sig") as file:
        changes = list(csv.DictReader(file))
    assert {row["load"] for row in changes if row["load"]} == homes
    assert len(homes) + 1 == len(changes) == 4
    run("streamid", "export", "estimate.json", "--to", "opendss", "-o", "corrected.dss")
    assert not identify(tmp_path, "homes.csv", records="corrected.dss").differences


def test_python_gives_what_the_command_does(tmp_path):
    config, order = {"records": {"file": str(WILLOW)}}, np.random.default_rng(0).permutation(672)
    table = pd.DataFrame(street().columns()).iloc[order]
    estimate = streamid.identify_readings(street().times[order], table, config=config)
    by_command = identified(tmp_path, street())
    assert estimate.verdict == "good"
    assert [e.r_ohm for e in estimate.elements] == pytest.approx([e.r_ohm for e in by_command.elements], 1e-3)
    for readings, named in ({"a.vmag": [1]}, "v_mag"), ({"a.p": [1, 2]}, "'a.p'"), ({"a.p": [1]}, "voltage"):
        with pytest.raises(streamid.InputError, match=named):
            streamid.identify_readings([0], readings, config=config)


def reversed_power(columns):
    columns["home14.p"], columns["home14.q"] = -columns["home14.p"], -columns["home14.q"]


def an_interval_late(columns):
    columns |= {key: np.roll(values, 1) for key, values in columns.items() if key.startswith("home14.")}


def stuck(columns):
    columns["home14.v_mag"][200:500] = 231.4


def by_exception(columns):
    volts = columns["home14.v_mag"]
    for k in range(1, len(volts)):
        volts[k] = volts[k] if abs(volts[k] - volts[k - 1]) > 1.5 else volts[k - 1]


def voltage_of_another_interval(columns):
    volts = columns["home14.v_mag"]
    own = volts - np.nanmean([columns[f"home{k}.v_mag"] for k in (11, 8, 5, 2)], axis=0)
    columns["home14.v_mag"] = volts + np.roll(own, -1) - own


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (reversed_power, "meter_reversed"),
        (an_interval_late, "clock_offset"),
        (stuck, "values_stuck"),
        (by_exception, "voltage_held"),
        (voltage_of_another_interval, "voltage_out_of_step"),
    ],
)
def test_a_faulty_meter_is_named_and_spoils_nothing_else(tmp_path, spoil, code):
    spoil(columns := street().columns())
    estimate = identified(tmp_path, street(), columns)
    assert "home14" in notes(estimate, code)
    assert (estimate.verdict, estimate.differences) == ("good", ())
    assert_accurate(estimate, street())


@pytest.mark.parametrize("lacks", [("q",), ("p", "q")])
def test_a_meter_may_lack_its_powers(tmp_path, lacks):
    absent = {f"home{k}.{name}" for k in (3, 10, 17) for name in lacks}
    columns = {key: values for key, values in street().columns().items() if key not in absent}
    estimate = identified(tmp_path, street(), columns)
    assert (estimate.verdict, estimate.differences, len(estimate.sensors)) == ("good", (), 24)
    assert_accurate(estimate, street())


def test_loads_of_three_phases_or_between_two_and_a_regulator_give_no_false_difference(tmp_path):
    estimate = identified(tmp_path, simulation := SmartMeterSimulation(RIDGEWAY, 3 * 1440, noise=5e-4))
    assert np.abs(score(estimate, simulation).deviations).max() < 4
    assert not estimate.differences
    assert not notes(estimate, "meter_reversed")
    assert "square" in notes(estimate, "meter_unused")
    assert all(each.voltage.magnitude_noise for each in estimate.sensors if each.bus == "market")


def test_a_meter_from_line_to_line_measures_its_service_among_meters_to_neutral(tmp_path):
    shop = (
        "new line.shop bus1=pond bus2=shop linecode=service length=60 units=m",
        "new load.shop bus1=shop phases=3 kv=0.4 kw=15 pf=0.9",
    )
    (true := tmp_path / "true.dss").write_text("\n".join([f'redirect "{WILLOW}"', *shop, ""]))
    records = write_records(true, tmp_path / "records.dss", factors={"shop": 2})
    simulation = SmartMeterSimulation(true, 7 * 1440, noise=3e-4)
    estimate = identified(tmp_path, simulation, records=records)
    (difference,) = estimate.differences
    assert (estimate.verdict, difference.to_bus) == ("good", "shop")
    assert_accurate(estimate, simulation)


def test_a_plan_expects_about_the_errors_that_the_meters_then_give(tmp_path):
    done = command("streamid", "plan", WILLOW, "--smart-meters", "--add", 1, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    plan, estimate = json.loads(done.stdout), identified(tmp_path, street().measured_otherwise(noise=1e-3))
    expected = {
        (each["from"], each["to"]): each.get("error_after_a_week") for each in plan["now"]["sections"]
    }
    ratios = [
        expected[line.from_bus, line.to_bus]
        * np.hypot(line.r_ohm, line.x_ohm)
        / np.hypot(line.r_sigma, line.x_sigma)
        for line in estimate.lines
        if expected[line.from_bus, line.to_bus]
    ]
    assert len(ratios) >= 18
    assert 0.7 < np.median(ratios) < 2
    assert plan["proposed"][0]["added"]["bus"] == "kiosk"


def test_a_pmu_at_the_head_mixes_with_the_meters_at_its_own_rate(tmp_path):
    simulation, times, phasors = street_with_pmu()
    write_pmu(tmp_path / "pmu.csv", times, phasors)
    write_readings(tmp_path / "meters.csv", simulation.times, simulation.columns())
    records = write_records(WILLOW, tmp_path / "records.dss", factors={"green": 1.5})
    tables = {"meter": [{"name": "head", "bus": "kiosk", "toward": "green"}]}
    estimate = identify(tmp_path, "pmu.csv", "meters.csv", records=records, tables=tables)
    # Without the PMU, no meter would see this line.
    assert [(each.from_bus, each.to_bus) for each in estimate.differences] == [("kiosk", "green")]
    assert (estimate.verdict, estimate.window.samples) == ("good", 288)
    assert_accurate(estimate, simulation)
    in_python = streamid.identify(
        times,
        phasors[:, :1],
        phasors[:, 1:],
        frames=3000,
        config=tables | {"records": {"file": str(records)}},
        readings=(simulation.times, simulation.columns()),
    )
    assert [e.r_ohm for e in in_python.elements] == pytest.approx([e.r_ohm for e in estimate.elements], 1e-3)


@pytest.mark.parametrize("poles", [4, 13])
def test_service_transformers_on_another_phase_or_tap_are_named_in_one_fit_or_in_zones(tmp_path, poles):
    recorded, true = write_suburb(tmp_path / "recorded.dss", poles), tmp_path / "true.dss"
    true.write_text(f'redirect "{recorded}"\nedit transformer.x2_1 wdg=1 tap=0.95\n')
    simulation = SmartMeterSimulation(true, 3 * 1440, noise=3e-4)
    moved = add_wrong_phases(
        records := write_records(recorded, tmp_path / "records.dss"), simulation.names, 0.1
    )
    estimate = identified(tmp_path, simulation, records=records)
    assert (
        (estimate.solve.zones is not None) == (len(simulation.meters) > MAX_METERS_IN_ONE_FIT) == (poles > 4)
    )
    assert estimate.verdict == "good"
    assert all(sensor.phase == "abc"[int(sensor.bus.split("_")[1]) - 1] for sensor in estimate.sensors)
    assert (
        {each.to_bus for each in found(estimate, "phases_differ")} == {home[:-2] for home in moved} != set()
    )
    (ratio,) = found(estimate, "ratio_differs")
    assert (ratio.to_bus, ratio.confirmed) == ("x2_1", True)
    assert ratio.measured.ratio / ratio.recorded.ratio == pytest.approx(1 / 0.95, abs=0.01)
    assert not found(estimate, "impedance_differs")
    assert ("no table or chart has more" in page_of(estimate, tmp_path)) == (poles > 4)
    assert "Ratio differs: 0.03" in page_of(estimate, tmp_path)


def test_a_fitted_ratio_is_no_finding_unless_the_mean_voltage_shows_it(tmp_path, monkeypatch):
    """On a long feeder, other zones' load can give a few neighbours such a ratio. Here it is planted."""

    def with_false_ratios(model):
        parts = [k for k, line in model.circuit.branches.items() if line.name[-4:] in ("x3_1", "x4_1")]
        planted.extend(parts)
        return wrong_ratios(model) | dict.fromkeys(parts, WrongRatio(1.03, 0.004))

    planted, recorded, true = [], write_suburb(tmp_path / "recorded.dss", 4), tmp_path / "true.dss"
    true.write_text(f'redirect "{recorded}"\nedit transformer.x2_1 wdg=1 tap=1.05\n')
    simulation = SmartMeterSimulation(true, 3 * 1440, noise=3e-4, metered=0.9)
    monkeypatch.setattr("streamid.estimation.check.evidence.wrong_ratios", with_false_ratios)
    config = {"records": {"file": str(recorded)}}
    estimate = streamid.identify_readings(simulation.times, simulation.columns(), config=config)
    assert len(set(planted)) == 2
    assert [each.to_bus for each in found(estimate, "ratio_differs")] == ["x2_1"]


@pytest.mark.parametrize("poles", [4, 13])
def test_customers_behind_another_transformer_are_named_and_spoil_nothing_else(tmp_path, poles):
    true, records = write_suburb(tmp_path / "true.dss", poles), tmp_path / "records.dss"
    wrong = {"x2_1_0": "x3_1", "x4_2_3": "x4_3"}
    edits = [f"edit line.{home} bus1={unit}.1.2" for home, unit in wrong.items()]
    records.write_text("\n".join([f'redirect "{true}"', *edits]))
    estimate = identified(tmp_path, SmartMeterSimulation(true, 5 * 1440, noise=3e-4), records=records)
    assert [
        (each.kind, each.load, each.to_bus, each.phases, each.confirmed) for each in estimate.differences
    ] == [
        ("transformer_differs", "x2_1_0", "x2_1", "a", True),
        ("transformer_differs", "x4_2_3", "x4_2", "b", True),
    ]
    assert (estimate.verdict, len(estimate.sensors)) == ("good", 12 * poles)
    assert "Fed by another transformer for x2_1_0: it is on a" in page_of(estimate, tmp_path)


def test_two_customers_on_one_bank_do_not_swap_phases_for_ever(tmp_path):
    lines = [f'redirect "{write_suburb(tmp_path / "suburb.dss", 4)}"']
    for node in 1, 2, 3:
        unit = f"buses=[pole1.{node} shop.{node}] kvs=[7.2 0.24] kvas=[15 15] xhl=2 %loadloss=1.65"
        lines += [
            f"new transformer.shop{node} phases=1 {unit}",
            f"new load.shop{node} bus1=shop.{node} phases=1 kv=0.24 kw=6 pf=0.93",
        ]
    (true := tmp_path / "true.dss").write_text("\n".join([*lines, ""]))
    (records := tmp_path / "records.dss").write_text(f'redirect "{true}"\nedit load.shop2 bus1=shop.1\n')
    estimate = identified(tmp_path, SmartMeterSimulation(true, 5 * 1440, noise=3e-4), records=records)
    assert [(each.load, each.phases, each.confirmed) for each in estimate.differences] == [
        ("shop2", "b", True)
    ]


def test_a_meter_whose_clock_is_years_off_does_not_push_the_others_out_of_the_window(tmp_path):
    columns = street().columns()
    lone = {key: columns.pop(key) for key in [*columns] if key.startswith("home14.")}
    write_readings(tmp_path / "meters.csv", street().times, columns)
    write_readings(tmp_path / "lone.csv", street().times + 3e8 // 900 * 900, lone)
    estimate = identify(tmp_path, "meters.csv", "lone.csv", tables={"window": {"length_hours": 168}})
    assert (estimate.verdict, estimate.window.samples, estimate.reasons) == ("good", 672, ())
    assert "home14" in notes(estimate, "readings_unmatched")


@pytest.mark.parametrize(("wrong", "status"), [("home24.", 0), ("home", 2)])
def test_a_name_that_the_records_lack_gets_a_hint_and_is_refused_only_if_all_are(tmp_path, wrong, status):
    columns = {
        key.replace(wrong, wrong.replace("o", "")): values for key, values in street().columns().items()
    }
    write_readings(tmp_path / "meters.csv", street().times, columns)
    done = command("streamid", "identify", "meters.csv", "--records", WILLOW, cwd=tmp_path)
    assert done.returncode == status
    assert re.search(r"'hme(\d+)'.*did you mean 'home\1'", done.stderr)
    assert (
        ("Passing over 1 of the 24 meters" in done.stderr) == ("Verdict: good" in done.stdout) == (not status)
    )


def test_a_meter_of_another_feeder_is_passed_over_in_python_too(caplog):
    columns, config = street().columns(), {"records": {"file": str(street().path)}}
    columns |= {f"elsewhere.{name}": columns[f"home1.{name}"][::-1] for name in ("v_mag", "p", "q")}
    found = streamid.identify_readings(street().times, columns, config=config)
    assert (len(found.meters), found.verdict) == (24, "good")
    assert "'elsewhere'" in caplog.text
