"""What a table's values betray though its header does not: angles in degrees, and too few digits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.config.wiring import Term
from streamid.errors import InputError
from streamid.estimate import Note
from streamid.ingest.mapping import Channel, Recipe, Step, by_term
from streamid.ingest.tables.spool import Instants
from streamid.textual.times import iso_8601

_MOST_RADIANS = 2.1 * np.pi
_FIELD_CURRENT_SIGMA = 2e-3
_LEAST_ROWS = 10
_COARSEST_OF_FRAMES, _COARSEST_OF_MEANS = 5e-3, 9e-4
"""Steps of a voltage, per unit or in radians. Beyond them neighbours read alike, and a wrong model fits."""
_WORDS = {"deg": "degrees", "rad": "radians"}
_Group = tuple[int, str | None]
"""An input, and the unit that is stated for these of its angles."""


class _Rounding(NamedTuple):
    excess: float
    """Its error over the noise of a row."""
    channel: str
    step: float
    share: float
    """That step per unit or in radians, for a voltage. 0 for a current."""


class Alike(NamedTuple):
    """Buses whose frames are made in the same steps."""

    steps: tuple[Step, ...]
    buses: list[int]
    places: Integers
    """[buses, channels] Among the recording's."""


class Scrutiny:
    """Where no unit of angles is stated, an input's first rows decide it, and its later ones must agree."""

    def __init__(
        self, terms: list[list[Term]], places: Mapping[Channel, int], config: Config, origin: str
    ) -> None:
        self._terms, self._config, self._origin = terms, config, origin
        self._recipes = list(map(Recipe.of, terms))
        self._places = [[places[channel] for channel in recipe.channels] for recipe in self._recipes]
        self.notes: list[Note] = []
        self._groups: dict[_Group, list[int]] = {}
        """The buses that can show the unit of each."""
        for bus, own in enumerate(terms):
            if len(set(map(_group, own))) == 1:
                self._groups.setdefault(_group(own[0]), []).append(bus)
        self._units: dict[_Group, str] = {}
        self._has_begun = False
        self._shown_by = {group: self._alike(buses) for group, buses in self._groups.items()}
        self.alike = self._alike(range(len(terms)))
        """All buses. `examine` may change their steps."""

    def examine(self, instants: Instants) -> None:
        for group, alike in self._shown_by.items():
            with np.errstate(invalid="ignore"):
                shown = _angle_unit(alike, instants.values)
            if shown:
                self._hold_to(group, shown, instants.time[0])
        if not self._has_begun:
            values = [instants.values[:, own] for own in self._places]
            self._note_digits(values, float(np.median(instants.weight)))
        self._has_begun = True

    def _alike(self, buses: Iterable[int]) -> list[Alike]:
        by_steps: dict[tuple[Step, ...], list[int]] = {}
        for bus in buses:
            by_steps.setdefault(self._recipes[bus].steps, []).append(bus)
        return [
            Alike(steps, own, np.array([self._places[b] for b in own])) for steps, own in by_steps.items()
        ]

    def _hold_to(self, group: _Group, shown: str, time: float) -> None:
        stated, is_first = group[1], group not in self._units
        unit = self._units.setdefault(group, stated or shown)
        if is_first and not stated and shown == "deg":
            advice = 'To say so, set angle_unit = "deg" in an [[input]]'
            self._note("angles_in_degrees", f"the angles can only be degrees, and are read so. {advice}")
            self._recipes = [
                Recipe.of(
                    [term._replace(angle_unit=self._units.get(_group(term), term.angle_unit)) for term in own]
                )
                for own in self._terms
            ]
            self.alike = self._alike(range(len(self._terms)))
        elif is_first and stated == "deg" and shown == "rad":
            self._note(
                "angles_doubtful", 'angle_unit is "deg", but no angle is beyond 2π, as if they were radians'
            )
        elif shown != unit and stated != "deg":
            but = 'angle_unit is "rad"' if stated else "the earlier ones are not"
            raise InputError(
                f"{self._origin}: the angles near {iso_8601(time)} are in {_WORDS[shown]}, but {but}"
            )

    def _note_digits(self, values: Sequence[Floats], frames: float) -> None:
        if rounded := sorted(_roundings(self._recipes, values, frames, self._config), reverse=True):
            _, name, step, share = max(rounded, key=lambda own: own.share)
            if share > (_COARSEST_OF_FRAMES if frames == 1 else _COARSEST_OF_MEANS):
                raise InputError(
                    f"{self._origin}: too few digits: {name!r} is rounded to {step:g}, which hides the drops "
                    "along the lines; export again with every digit"
                )
            excess, name, step, _ = rounded[0]
            others = f" The same goes for {len(rounded) - 1} more." * (len(rounded) > 1)
            self._note(
                "few_digits",
                f"too few digits: {name!r} is rounded to {step:g}, which errs {excess:.3g} times as much as "
                f"the sensor.{others} That makes the estimate less accurate; export again with every digit",
            )

    def _note(self, code: str, text: str) -> None:
        self.notes.append(Note(code=code, subject="recording", message=f"{self._origin}: {text}."))


