"""The files in deploy/, each put to the program that reads it wherever that can run without privileges."""

import json
import re
import socket
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import kubernetes_validate
import pytest
import trustme
import yaml

from daemon_support import send, settings, settled, wait_for_metric
from streamid.config.loading import parse_config
from streamid.config.schema import Mqtt
from streamid_sim.monitor import Monitor, wait_until
from streamid_sim.replay import connected
from streamid_sim.testbed import find_mosquitto, free_ports, running, running_daemon, running_testbed
from support import ROOT

DEPLOY = ROOT / "deploy"
RULES = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"][0]["rules"]


def passes(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("name", ["streamid.service", "streamid@.service", "streamid-bridge.service"])
def test_the_unit_is_valid_and_hardened(tool, tmp_path, name):
    unit = (
        (DEPLOY / "systemd" / name).read_text().replace("/opt/streamid/bin", str(Path(sys.executable).parent))
    )
    (path := tmp_path / name.replace("@", "@north")).write_text(unit)
    assert name[:8] not in passes(tool("systemd-analyze"), "verify", "--recursive-errors=no", path).stderr
    passes(tool("systemd-analyze"), "security", "--offline=true", "--threshold=20", path)


def test_the_template_is_the_unit_but_for_the_feeder():
    single, template = (
        (DEPLOY / f"systemd/streamid{at}.service").read_text().split("[Service]")[1] for at in ("", "@")
    )
    assert template.replace("%i.toml", "config.toml").replace("%i", "default") == single


@pytest.mark.slow
def test_systemd_is_told_of_readiness_life_and_the_stop_and_gives_the_directory(tmp_path, monkeypatch):
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := f"{short}/notify")
        manager.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
        with running_daemon(settings(), *free_ports(1)) as testbed:
            assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            testbed.daemon.terminate()
            assert b"STOPPING=1" in iter(lambda: manager.recv(100), None)
    assert (tmp_path / "state.sqlite3").exists()


