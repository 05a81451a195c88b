"""Channels in any units to a bus's volts, amperes and radians. Every format but our own goes through here."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.config.wiring import Source, Term
from streamid.ingest.frames import in_three_phases

_FORWARD = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_LINE_TO_LINE = 3**0.5 * np.exp(1j * np.pi / 6)


class Channel(NamedTuple):
    """One real number at each instant."""

    source: Source
    name: str
    part: str = ""
    """Of a phasor that its source names as a whole."""

    @property
    def label(self) -> str:
        return f"{self.name!r} ({self.part})" if self.part not in ("", "real", "imag") else repr(self.name)


class Step(NamedTuple):
    """All that the arithmetic needs of a term."""

    phases: int
    polar: bool
    factor: float
    radians: float
    """In the unit of its angles."""
    line_to_line: bool
    lateral: str | None


class Recipe(NamedTuple):
    """How to make a bus's frame from its channels: term by term, phase by phase, two for each phasor."""

    steps: tuple[Step, ...]
    channels: tuple[Channel, ...]

    @classmethod
    def of(
        cls, terms: Sequence[Term], polar_parts: Mapping[int, Mapping[str, tuple[str, str]]] = {}
    ) -> "Recipe":
        """`polar_parts` names the two parts of each kind, for the inputs whose whole phasors are polar."""
        steps, channels = [], []
        for term in terms:
            whole, polar = term.parts.get("phasor"), polar_parts.get(term.source.input, {}).get(term.kind)
            if whole:
                channels += [
                    Channel(term.source, n, part) for n in whole for part in polar or ("real", "imag")
                ]
            else:
                channels += [
                    Channel(term.source, n) for pair in zip(*term.parts.values(), strict=True) for n in pair
                ]
            phases, radians = (
                len(next(iter(term.parts.values()))),
                np.pi / 180 if term.angle_unit == "deg" else 1,
            )
            steps.append(
                Step(
                    phases,
                    bool(polar or "angle" in term.parts),
                    term.factor,
                    radians,
                    term.line_to_line,
                    term.lateral,
                )
            )
        return cls(tuple(steps), tuple(channels))


def by_term(steps: Sequence[Step], values: Floats) -> Iterator[tuple[Step, Floats, Floats]]:
    """From [..., channels], the first and the second parts [..., phases] of each term."""
    start = 0
    for step in steps:
        own, start = values[..., start : start + 2 * step.phases], start + 2 * step.phases
        yield step, own[..., 0::2], own[..., 1::2]


def to_polar(steps: Sequence[Step], values: Floats, phases: int) -> Floats:
    """[..., channels] to [..., 4 phases], as `Frames` has them. No current term means no current."""
    if lateral := steps[0].lateral:
        return in_three_phases(_in_polar(steps, values, len(lateral)), lateral)
    return _in_polar(steps, values, phases)


def _in_polar(steps: Sequence[Step], values: Floats, phases: int) -> Floats:
    polar = np.zeros((*values.shape[:-1], 4 * phases))
    with np.errstate(invalid="ignore", over="ignore"):  # what comes of an infinity is dropped as invalid
        # A dead channel has no angle, and some devices say so with NaN.
        terms = [
            (s, a, np.where((a == 0) & np.isnan(b) & s.polar, 0, b)) for s, a, b in by_term(steps, values)
        ]
        if len(steps) <= 2 and all(s.polar and s.phases == phases and not s.line_to_line for s in steps):
            for k, (step, magnitude, angle) in enumerate(terms):
                polar[..., 2 * k :: 4] = magnitude * abs(step.factor)
                polar[..., 2 * k + 1 :: 4] = angle * step.radians + np.pi * (step.factor < 0)
            return polar
        phasors = [_phasors(*term) for term in terms]
        if phases == 1:
            phasors = _positive_sequence(phasors)
        for k, phasor in enumerate((phasors[0], sum(phasors[1:], np.zeros_like(phasors[0])))):
            polar[..., 2 * k :: 4], polar[..., 2 * k + 1 :: 4] = np.abs(phasor), np.angle(phasor)
    return polar


def _phasors(step: Step, first: Floats, second: Floats) -> Complexes:
    phasor = step.factor * (first * np.exp(1j * step.radians * second) if step.polar else first + 1j * second)
    if step.line_to_line:  # of ab alone; or of ab, bc and ca, from which a is (ab − ca) / 3
        phasor = phasor / _LINE_TO_LINE if step.phases == 1 else (phasor - np.roll(phasor, 1, axis=-1)) / 3
    return np.asarray(phasor)


def _positive_sequence(phasors: list[Complexes]) -> list[Complexes]:
    """The phases may turn either way, and the voltage shows which."""
    turns = _FORWARD
    if (volts := phasors[0]).shape[-1] == 3:
        backward = np.abs(volts @ _FORWARD.conj()) > np.abs(volts @ _FORWARD)
        turns = np.where(backward[..., None], _FORWARD.conj(), _FORWARD)
    return [np.sum(p * turns, axis=-1, keepdims=True) if p.shape[-1] == 3 else p for p in phasors]