def _group(term: Term) -> _Group:
    return term.source.input, term.angle_unit


def _angle_unit(alike: Sequence[Alike], values: Floats) -> str | None:
    """The unit, where these buses show it in the values [rows, channels] of a recording.

    Radians may be unwrapped and so of any size, but a current is never more than a turn from its voltage.
    """
    beyond = total = largest = 0.0
    for steps, _, places in alike:
        (voltage, _, reference), *currents = by_term(steps, values[:, places])
        for step, magnitude, angle in [(voltage, 0 * reference, reference), *currents]:
            if step.polar and voltage.polar:
                size = np.abs(magnitude[..., 0])
                is_beyond = np.abs(angle[..., 0] - reference[..., 0]) > _MOST_RADIANS
                total += size.sum(where=np.isfinite(size))
                beyond += size.sum(where=np.isfinite(size) & is_beyond)
                largest = np.abs(angle).max(where=np.isfinite(angle), initial=largest)
    return "deg" if beyond > 0.2 * total else "rad" if 0 < largest < _MOST_RADIANS else None


def _roundings(
    recipes: Sequence[Recipe], values: Sequence[Floats], frames: float, config: Config
) -> Iterator[_Rounding]:
    """The channels whose rounding exceeds the noise of a row that is the mean of that many frames."""
    channels = Channels.of(config)
    sigma = np.stack([channels.magnitude_sigma, channels.angle_sigma], axis=-1)
    sigma[1] = np.where(channels.stated[1], sigma[1], _FIELD_CURRENT_SIGMA)
    for bus, (recipe, own) in enumerate(zip(recipes, values, strict=True)):
        names = iter(recipe.channels)
        for k, (step, *parts) in enumerate(by_term(recipe.steps, np.where(np.isfinite(own), own, 0))):
            kind, size = min(k, 1), float(np.abs(parts[0] if step.polar else np.hypot(*parts)).max())
            size = max(size, np.nan_to_num(channels.rating[kind, bus] / abs(step.factor)) * kind)
            units = np.array([size, 1 / step.radians if step.polar else size])
            noise = units * sigma[kind, bus, [0, int(step.polar)]] / np.sqrt(frames)
            for phase in range(step.phases):
                for part, allowed, unit in zip(parts, noise, units, strict=True):
                    name, least = next(names).name, _step(part[:, phase])
                    if least > allowed * 12**0.5 > 0:
                        yield _Rounding(least / 12**0.5 / allowed, name, least, least / unit * (not kind))


def _step(column: Floats) -> float:
    """The last decimal place that most of the values have; 0 if there are too few to tell."""
    if len(given := column[column != 0][:200]) < _LEAST_ROWS or not np.ptp(column):
        return 0.0
    rounded = (10.0**-places for places in range(10) if np.mean(given.round(places) == given) > 0.6)
    return next(rounded, 0.0) if np.mean(given.round(9) == given) > 0.6 else 0.0
