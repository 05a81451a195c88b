"""paho's client, with a buffer on what it reads."""

from io import BytesIO

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

_BUFFER_BYTES = 65_536


class BufferedClient(Client):
    """paho asks the socket three or four times for each packet, which is most of a single frame's cost.

    Should a later paho stop calling `_sock_recv`, this is only slower.
    """

    _buffer, _buffered = BytesIO(), 0

    @property
    def has_unread(self) -> bool:
        """Whether there is input that `select` cannot see. TLS keeps none, as its records are smaller."""
        return self._buffer.tell() < self._buffered

    def reconnect(self) -> MQTTErrorCode:
        self._buffer, self._buffered = BytesIO(), 0
        return super().reconnect()

    def _sock_recv(self, bufsize: int) -> bytes:
        if part := self._buffer.read(bufsize):
            return part
        received = super()._sock_recv(max(bufsize, _BUFFER_BYTES))
        self._buffer, self._buffered = BytesIO(received), len(received)
        return self._buffer.read(bufsize)
