"""Decodes the MQTT messages of meters without angles: one row of readings in JSON, or an array of rows."""

import math
import re
import sys
from collections import Counter
from enum import StrEnum, auto
from functools import cached_property
from typing import Any, get_args

import msgspec
import numpy as np

from streamid.config.quantities import QuantityName
from streamid.config.rules import MOST_WITHOUT_ANGLES
from streamid.config.schema import Config
from streamid.ingest.frames import LAST_TIME, RejectedError, Rejection
from streamid.ingest.json_text import one_or_more
from streamid.ingest.meters.batch import Batch
from streamid.textual.text import Lookup, folded
from streamid.textual.times import unix_seconds

_QUANTITIES = frozenset(get_args(QuantityName))
_HAS_QUANTITY = re.compile(rf'"(?:{"|".join(sorted(_QUANTITIES))})"\s*:'.encode())
_ROWS = msgspec.json.Decoder(dict[str, Any] | list[dict[str, Any]])
_MAX_VALUE = 1e12


class Unusable(StrEnum):
    """Why a reading in a message is dropped."""

    UNKNOWN_METER = auto()
    INVALID = auto()


def holds_readings(payload: bytes) -> bool:
    """Return whether a message is JSON with magnitudes or powers, and so no frame of a PMU."""
    is_json = payload.lstrip().startswith((b"{", b"["))
    return is_json and b'_ang"' not in payload and bool(_HAS_QUANTITY.search(payload))


class MeterNames:
    """Knows which names a meter without angles may have: that of a table, or of a load or bus on record."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._spellings = {folded(name): name for name in config.bus_names}

    @cached_property
    def _known(self) -> tuple[Lookup, Lookup]:
        baseline = self._config.records.baseline
        return Lookup({*self._config.bus_names}), Lookup(baseline.names if baseline else ())

    def find(self, name: str) -> str | None:
        """Return the name as it is configured, or else as it was first written, or None if it is unknown."""
        configured, on_record = self._known
        if found := configured.find(name) or self._spellings.get(folded(name)):
            return found
        if on_record.find(name) is None or len(self._spellings) >= MOST_WITHOUT_ANGLES:
            return None
        return self._spellings.setdefault(folded(name), name)


class ReadingInbox:
    """Gathers the readings of messages into one batch, and counts those that it cannot use."""

    def __init__(self, config: Config) -> None:
        self.names = MeterNames(config)
        self._channels = dict[tuple[str, str], int]()
        self._waiting = list[tuple[int, float, float]]()
        self._complaints = dict[Unusable, str]()
        self.received = 0
        self.dropped = Counter(dict.fromkeys(Unusable, 0))

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def put(self, payload: bytes, meter: str | None) -> None:
        """Take the rows of one `meter`, or else rows that name their meters. A bad row costs only itself.

        Raises RejectedError if the message is not such JSON, or if it has no reading to use.
        """
        before, faults = len(self._waiting), dict[Unusable, str]()
        for number, row in enumerate(one_or_more(payload, _ROWS), 1):
            values = {key: value for key, value in row.items() if key in _QUANTITIES and value is not None}
            self.received += len(values)
            if fault := self._put_row(meter or row.get("meter"), row.get("t"), values):
                faults.setdefault(fault[0], f"row {number} {fault[1]}")
        if len(self._waiting) == before:
            cause = Rejection.UNKNOWN_BUS if Unusable.UNKNOWN_METER in faults else Rejection.BAD_FRAME
            raise RejectedError(
                cause, next(iter(faults.values()), "it has no key such as 'v_mag' with a value")
            )
        self._complaints |= faults

    def take(self) -> Batch:
        channel, time, value = np.reshape(self._waiting, (-1, 3)).T
        headings = tuple(sys.intern(f"{meter}.{quantity}") for meter, quantity in self._channels)
        self._channels, self._waiting = {}, []
        return Batch(headings, channel.astype(np.int32), time, value)

    def complaints(self) -> dict[Unusable, str]:
        """Return an example of each kind of row that has been dropped since the last call."""
        complaints, self._complaints = self._complaints, {}
        return complaints

    def _put_row(self, name: object, stamp: object, values: dict[str, Any]) -> tuple[Unusable, str] | None:
        """Keep the row's readings, and return what is wrong with any that are dropped."""
        if not (meter := self.names.find(str(name)) if isinstance(name, str | int) else None):
            self.dropped[Unusable.UNKNOWN_METER] += len(values)
            what = "has no key 'meter'" if name is None else f"is of {name!r:.60}"
            return (
                Unusable.UNKNOWN_METER,
                f"{what}, and no table, load on record or bus on record has that name",
            )
        if (time := _seconds(stamp)) is None:
            self.dropped[Unusable.INVALID] += len(values)
            return (
                Unusable.INVALID,
                f"of {meter!r} has t = {stamp!r:.40}, which is neither Unix seconds nor ISO 8601",
            )
        fault = None
        for quantity, value in values.items():
            if (
                type(value) in (int, float)
                and (0 if quantity[0] == "v" else -_MAX_VALUE) <= value < _MAX_VALUE
            ):
                self._waiting.append(
                    (self._channels.setdefault((meter, quantity), len(self._channels)), time, value)
                )
            else:
                self.dropped[Unusable.INVALID] += 1
                fault = (
                    Unusable.INVALID,
                    f"of {meter!r} has {quantity} = {value!r:.40}, which is not a possible value",
                )
        return fault


def _seconds(stamp: Any) -> float | None:
    try:
        time = unix_seconds(stamp) if isinstance(stamp, str) else float(stamp)
    except (ValueError, TypeError, OverflowError):
        time = math.nan
    return time if 0 <= time < LAST_TIME and not isinstance(stamp, bool) else None
