"""The sockets to one PMU or concentrator, or one port to which several send."""

import select
import socket
import time
from collections import Counter
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from threading import Event
from typing import Any, NamedTuple

from streamid.bridge.stream import Stream
from streamid.config.inputs import endpoint
from streamid.config.values import host_and_port
from streamid.ingest.c37118 import (
    ADVICE,
    COMMAND,
    Command,
    Configuration,
    Data,
    Frame,
    Loss,
    Splitter,
    command,
)

SILENCE_SECONDS = 5.0
_ASKING_SECONDS, _RECHECK_SECONDS = 1.0, 60.0
_UNASKED_SILENCE_SECONDS = 90.0
_USUAL_ID = 1
_RECEIVE_BUFFER = 2**22


class Target(NamedTuple):
    address: str | None
    """Where commands go."""
    listen: str | None = None
    """Where frames come by UDP, if not from that address."""

    def __str__(self) -> str:
        return self.address or f"udp://{self.listen}"


class Connection:
    def __init__(self, target: Target, ids: Collection[int | None]) -> None:
        """An id of None takes the first stream that comes."""
        self.target, self._ids = target, ids
        self.losses: Counter[Loss] = Counter(dict.fromkeys(Loss, 0))
        self._other_stream: int | None = None
        self._device: Any = None
        """Its address, if commands go by UDP."""
        self._streams: dict[int | None, Stream] = {}
        self._own_id: int | None = None
        self._asked = self._started = self._heard = 0.0
        self._is_flowing = False

    def frames(self, stop: Event) -> Generator[tuple[int | None, Configuration, Data], None, None]:
        """Each with the id that it was asked for by. Raises OSError when the device is lost or silent."""
        with ExitStack() as stack:
            commands, sockets = self._open(stack)
            self._streams = {id_: stack.enter_context(closing(Stream(self.losses))) for id_ in self._ids}
            self._own_id = next(iter(self._ids))
            self._asked = self._started = -_RECHECK_SECONDS
            self._heard, self._is_flowing = time.monotonic(), False
            splitters = {own: Splitter(self.losses) for own in sockets}
            if commands:
                stack.callback(self._turn_off, commands)
            while not stop.is_set():
                if commands:
                    self._prompt(commands)
                ready = select.poll()
                for own in sockets:
                    ready.register(own, select.POLLIN)
                numbers = {number for number, _ in ready.poll(100)}
                for own in (own for own in sockets if own.fileno() in numbers):
                    received, sender = own.recvfrom(65_536)
                    if not received and own.type == socket.SOCK_STREAM:
                        raise ConnectionError(f"it closed the connection{self._hint()}")
                    if self._device and sender[0] != self._device[0]:
                        self.losses[Loss.OTHER_STREAM] += 1
                        continue
                    for frame in splitters[own].split(received):
                        yield from self._receive(frame)
                if time.monotonic() > self._heard + (limit := self._silence()):
                    raise TimeoutError(f"it has sent no data for {limit:g} s{self._hint()}")

    def _open(self, stack: ExitStack) -> tuple[socket.socket | None, list[socket.socket]]:
        commands, sockets = None, []
        if self.target.listen:
            sockets.append(
                own := stack.enter_context(_datagrams(*(place := host_and_port(self.target.listen))))
            )
            own.bind(place)
        if self.target.address:
            transport, host, port = endpoint(self.target.address)
            if transport == "tcp":
                sockets.append(stack.enter_context(socket.create_connection((host, port), SILENCE_SECONDS)))
            else:
                # Not connected, since a device may send its data from another port than it is asked at.
                sockets = sockets or [stack.enter_context(_datagrams(host, port))]
                self._device = socket.getaddrinfo(host, port, sockets[0].family, socket.SOCK_DGRAM)[0][4]
            commands = sockets[-1]
        return commands, sockets

    def _prompt(self, commands: socket.socket) -> None:
        """Again and again, since a datagram may be lost, and a device that is set up anew may stop."""
        now, (stream,) = time.monotonic(), self._streams.values()
        if now > self._asked + (_ASKING_SECONDS if stream.is_in_doubt else _RECHECK_SECONDS):
            self._asked = now
            self._send(commands, Command.SEND_CFG_2)
        is_quiet = not self._is_flowing or now > self._heard + self._silence() / 2
        if stream.configuration and is_quiet and now > self._started + _ASKING_SECONDS:
            self._started = now
            self._send(commands, Command.ON)

    def _receive(self, frame: Frame) -> Iterator[tuple[int | None, Configuration, Data]]:
        if frame.kind == COMMAND:
            return
        if self._own_id is None:
            self._own_id = frame.stream
        id_ = None if None in self._ids and frame.stream == self._own_id else frame.stream
        if (stream := self._streams.get(id_)) is None:
            self.losses[Loss.OTHER_STREAM] += 1
            self._other_stream = frame.stream
            return
        was_in_doubt = stream.is_in_doubt
        for configuration, data in stream.receive(frame):
            yield id_, configuration, data
            self._heard, self._is_flowing = time.monotonic(), True
        if stream.is_in_doubt and not was_in_doubt:
            self._asked = -_RECHECK_SECONDS

    def _silence(self) -> float:
        if not self.target.address:
            return _UNASKED_SILENCE_SECONDS
        periods = [1 / own.rate for stream in self._streams.values() if (own := stream.configuration)]
        return max([SILENCE_SECONDS, *(3 * period for period in periods)])

    def _hint(self) -> str:
        if any(stream.configuration for stream in self._streams.values()):
            return ""
        if self.losses[Loss.EDITION_2024]:
            return ADVICE[Loss.EDITION_2024]
        if self._other_stream is not None:
            return f"; the id of its stream is {self._other_stream}"
        if not self.target.address:
            return ", or no CFG-2 frame"
        return f"; a device answers only to its own id, and was asked as {self._command_id}"

    @property
    def _command_id(self) -> int:
        return _USUAL_ID if self._own_id is None else self._own_id

    def _send(self, commands: socket.socket, order: Command) -> None:
        frame = command(self._command_id, order, time.time())
        if self._device:
            commands.sendto(frame, self._device)
        else:
            commands.sendall(frame)

    def _turn_off(self, commands: socket.socket) -> None:
        with suppress(OSError):
            self._send(commands, Command.OFF)


def _datagrams(host: str, port: int) -> socket.socket:
    own = socket.socket(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0][0], socket.SOCK_DGRAM)
    own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
    return own
