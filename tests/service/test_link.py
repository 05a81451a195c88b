"""Messages of MQTT 5, with properties and without, from a real broker."""

import pytest
from paho.mqtt import _packet
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamid.config.loading import parse_config
from streamid.service.client import MqttClient
from streamid.service.link import Link, Session
from streamid_sim.monitor import wait_until
from streamid_sim.testbed import find_mosquitto, free_ports, mosquitto


class OfAnotherPaho(Properties):
    pass


@pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")
@pytest.mark.parametrize("kind", [Properties, OfAnotherPaho])
def test_a_payload_is_whole_whatever_its_properties_and_whichever_paho(kind, monkeypatch):
    monkeypatch.setattr(_packet, "Properties", kind)
    (port,), received, properties = free_ports(1), [], Properties(PacketTypes.PUBLISH)
    properties.UserProperty, properties.ContentType = ("site", "north"), "application/json"
    broker = parse_config({"mqtt": {"port": port}}, "test").mqtt
    with mosquitto(port):
        link = Link(broker, Session("reader"), ["a"], lambda _, own: received.append(own), print)
        wait_until(lambda: link.poll(0.02) or link.subscribed, "the subscription")
        (sender := MqttClient(broker, "sender", version_5=True)).reconnect()
        for payload, own in ((b"\0first", None), (b"second", properties), (b"", None)):
            sender.publish("a", payload, properties=own)
        wait_until(lambda: link.poll(0.02) or len(received) == 3, "the messages")
        sender.disconnect()
        link.close()
    assert received == [b"\0first", b"second", b""]
    assert (_packet.Properties is kind) == (kind is OfAnotherPaho)