def test_each_rule_fires_when_it_should_and_has_its_advice(tool):
    passes(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    passes(tool("promtool"), "test", "rules", DEPLOY / "prometheus/rules.test.yml")
    for text in (
        (DEPLOY / "prometheus/rules.test.yml").read_text(),
        (ROOT / "docs/guides/operations.md").read_text(),
    ):
        assert [rule["alert"] for rule in RULES if rule["alert"] not in text] == []


@pytest.mark.slow
def test_prometheus_scrapes_every_metric_of_the_rules_and_the_dashboard(tool, start_broker, tmp_path):
    def query(expression):
        with closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
            connection.request("GET", "/api/v1/query?" + urlencode({"query": expression}))
            return json.load(connection.getresponse())["data"]["result"]

    panels = json.loads((DEPLOY / "grafana/streamid.json").read_text())["panels"]
    shown = [target["expr"].replace("$feeder", "north") for panel in panels for target in panel["targets"]]
    names = set(
        re.findall(r"\b(?:streamid|process)_\w+", " ".join([*shown, *(rule["expr"] for rule in RULES)]))
    )
    with running_testbed(settings(), start_broker) as testbed:
        send(testbed, 0, 3)
        settled(testbed)
        passes(tool("promtool"), "check", "metrics", input=testbed.monitor.get("/metrics")[1].decode())

        scraping = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("15s", "1s")
        scraping = scraping.replace("streamid:9464", testbed.config.http.listen)
        (tmp_path / "prometheus.yml").write_text(
            scraping.replace("rules.yml", str(DEPLOY / "prometheus/rules.yml"))
        )
        (port,) = free_ports(1)
        places = f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"
        with running(
            [tool("prometheus"), *places, f"--web.listen-address=127.0.0.1:{port}", "--log.level=error"]
        ):
            wait_until(lambda: Monitor(("127.0.0.1", port)).answers("/-/ready"), "Prometheus")
            wait_until(lambda: query('count_over_time(up{feeder="north"}[1m]) > 1'), "two scrapes")
            assert len(names) > 20
            assert [expression for expression in (*names, *shown) if not query(expression)] == []


@pytest.mark.usefixtures("start_mosquitto")
@pytest.mark.slow
def test_the_brokers_settings_let_each_client_do_its_own_part_alone(tool, monkeypatch):
    (port,), authority = free_ports(1), trustme.CA()
    with ExitStack() as stack:
        (folder := Path(stack.enter_context(tempfile.TemporaryDirectory()))).chmod(0o777)
        (folder / "certs").mkdir()
        authority.cert_pem.write_to_path(folder / "certs/ca.pem")
        (issued := authority.issue_cert("127.0.0.1")).cert_chain_pems[0].write_to_path(
            folder / "certs/broker.pem"
        )
        issued.private_key_pem.write_to_path(folder / "certs/broker.key")
        (folder / "passwords").write_text(
            "".join(f"{u}:secret\n" for u in ("streamid-north", "pmu-north-650", "engineer"))
        )
        passes(tool("mosquitto_passwd"), "-U", folder / "passwords")
        (folder / "passwords").chmod(0o644)
        for name in ("mosquitto.conf", "acl"):
            text = re.sub(
                "/etc/mosquitto|/var/lib/mosquitto", str(folder), (DEPLOY / "mosquitto" / name).read_text()
            )
            (folder / name).write_text(text.replace("listener 8883", f"listener {port} 127.0.0.1"))
        stack.enter_context(running([find_mosquitto(), "-c", str(folder / "mosquitto.conf")]))

        monkeypatch.setenv("STREAMID_MQTT_PASSWORD", "secret")
        authority_file = str(folder / "certs/ca.pem")
        tables = tomllib.loads((ROOT / "config.toml").read_text())
        tables["mqtt"] = {"username": "streamid-north", "ca_file": authority_file}
        testbed = stack.enter_context(running_daemon(tables, port))
        wait_for_metric(testbed, "subscribed", 1)
        pmu, engineer = (
            stack.enter_context(connected(Mqtt(stated_port=port, username=user, ca_file=authority_file)))
            for user in ("pmu-north-650", "engineer")
        )
        seen, frame = [], '{"t": 5, "v": [1, 0], "i": [1, 0]}'
        engineer.on_message = lambda _c, _d, message: seen.append(message.topic)
        engineer.subscribe("streamid/#")
        wait_until(lambda: seen, "the status")
        for client, topic in (
            (engineer, "frames/650"),
            (pmu, "frames/632"),
            (pmu, "estimate"),
            (pmu, "frames/650"),
        ):
            client.publish(f"streamid/north/{topic}", frame, qos=1).wait_for_publish(10)
        wait_for_metric(testbed, 'bus_last_frame_timestamp_seconds{bus="650"}', 5)
        assert (testbed.monitor.metrics()["messages_total"], set(seen)) == (1, {"streamid/north/status"})


def test_the_manifests_fit_kubernetes_schema_and_hold_a_valid_configuration():
    documents = {d["kind"]: d for d in yaml.safe_load_all((DEPLOY / "kubernetes/streamid.yml").read_text())}
    for document in documents.values():
        kubernetes_validate.validate(document, kubernetes_validate.utils.latest_version(), strict=True)
    assert parse_config(
        tomllib.loads(documents["ConfigMap"]["data"]["config.toml"]), "map", daemon=True
    ).mqtt.tls
    assert documents["StatefulSet"]["spec"]["replicas"] == 1


def test_compose_and_the_containerfile_name_files_that_exist_and_keep_to_loopback():
    services = yaml.safe_load((DEPLOY / "compose/compose.yml").read_text())["services"].values()
    mounted = [
        volume.split(":")[0] for service in services for volume in service["volumes"] if volume[0] == "."
    ]
    copied = re.findall(r"^COPY ([^-].*) \S+$", (DEPLOY / "Containerfile").read_text(), re.MULTILINE)
    paths = [
        *(DEPLOY / "compose" / name for name in mounted),
        *(ROOT / name for name in " ".join(copied).split()),
    ]
    assert (len(paths), [path for path in paths if not path.exists()]) == (10, [])
    assert all(port.startswith("127.0.0.1:") for service in services for port in service["ports"])
    assert parse_config(
        tomllib.loads((DEPLOY / "compose/config.toml").read_text()), "compose", daemon=True
    ).buses
