"""`streamid check`: tries all that `run` needs, even beside a running daemon, and changes nothing."""

import os
import secrets
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from rich.console import Console

from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.ingest.frames import Frames, RejectedError
from streamid.ingest.inbox import Inbox
from streamid.ingest.survey import Device, survey
from streamid.ingest.topics import Topics
from streamid.outputs.table import table
from streamid.service.client import CONNECT_SECONDS
from streamid.service.gpu_check import gpu_finding
from streamid.service.link import Link, Session
from streamid.storage.database import DamagedError, scalar, transaction
from streamid.storage.directory import StateDirectory
from streamid.textual.text import printable

_MOST_FRAMES = 5_000_000
_MOST_REJECTIONS = 10
_CLOSE_SECONDS = 60


class _Finding(NamedTuple):
    passed: bool
    text: str


def check(config: Config, origin: str, seconds: float, console: Console) -> bool:
    """Whether all is well. Raises InputError for what would keep the daemon from starting."""
    gpu, listener = gpu_finding(config), _Listener(config)
    findings = [
        _Finding(
            True, f"{origin}: valid, with {len(config.buses)} {'meters' if config.meters else 'buses'}."
        ),
        _state(config),
    ]
    findings += [_Finding(True, gpu)] if gpu else []
    findings += listener.listen(seconds)
    for finding in findings:
        console.print(printable(finding.text), style=None if finding.passed else "bold red")
    if not listener.subscribed:
        return False

    if (config := config.pmus.without(listener.meters)).buses:
        devices = listener.devices()
        findings.append(
            _Finding(_print_pmus([devices[name] for name in config.bus_names], config, console), "")
        )
    return all(finding.passed for finding in findings)


def _print_pmus(devices: list[Device], config: Config, console: Console) -> bool:
    """Print what each PMU has sent, and return whether all of them look right."""
    headings = "Bus", "Frames", "Rate (1/s)", "Clock offset (s)", "V", "A", ""
    console.print(table(headings, map(_cells, config.bus_names, devices), names=1))
    offsets = [device.offset for device in devices if not np.isnan(device.offset)]
    if offsets and abs(usual := float(np.median(offsets))) > _CLOSE_SECONDS:
        console.print(f"Most clocks are {usual:+,.0f} s from this machine's: a replay, or one side is wrong.")
    faulty = sum(bool(device.faults) for device in devices)
    console.print(f"{faulty} of {len(devices)} PMUs need attention." if faulty else "All PMUs look right.")
    return not faulty


def _cells(name: str, device: Device) -> tuple[str, ...]:
    figures = zip(device[1:5], (".1f", "+,.2f", ",.1f", ",.1f"), strict=True)
    shown = ("" if np.isnan(value) else format(value, form) for value, form in figures)
    return name, str(device.frames), *shown, "; ".join(device.faults) or "ok"


def _state(config: Config) -> _Finding:
    directory = StateDirectory(config)
    nearest = next(path for path in (directory.path, *directory.path.parents) if os.access(path, os.F_OK))
    if nearest.is_file():
        raise InputError(f"state.directory: {directory.path} cannot be used: {nearest} is a file")
    try:
        if not directory.file.exists():
            writable = os.access(nearest, os.W_OK)
            return _Finding(
                writable,
                f"{directory.path}: no state yet{'' if writable else ', and this user cannot make one'}.",
            )
        with transaction(directory.file, config, write=False) as database:
            return _Finding(
                True, f"{directory.file}: {scalar(database, 'SELECT count(*) FROM samples')} samples."
            )
    except (OSError, DamagedError) as error:
        return _Finding(False, f"{directory.file} cannot be read: {error}.")


class _Listener:
    """Under an identity of its own, so that the daemon keeps its session."""

    def __init__(self, config: Config) -> None:
        self._config, self._topics, self.meters = config.pmus, Topics(config), set[str]()
        self._inbox = Inbox(config)
        self._arrivals: list[float] = []
        """Of each frame, by the wall clock."""
        self._frames = self._inbox.take()
        self._troubles: list[str] = []
        self._rejections: dict[str, str] = {}
        session = Session(f"streamidcheck{secrets.token_hex(5)}")
        self._link = Link(
            config.mqtt,
            session,
            self._topics.incoming,
            self._receive,
            lambda _, text: self._troubles.append(text),
        )

    @property
    def subscribed(self) -> bool:
        return self._link.subscriptions > 0

    def listen(self, seconds: float) -> Iterator[_Finding]:
        address, deadline = self._config.mqtt.address, time.monotonic() + 2 * CONNECT_SECONDS
        while not (self.subscribed or self._troubles) and time.monotonic() < deadline:
            self._link.poll(0.05)
        if self.subscribed:
            how = "over TLS" if self._config.mqtt.tls else "without TLS"
            yield _Finding(
                True,
                f"{address}: subscribed to {listing(self._topics.incoming, 3)} {how}, for {seconds:g} s.",
            )
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline and not self._troubles:
                if self._inbox.waiting + self._inbox.readings.waiting >= _MOST_FRAMES:
                    break
                self._link.poll(0.05)
            self._link.close()
            self._frames = self._take()
        elif not self._troubles:
            self._troubles.append(f"The MQTT broker at {address} does not answer")
        yield from (
            _Finding(False, f"{text}.")
            for text in (*self._troubles, *self._rejections.values(), *self._inbox.assembler.complaints())
        )
        yield from self._readings()
        if rejected := self._inbox.rejected.total():
            yield _Finding(False, f"{rejected} of {self._inbox.messages} messages were rejected.")

    def devices(self) -> dict[str, Device]:
        devices = survey(self._frames, np.array(self._arrivals), self._config)
        return dict(zip(self._config.bus_names, devices, strict=True))

    def _readings(self) -> Iterator[_Finding]:
        """Yield what the meters without angles have sent. They send seldom, so silence is no fault."""
        batch = self._inbox.readings.take()
        self.meters = {heading.rpartition(".")[0] for heading in batch.headings}
        if self.meters or not self._config.buses:
            yield _Finding(True, f"{len(batch)} readings came from {len(self.meters)} meters without angles.")
        for text in self._inbox.readings.complaints().values():
            yield _Finding(False, f"Dropped readings of a message: {text}.")

    def _take(self) -> Frames:
        """With the unfinished frames of each bus that has no whole one. The others' were only cut off."""
        whole = self._inbox.take()
        self._inbox.give_up(set(range(len(self._config.buses))) - set(whole.bus.tolist()))
        self._arrivals += [time.time()] * self._inbox.waiting
        return Frames.concatenate([whole, self._inbox.take()])

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            self._inbox.put(topic, payload)
            self._arrivals += [time.time()] * (self._inbox.waiting - len(self._arrivals))
        except RejectedError as error:
            if len(self._rejections) < _MOST_REJECTIONS:
                self._rejections[topic] = f"Rejected a message on {topic[:300]!r} ({error.cause}): {error}"
