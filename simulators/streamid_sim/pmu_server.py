"""Serves simulated frames as a C37.118 device does, to one client at a time."""

import select
import socket
import struct
import time
from binascii import crc_hqx
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from streamid.ingest.frames import Rows
from streamid_sim.messages import batches
from streamid_sim.synchrophasor import Concentrator

_COMMAND = struct.Struct(">4xH8xH2x")
_OFF, _ON, _SEND_CFG_2 = 1, 2, 5


class PmuServer:
    """Its data stand still while nobody takes them, so that a client gets them all."""

    def __init__(self, device: Concentrator, address: tuple[str, int], *, udp: bool = False) -> None:
        self.device = device
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        if udp:
            self._port = socket.socket(family, socket.SOCK_DGRAM)
            self._port.bind(address)
        else:
            self._port = socket.create_server(address, family=family)
        self.port: int = self._port.getsockname()[1]
        self._udp, self._is_on, self._unread = udp, False, b""
        self._client: socket.socket | None = None
        self._peer: Any = None
        self._time = 0.0

    def serve(self, pieces: Iterable[Rows], speed: float) -> None:
        """Returns when the data end."""
        origins = None
        for rows in batches(pieces, 1, self.device.rate):
            for stamp, frame in zip(rows.time.tolist(), self.device.data(rows.time, rows.polar), strict=True):
                self._time = stamp
                while not self._is_on:
                    origins = None
                    self.attend(1)
                origins = origins or (self._time, time.monotonic())
                while (early := origins[1] + (self._time - origins[0]) / speed - time.monotonic()) > 0:
                    self.attend(early)
                self.send(frame)
            self.attend(0)

    def attend(self, timeout: float) -> None:
        """To a new client, or to commands."""
        for ready in select.select([self._port, *filter(None, [self._client])], [], [], timeout)[0]:
            if self._udp:
                self._unread, self._peer = ready.recvfrom(1024)
            elif ready is self._port:
                self.hang_up()
                self._client = self._port.accept()[0]
                return
            else:
                received = b""
                with suppress(ConnectionError):
                    received = ready.recv(1024)
                self._unread += received
                if not received:
                    self.hang_up()
        while len(self._unread) >= _COMMAND.size:
            frame, self._unread = self._unread[: _COMMAND.size], self._unread[_COMMAND.size :]
            stream, order = _COMMAND.unpack(frame)
            if stream == self.device.id and not crc_hqx(frame, 0xFFFF):
                self._is_on = {_OFF: False, _ON: True}.get(order, self._is_on)
                if order == _SEND_CFG_2:
                    self.send(self.device.configuration(self._time))

    @property
    def is_on(self) -> bool:
        return self._is_on

    def send(self, frame: bytes) -> None:
        try:
            if self._udp:
                self._port.sendto(frame, self._peer)
            elif self._client:
                self._client.sendall(frame)
        except ConnectionError:
            self.hang_up()

    def hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client, self._is_on, self._unread = None, False, b""

    def close(self) -> None:
        self.hang_up()
        self._port.close()
