"""Gathers MQTT messages into arrays, since the kernels cost little by the frame and much by the call."""

import codecs
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from streamid.config.schema import Config
from streamid.config.wiring import Source, live_wiring
from streamid.errors import listing
from streamid.ingest import json_frames, packed, sogno, villas
from streamid.ingest.assembly import Assembler, Draft
from streamid.ingest.frames import Frames, RejectedError, Rejection
from streamid.ingest.mapping import Recipe
from streamid.ingest.meters.messages import ReadingInbox, holds_readings
from streamid.ingest.topics import Topics

LARGEST_PAYLOAD = 4 * 2**20
_DECODERS = {"sogno": sogno.decode, "villas": villas.decode}


class Inbox:
    def __init__(self, config: Config) -> None:
        self.readings, config = ReadingInbox(config), config.pmus
        """The readings that smart meters have sent. All other attributes concern the PMUs."""
        self._phases, self._record = config.feeder.phases, packed.RECORDS[config.feeder.phases]
        self._topics, self._inputs = Topics(config), config.inputs
        self._no_load = [not bus.has_current for bus in config.buses]
        self._laterals = [bus.phases if len(bus.phases) < 3 else None for bus in config.buses]
        parts = {k: sogno.PARTS for k, table in enumerate(config.inputs) if table.format == "sogno"}
        recipes = {bus: Recipe.of(terms, parts) for bus, terms in live_wiring(config).items()}
        self.assembler = Assembler(config, recipes)
        self._records: list[bytes] = []
        self._buses: list[int] = []
        self._drafts: dict[int, Draft] = {}
        """By their place among the frames."""
        self.waiting = 0
        """Frames put in and not yet taken."""
        self.messages = 0
        self.rejected: Counter[Rejection] = Counter(dict.fromkeys(Rejection, 0))

    def put(self, topic: str, payload: bytes) -> None:
        """Raises RejectedError, having counted it, for a message that adds to no frame."""
        self.messages += 1
        try:
            if (bus := self._topics.bus_of(topic)) is not None:
                self._put_of_bus(bus, topic, _checked(payload))
            elif sources := self._topics.sources.get(topic):
                self._put_channels(sources, _checked(payload))
            elif topic == self._topics.readings and holds_readings(payload.removeprefix(codecs.BOM_UTF8)):
                self.readings.put(_checked(payload), None)
            else:
                self._put_of_meter(topic, payload)
        except RejectedError as error:
            self.rejected[error.cause] += 1
            raise

    def give_up(self, buses: Iterable[int]) -> None:
        """On those of their frames that still lack a channel."""
        self._put_drafts(self.assembler.give_up(buses))

    def take(self) -> Frames:
        records = np.frombuffer(b"".join(self._records), self._record)
        counts = np.array([len(part) // self._record.itemsize for part in self._records], dtype=np.int64)
        frames = packed.as_frames(records, np.repeat(np.array(self._buses, dtype=np.int64), counts))
        if self._drafts:
            is_draft = np.zeros(self.waiting, dtype=np.bool_)
            is_draft[list(self._drafts)] = True
            both = Frames.concatenate([frames, self.assembler.frames(list(self._drafts.values()))])
            frames = both[np.argsort(np.argsort(is_draft, kind="stable"))]
        self._records, self._buses, self._drafts, self.waiting = [], [], {}, 0
        return frames

    def _put_of_bus(self, bus: int, topic: str, payload: bytes) -> None:
        """Take a configured bus's message as PMU frames, or else as the readings of a smart meter."""
        try:
            self._put_frames(bus, payload)
        except RejectedError as error:
            if error.cause is not Rejection.BAD_FRAME or not holds_readings(payload):
                raise
            self._put_of_meter(topic, payload)

    def _put_of_meter(self, topic: str, payload: bytes) -> None:
        name = self._topics.name_in(topic)
        if not (meter := name and self.readings.names.find(name)):
            raise RejectedError(Rejection.UNKNOWN_BUS, "no [[bus]] has this name")
        if not holds_readings(payload := _checked(payload)):
            message = "no PMU has this name, and the message has no key of a smart meter, such as 'v_mag'"
            raise RejectedError(Rejection.UNKNOWN_BUS, message)
        self.readings.put(payload, meter)

    def _put_frames(self, bus: int, payload: bytes) -> None:
        if payload.startswith(packed.MAGIC):
            records = packed.decode(payload, self._phases, self._laterals[bus])
        else:
            records = json_frames.decode(payload, self._phases, self._no_load[bus], self._laterals[bus])
        if not records:
            raise RejectedError(Rejection.EMPTY, "it holds no frame")
        self._records.append(records)
        self._buses.append(bus)
        self.waiting += len(records) // self._record.itemsize

    def _put_channels(self, sources: Sequence[Source], payload: bytes) -> None:
        places = self.assembler.places
        wanted = {source: places[source].keys() for source in sources}
        instants = _DECODERS[self._inputs[sources[0].input].format](payload, wanted)
        if not any(channel in wanted[own.source] for own in instants for channel, _ in own.readings):
            names = dict.fromkeys(f"{name!r:.60}" for own in instants for (name, _), _ in own.readings)
            detail = (
                f"no [[input]] maps its {listing(list(names))}"
                if names
                else "no [[input]] has its device's id"
            )
            raise RejectedError(Rejection.UNKNOWN_BUS, detail)
        for instant in instants:
            self._put_drafts(self.assembler.put(instant))

    def _put_drafts(self, drafts: list[Draft]) -> None:
        self._drafts.update(enumerate(drafts, self.waiting))
        self.waiting += len(drafts)


def _checked(payload: bytes) -> bytes:
    if len(payload) > LARGEST_PAYLOAD:
        raise RejectedError(Rejection.OVERSIZE, f"{len(payload)} bytes, and the limit is {LARGEST_PAYLOAD}")
    if not payload or payload == b"[]":
        raise RejectedError(Rejection.EMPTY, "it holds no frame")
    return payload.removeprefix(codecs.BOM_UTF8)
