"""Joins live readings into frames, since a bus's channels may come in several messages."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid.config.schema import Config
from streamid.config.wiring import Source
from streamid.ingest.frames import SLOT_ROUNDING, Frames
from streamid.ingest.mapping import Channel, Recipe, Step, to_polar

Wanted = Mapping[Source, Collection[tuple[str, str]]]
"""The name and part of each channel that a bus uses."""


class Instant(NamedTuple):
    """What one source has read at one time."""

    source: Source
    time: float
    readings: Sequence[tuple[tuple[str, str], float]]
    """Each channel's name and part, and its value."""
    status: int = 0


@dataclass(slots=True)
class Draft:
    """A frame whose channels are not yet converted."""

    bus: int
    time: float
    status: int
    values: list[float | None]
    lacking: int


class Assembler:
    """A frame that is not whole after the wait is given up, to be dropped and counted as invalid."""

    def __init__(self, config: Config, recipes: Mapping[str, Recipe]) -> None:
        self._names, self._phases, self._rate = config.bus_names, config.feeder.phases, config.frame_rate
        self._recipes = {bus: recipes[name] for bus, name in enumerate(self._names) if name in recipes}
        self._most_open = math.ceil(max(config.window.wait_seconds, 1) * self._rate) + 1
        self._open: dict[int, dict[int, Draft]] = {bus: {} for bus in self._recipes}
        self._lacks: dict[int, Channel] = {}
        self.places: dict[Source, dict[tuple[str, str], list[tuple[int, int]]]] = {}
        """The buses that use each channel, and its place among theirs."""
        for bus, recipe in self._recipes.items():
            for place, (source, name, part) in enumerate(recipe.channels):
                self.places.setdefault(source, {}).setdefault((name, part), []).append((bus, place))

    def put(self, instant: Instant) -> list[Draft]:
        """Returns the frames that these readings end. Those that no bus uses are passed over."""
        source, time, readings, status = instant
        places, slot = self.places[source], int(time * self._rate + SLOT_ROUNDING)
        ended: list[Draft] = []
        for channel, value in readings:
            for bus, place in places.get(channel, ()):
                drafts = self._open[bus]
                draft = drafts.get(slot)
                if draft is None or draft.values[place] is not None:
                    if draft or len(drafts) >= self._most_open:
                        ended.append(self._given_up(drafts.pop(slot if draft else next(iter(drafts)))))
                    count = len(self._recipes[bus].channels)
                    draft = drafts[slot] = Draft(bus, time, 0, [None] * count, count)
                draft.values[place] = value
                draft.status |= status
                draft.lacking -= 1
                if not draft.lacking:
                    ended.append(drafts.pop(slot))
        return ended

    def give_up(self, buses: Iterable[int]) -> list[Draft]:
        """On all that is open of these buses."""
        ended = []
        for drafts in (self._open.get(bus, {}) for bus in buses):
            ended += [self._given_up(draft) for draft in drafts.values()]
            drafts.clear()
        return ended

    def complaints(self) -> list[str]:
        """Of the frames that were given up since this was last called."""
        lacks, self._lacks = self._lacks, {}
        return [
            f"Frames of bus {self._names[bus]!r} lack {channel.label} from input[{channel.source.input + 1}]"
            for bus, channel in lacks.items()
        ]

    def frames(self, drafts: Sequence[Draft]) -> Frames:
        alike: defaultdict[tuple[Step, ...], list[int]] = defaultdict(list)
        for k, draft in enumerate(drafts):
            alike[self._recipes[draft.bus].steps].append(k)
        polar = np.empty((len(drafts), 4 * self._phases))
        for steps, rows in alike.items():
            polar[rows] = to_polar(steps, np.array([drafts[k].values for k in rows], float), self._phases)
        return Frames(
            time=np.array([draft.time for draft in drafts], float),
            bus=np.array([draft.bus for draft in drafts], np.int64),
            polar=polar,
            status=np.array([draft.status for draft in drafts], np.int64),
            weight=np.ones(len(drafts)),
        )

    def _given_up(self, draft: Draft) -> Draft:
        self._lacks[draft.bus] = self._recipes[draft.bus].channels[draft.values.index(None)]
        draft.values = [None] * len(draft.values)  # or a missing angle might pass for a dead channel's
        return draft
