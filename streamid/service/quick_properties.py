"""Spares paho the tables that it builds anew for each message of MQTT 5, in as long as all the rest takes.

This reaches into a private module. If paho is not as expected, nothing is changed, and it is only slower.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

_TABLES = vars(Properties(PacketTypes.PUBLISH))  # type: ignore[no-untyped-call]
_EXPECTED = {"packetType", "types", "names", "properties"}


class _Quick(Properties):
    def __init__(self, packetType: int) -> None:
        vars(self).update(_TABLES, packetType=packetType)

    def unpack(self, buffer: bytes) -> Any:
        """Most messages have none, which one zero byte says."""
        return (self, 1) if buffer[:1] == b"\0" else super().unpack(buffer)  # type: ignore[no-untyped-call]


def install() -> None:
    with suppress(ImportError, AttributeError):
        decoder: Any = import_module("paho.mqtt._packet")
        if decoder.Properties is Properties and _TABLES.keys() == _EXPECTED:
            decoder.Properties = _Quick
