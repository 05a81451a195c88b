"""paho's client, with the configured credentials and a buffer on what it reads."""

import os
import ssl
from io import BytesIO
from pathlib import Path
from typing import Any, NoReturn

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamid.config.schema import Mqtt
from streamid.errors import InputError
from streamid.service import quick_properties
from streamid.textual.text import encoding_of, unreadable

PASSWORD_VARIABLE = "STREAMID_MQTT_PASSWORD"
CONNECT_SECONDS = 5.0
MOST_ON_THE_WAY = 100
_FOR_EVER = 0xFFFFFFFF
_KEEPALIVE_SECONDS = 30
_BUFFER_BYTES = 65_536


class MqttClient(Client):
    """For one connection, which `reconnect` makes. Raises InputError for credentials that cannot be used."""

    def __init__(
        self, settings: Mqtt, identity: str, *, lasting: bool = False, version_5: bool = False
    ) -> None:
        """The broker keeps a `lasting` session, and its QoS 1 messages, while the client is away."""
        protocol, clean = (MQTTv5, None) if version_5 else (MQTTv311, not lasting)
        super().__init__(
            CallbackAPIVersion.VERSION2, identity, clean, protocol=protocol, reconnect_on_failure=False
        )
        self._buffer, self._buffered = BytesIO(), 0
        self.username_pw_set(settings.username, _password(settings))
        if settings.tls:
            _load_certificates(context := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), settings)
            self.tls_set_context(context)
        self.connect_timeout, self.max_inflight_messages = CONNECT_SECONDS, MOST_ON_THE_WAY
        session: dict[str, Any] = {}
        if version_5:
            quick_properties.install()
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _FOR_EVER * lasting
            session = {"clean_start": not lasting, "properties": properties}
        self.connect_async(settings.host, settings.port, _KEEPALIVE_SECONDS, **session)

    @property
    def has_unread(self) -> bool:
        """Whether there is input that `select` cannot see. TLS keeps none, as its records are smaller."""
        return self._buffer.tell() < self._buffered

    def _sock_recv(self, bufsize: int) -> bytes:
        """paho asks three or four times for each packet. If it ever stops calling this, it is only slower."""
        if part := self._buffer.read(bufsize):
            return part
        received = super()._sock_recv(max(bufsize, _BUFFER_BYTES))
        self._buffer, self._buffered = BytesIO(received), len(received)
        return self._buffer.read(bufsize)


def _password(settings: Mqtt) -> str | None:
    if settings.password_file is None:
        if (password := os.environ.get(PASSWORD_VARIABLE) or None) and not settings.username:
            raise InputError(f"mqtt.username: is required, since {PASSWORD_VARIABLE} is set")
        return password
    path = Path(settings.password_file)
    try:
        content = path.read_bytes()
        lines = content.decode(encoding_of(content)).strip().splitlines()
    except (OSError, UnicodeError) as error:
        raise InputError(f"mqtt.password_file: {unreadable(path, error)}") from None
    if len(lines) != 1 or len(content) > 10_000:
        raise InputError(f"mqtt.password_file: {path} must hold the password alone, on one line")
    return lines[0]


def _load_certificates(context: ssl.SSLContext, settings: Mqtt) -> None:
    def refuse_passphrase() -> NoReturn:
        raise InputError(
            f"mqtt.key_file: {settings.key_file or settings.cert_file} must not have a passphrase"
        )

    try:
        if settings.ca_file:
            context.load_verify_locations(settings.ca_file)
        else:
            context.load_default_certs()
    except OSError as error:
        raise InputError(
            f"mqtt.ca_file: {settings.ca_file} gives no PEM certificate: {error.strerror}"
        ) from None
    try:
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, refuse_passphrase)
    except OSError as error:
        files = " and ".join(filter(None, (settings.cert_file, settings.key_file)))
        raise InputError(
            f"mqtt.cert_file: no PEM certificate with its key is in {files}: {error.strerror}"
        ) from None
