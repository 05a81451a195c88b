"""A broker that refuses what is sent to it, against Mosquitto."""

import json
import tempfile
from pathlib import Path

import pytest

from daemon_support import ROOT_TOPIC, listener, send, settings, settled, wait_for_metric
from streamid.config.loading import parse_config
from streamid.service.link import Link, Session
from streamid_sim.monitor import wait_until
from streamid_sim.testbed import free_ports, running_daemon, running_testbed

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("limit", ["max_packet_size 2500", "message_size_limit 2500"])
def test_an_estimate_that_is_too_large_gives_way_to_its_address(start_mosquitto, limit):
    with (
        running_testbed(settings(rate=1), lambda port: start_mosquitto(port, limit)) as testbed,
        listener(testbed.config.mqtt.port) as (_, seen),
    ):
        send(testbed, 0, 8)
        whole = settled(testbed)
        wait_until(lambda: "estimate" in seen and b"too_large" in seen["estimate"].payload, "the stand-in")
        send(testbed, 8, 4)
        metrics, short, log = testbed.monitor.metrics(), json.loads(seen["estimate"].payload), testbed.log
    assert len(whole.to_json()) > 2500
    assert short["too_large"]["url"] == f"http://{testbed.config.http.listen}/estimate"
    assert (short["verdict"], metrics["frames_total"]) == (whole.verdict, 5 * 60 * 12)
    assert metrics['publish_failures_total{reason="too_large"}'] >= 1
    assert "is too large for the MQTT broker" in log
    assert "TLS" not in log


def test_a_broker_that_states_no_limit_is_learned_from(start_mosquitto):
    (port,) = free_ports(1)
    fates, large = [], bytes(9000)
    link = Link(parse_config({"mqtt": {"port": port}}, "test").mqtt, Session("a"), [], print, lambda *_: None)
    with start_mosquitto(port, "max_packet_size 5000"):
        while link.fits("a", large):
            wait_until(lambda: link.poll(0.02) or link.subscribed, "the connection")
            link.limit.state(None)  # as under MQTT 3.1.1
            link.publish("a", large, fates.append)
            wait_until(lambda: link.poll(0.02) or not link.subscribed, "the broker to hang up")
    assert [fate.name for fate in fates] == ["LOST", "LOST"]
    assert link.fits("a", bytes(4000))


def test_a_denied_publication_shows_in_the_log_and_in_readiness_until_it_is_allowed(start_mosquitto):
    (port,) = free_ports(1)
    with tempfile.NamedTemporaryFile("w") as acl:
        (path := Path(acl.name)).chmod(0o644)
        path.write_text(f"topic readwrite {ROOT_TOPIC}/frames/#\ntopic write {ROOT_TOPIC}/status\n")
        with start_mosquitto(port, f"acl_file {path}") as broker, running_daemon(settings(), port) as testbed:
            send(testbed, 0, 3)
            wait_for_metric(testbed, "topics_refused", 1)
            status, text = testbed.monitor.get("/readyz")
            assert (status, f"refuses {ROOT_TOPIC}/estimate" in text.decode()) == (503, True)
            assert "Not authorized" in testbed.log
            path.write_text(path.read_text() + f"topic write {ROOT_TOPIC}/estimate\n")
            broker.send_signal(1)
            wait_for_metric(testbed, "topics_refused", 0)
            # That is the access list of a release without the topic of the state.
            send(testbed, 3, 25)
            wait_until(lambda: f"refuses {ROOT_TOPIC}/state" in testbed.log, "the refusal of the state")
            refused = testbed.monitor.metrics()['publish_failures_total{reason="refused"}']
            send(testbed, 28, 1)
            wait_for_metric(testbed, 'publish_failures_total{reason="refused"}', refused + 1)
            assert (testbed.monitor.get("/readyz")[0], testbed.monitor.get("/state")[0]) == (200, 200)
            assert testbed.log.count(f"refuses {ROOT_TOPIC}/state") == 1
