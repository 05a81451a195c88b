"""paho's client, with the configured credentials and a buffer on what it reads."""

import os
import ssl
from io import BytesIO
from pathlib import Path
from typing import NoReturn

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from streamid.config.schema import Mqtt
from streamid.errors import InputError
from streamid.text import encoding_of, unreadable

PASSWORD_VARIABLE = "STREAMID_MQTT_PASSWORD"
CONNECT_SECONDS = 5.0
_KEEPALIVE_SECONDS = 30
_BUFFER_BYTES = 65_536


class MqttClient(Client):
    """It connects on `reconnect`. That and the constructor raise InputError for unusable credentials."""

    def __init__(self, settings: Mqtt, identity: str, *, lasting: bool = False) -> None:
        """The broker keeps a `lasting` session, and its QoS 1 messages, while the client is away."""
        super().__init__(CallbackAPIVersion.VERSION2, identity, not lasting, reconnect_on_failure=False)
        self._settings, self._buffer, self._buffered = settings, BytesIO(), 0
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if settings.tls else None
        self._load_credentials()
        if self._context:
            self.tls_set_context(self._context)
        self.connect_timeout, self.max_inflight_messages = CONNECT_SECONDS, 100
        self.connect_async(settings.host, settings.port, _KEEPALIVE_SECONDS)

    @property
    def has_unread(self) -> bool:
        """Whether there is input that `select` cannot see. TLS keeps none, as its records are smaller."""
        return self._buffer.tell() < self._buffered

    def reconnect(self) -> MQTTErrorCode:
        self._buffer, self._buffered = BytesIO(), 0
        self._load_credentials()  # they are renewed more often than a daemon is restarted
        return super().reconnect()

    def _load_credentials(self) -> None:
        settings = self._settings
        self.username_pw_set(settings.username, _password(settings))
        if self._context:
            _load_certificates(self._context, settings)

    def _sock_recv(self, bufsize: int) -> bytes:
        """paho asks three or four times for each packet. Without this it would only be slower."""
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
