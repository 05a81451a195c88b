"""Meters without angles through `import`, a real broker and the real daemon."""

import json

import numpy as np
import pandapower
import pandapower.networks
import pytest

from daemon_support import listener, settled, total, wait_for_metric
from smart_meters import identified, street, street_with_pmu, write_pmu
from streamid_sim.circuits.misrecording import add_wrong_phases, write_records
from streamid_sim.circuits.smart_meters import WILLOW
from streamid_sim.files import write_config, write_readings
from streamid_sim.monitor import wait_until
from streamid_sim.simulation import Simulation
from streamid_sim.testbed import embedded_broker, free_ports, running_daemon, running_testbed
from support import command

pytestmark = pytest.mark.slow

TOPIC = "streamid/generated5/frames"


def run(*arguments):
    done = command(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def settings_with(records, **tables):
    return {"feeder": {"name": "generated5"}, "records": {"file": str(records)}} | tables


def test_readings_that_come_late_and_twice_give_the_estimate_of_the_file_and_outlast_a_crash(
    start_broker, tmp_path
):
    records = write_records(WILLOW, tmp_path / "records.dss", 0.3)
    moved, columns = add_wrong_phases(records, street().names, 0.17), street().columns()
    expected, count = identified(tmp_path, street(), records=records), np.isfinite([*columns.values()]).sum()
    for name, rows in ("early", slice(400)), ("late", slice(300, None)):
        write_readings(
            tmp_path / f"{name}.csv", street().times[rows], {k: v[rows] for k, v in columns.items()}
        )
    (port,) = free_ports(1)

    def replay(testbed, name):
        flags = "-c", testbed.config_path, "--speed", "max", "--late", 9
        run("streamid-sim", "replay", tmp_path / f"{name}.csv", *flags)

    with start_broker(port):
        with running_daemon(settings_with(records), port, tmp_path) as testbed:
            replay(testbed, "late")
            assert settled(testbed).window.samples == 372
            replay(testbed, "early")
            metrics = testbed.monitor.metrics()
            assert metrics["readings_total"] == metrics["readings_held"] + total(metrics, "readings_dropped")
            testbed.daemon.kill()
        with running_daemon(settings_with(records), port, tmp_path) as testbed:
            wait_for_metric(testbed, "solves_total", 1, 120)
            found, metrics = testbed.monitor.estimate(), testbed.monitor.metrics()
            page, state = (testbed.monitor.get(route) for route in ("/", "/state"))
            checked = run("streamid", "check", "-c", testbed.config_path, "--seconds", 0.2)
    assert (found.verdict, found.window, found.events) == ("good", expected.window, ())
    assert {each.load: each.phases for each in found.differences if each.load} == moved
    ohms = {each.name: (each.r_ohm, each.r_sigma) for each in expected.elements}
    assert all(abs(each.r_ohm - ohms[each.name][0]) < 0.5 * each.r_sigma for each in found.elements)
    assert (metrics["meters"], metrics["pmus"], metrics["readings_held"] >= count) == (24, 0, True)
    assert not [name for name in metrics if "home" in name]
    assert (state[0], b'<p class="alert">' in page[1]) == (200, False)
    assert "0 readings came" in checked


def test_bad_rows_are_counted_and_named_and_cost_only_themselves():
    rows = [
        {"meter": "HOME1", "t": "2026-03-16T00:00:00Z", "v_mag": 231.0, "p": 800, "q": None},
        {"meter": "home1", "t": 1773619200, "v_mag": 232.0},
        {"meter": "nobody", "t": 1773619200, "v_mag": 230.0},
        {"meter": "home2", "t": "yesterday", "v_mag": 230.0, "p": 1},
        {"meter": "home3", "t": 1773619200, "v_mag": "high", "p": -5},
    ]
    with running_testbed(settings_with(WILLOW), embedded_broker) as testbed:
        with listener(testbed.config.mqtt.port) as (client, _):
            client.publish(TOPIC, json.dumps(rows), 1)
            client.publish(f"{TOPIC}/home4", json.dumps({"t": 1773619200, "v_mag": 229.5}), 1)
            client.publish(f"{TOPIC}/nobody", json.dumps({"t": 1773619200, "v_mag": 229.5}), 1)
            wait_for_metric(testbed, "messages_total", 3)
            wait_for_metric(testbed, "readings_held", 4)
        assert settled(testbed) is None
        metrics, log = testbed.monitor.metrics(), testbed.log
    dropped = {
        r: metrics[f'readings_dropped_total{{reason="{r}"}}']
        for r in ("unknown_meter", "invalid", "replaced")
    }
    assert dropped == {"unknown_meter": 1, "invalid": 3, "replaced": 1}
    assert (metrics['messages_rejected_total{reason="unknown_bus"}'], metrics["solve_failures_total"]) == (
        1,
        0,
    )
    assert ("row 3 is of 'nobody'" in log, "'yesterday'" in log) == (True, True)


@pytest.mark.parametrize("is_live", [False, True])
def test_a_pmu_and_the_meters_mix_whether_imported_or_live(start_broker, tmp_path, is_live):
    simulation, times, phasors = street_with_pmu()
    files = tmp_path / "pmu.csv", tmp_path / "meters.csv"
    write_pmu(files[0], times, phasors, frames=6)
    write_readings(files[1], simulation.times, simulation.columns())
    records = write_records(WILLOW, tmp_path / "records.dss", factors={"green": 1.5})
    settings = settings_with(records, meter=[{"name": "head", "bus": "kiosk", "toward": "green"}])
    settings["feeder"] |= {"phases": 3, "frames_per_second": 0.1}
    write_config(path := tmp_path / "daemon.toml", settings)
    assert "Imported 4320 samples" in run("streamid", "import", files[0], "-c", path)
    if not is_live:
        assert "Imported 20736 readings" in run("streamid", "import", files[1], "-c", path)
        assert "had 20736 of their times already" in run("streamid", "import", *files, "-c", path)
    (port,) = free_ports(1)
    with start_broker(port), running_daemon(settings, port, tmp_path) as testbed, listener(port) as (_, seen):
        if is_live:
            run("streamid-sim", "replay", files[1], "-c", path, "--speed", "max", "--late", 24)
        found = settled(testbed)
        wait_until(
            lambda: "estimate" in seen and json.loads(seen["estimate"].payload)["verdict"] == "good", "it"
        )
    assert [(each.from_bus, each.to_bus) for each in found.differences] == [("kiosk", "green")]
    assert (found.verdict, found.window.samples, len(found.meters)) == ("good", 288, 25)


def test_pmus_at_most_buses_and_scada_at_the_rest_go_on_after_a_restart(start_broker, tmp_path, case33):
    """The PMUs alone are then tracked by another model than the one that is published and stored."""
    rows = next(Simulation(case33, 12 * 60, 0).means())
    scada, columns = ("17", "32"), {"frames": rows.weight}
    readings = {}
    for bus, (volts, v_angle, amperes, i_angle) in zip(
        case33.buses, rows.polar.transpose(1, 2, 0), strict=True
    ):
        if bus in scada:
            drawn = -3 * volts * amperes * np.exp(1j * (v_angle - i_angle))
            readings |= {f"{bus}.v_mag": volts, f"{bus}.p": drawn.real, f"{bus}.q": drawn.imag}
        else:
            parts = {"v_mag": volts, "v_ang": v_angle, "i_mag": amperes, "i_ang": i_angle}
            columns |= {f"{bus}.{name}": values for name, values in parts.items()}
    write_readings(tmp_path / "pmus.csv", rows.time, columns)
    write_readings(tmp_path / "scada.csv", rows.time, readings)
    pandapower.to_json(pandapower.networks.case33bw(), str(tmp_path / "grid.json"))
    pmus = [{"name": bus} for bus in case33.buses if bus not in scada]
    write_config(
        path := tmp_path / "daemon.toml", settings := settings_with(tmp_path / "grid.json", bus=pmus)
    )
    run("streamid", "import", tmp_path / "pmus.csv", tmp_path / "scada.csv", "-c", path)
    (port,) = free_ports(1)
    with start_broker(port):
        for _ in range(2):
            with running_daemon(settings, port, tmp_path) as testbed:
                wait_for_metric(testbed, "solves_total", 1, 120)
                found, metrics = settled(testbed), testbed.monitor.metrics()
            assert (found.verdict, found.differences, len(found.meters)) == ("good", (), 33), testbed.log
            assert (metrics["solve_failures_total"], "Traceback" in testbed.log) == (0, False)
