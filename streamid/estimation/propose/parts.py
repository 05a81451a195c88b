"""An element of a proposed circuit, with what is believed of its values before the fit.

A wrong line is most often wrong in its length, which scales its whole matrix. Less often it has another
conductor, which turns the angle of its impedance, or its conductors hang otherwise. So the parameters of a
series element are its length, its angle, its zero sequence and its asymmetry, each with a Gaussian prior.
"""

from dataclasses import dataclass, replace
from enum import StrEnum, auto

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.circuit.elements import Element, Line, Shunt
from streamid.circuit.modes import ASYMMETRY, POSITIVE_MODE, ZERO_MODE, transposed
from streamid.circuit.sections import Section
from streamid.estimation.solver.algebra import pairs

ZERO_OVER_POSITIVE = 2.5
"""The usual ratio of a line's zero-sequence impedance to its positive-sequence one."""
ANY_LENGTH, ANY_ANGLE = 1.5, 0.6
"""Relative standard deviations that are too wide to move a line which carries current. They keep an idle
line finite."""
DEVICE_SHARE = 0.1
"""The share of the feeder's power that a shunt may draw, until the data have said which buses have one."""
MIN_CAPACITOR_SHARE = 0.01
"""A shunt on record is fitted, wherever it is, if it draws more than this share of the feeder's power."""
CHARGING = 1e-5
"""The charging of a usual overhead line, in siemens for each ohm of its impedance."""
CHARGING_OF_ZERO = 0.7
"""Zero-sequence over positive-sequence charging: 1 in a cable, and about half in an overhead line."""
_ANY_ZERO_SEQUENCE = 1.5
_MAX_RATIO_TO_RECORD = 4
"""A record is not used as the prior of an impedance that may be this many times as large."""
_COMMON_ERROR_RATIO = 0.6
"""The error that is common to the records of lines in series, over the error of a single line's record."""
_RATIO_SIGMA, _SHIFT_SIGMA = 0.05, 0.01
"""The standard deviations of a transformer's ratio, which taps move, and of its phase shift in radians."""
_SERVICE_RATIO_SIGMA = 0.015
"""The prior standard deviation of a one-phase service transformer's ratio. Few of them have taps."""
_SHUNT_TOLERANCE = 0.2
"""The relative tolerance of a shunt on record. A tighter prior would set the scale of all impedances."""
_STRAY_SHARE = 0.003
"""The share of a shunt that remains with no path to earth, where only the lines' capacitance is left."""
_SHUNT_SHAPE = np.outer([1, 1, 0.5, 0.5, 0.5, 0.5], [0.03, 1])
"""[modes, conductance or susceptance] The standard deviations of a shunt, over that of its susceptance."""


class Group(StrEnum):
    """Parameters whose standard deviations share a factor, which the fit learns from the whole feeder."""

    NONE = auto()
    RECORDED_ZERO_SEQUENCE = auto()
    RECORDED_ASYMMETRY = auto()
    LINE_ASYMMETRY = auto()
    SHUNT_ASYMMETRY = auto()
    VOLTAGE_CLASS = auto()
    CURRENT_CLASS = auto()
    STATED_IDEAL = auto()
    CLOCK_OFFSET = auto()
    TAP_SLOPE = auto()


@dataclass(frozen=True, eq=False)
class Part:
    """An element whose values are `mean` + `basis` p. The parameters p are independent, with mean zero."""

    element: Element
    """The element, with the values from which the fit starts."""
    mean: Complexes
    basis: Floats
    """[2 values, parameters] Its rows are the real and the imaginary part of each value in turn."""
    sigma: Floats
    """[parameters] The priors' standard deviations, before each is multiplied by its group's factor."""
    groups: tuple[Group, ...]
    section: Section | None = None
    """The elements on record that this part stands for, oriented in the same direction as the part."""
    has_taps: bool = False
    """Whether its ratios may move from one sample to the next."""
    floor: float | None = None
    """For a shunt that may or may not be there: its standard deviation if it is only the lines' charging,
    as a share of `sigma`. The fit learns which it is."""
    least: float = 0.0
    """The share of `sigma` that a shunt keeps, however accurate the other shunts on record prove to be."""
    record_sigma: float | None = None
    """If `mean` is on record: the standard deviation of its length, over the tolerance of one line's record.
    The first two parameters, the length and the angle, then say how wrong the record is."""

    @property
    def is_shunt(self) -> bool:
        return len(self.element.ends) == 1

    @property
    def is_earthing(self) -> bool:
        """Whether the part is a shunt in the zero sequence only, as an earthing transformer is."""
        return (
            self.is_shunt
            and len(self.mean) > 1
            and not self.mean[POSITIVE_MODE]
            and self.sigma[0] < 1e-6 * abs(self.mean[ZERO_MODE])
        )

    def starting_from(self, values: Complexes) -> "Part":
        return replace(self, element=replace(self.element, values=values))


def series_part(
    element: Line, size: float, section: Section | None = None, *, has_taps: bool = False, shifts: bool = True
) -> Part:
    """Return a line, switch or transformer of which no value is known. It may be as large as `size` ohms.

    If `shifts` is false, the angle of the element's ratio is held at the phase shift of its winding.
    """
    modes, size = element.modes.copy(), max(abs(element.ohms), size)
    modes[ASYMMETRY] = 0
    is_small = abs(element.ohms) < size / 2
    sigma = np.array([ANY_LENGTH, ANY_LENGTH if is_small else ANY_ANGLE, _ANY_ZERO_SEQUENCE, 1])
    groups = Group.NONE, Group.NONE, Group.NONE, Group.LINE_ASYMMETRY
    return _series_part(element, modes, size, sigma, groups, section, has_taps, shifts)


def branch_part(
    element: Line, size: float, section: Section | None, *, has_taps: bool = False, shifts: bool = True
) -> Part:
    """Return a series part that starts from the element's values, and may be as large as `size` ohms.

    The prior is centred on the recorded `section` if that section is closed, has the same phases, and is not
    far smaller than `size`.
    """
    recorded = section.element if section and section.element.closed else None
    if (
        section
        and recorded
        and recorded.phases == element.phases
        and size < _MAX_RATIO_TO_RECORD * abs(recorded.ohms)
    ):
        return recorded_part(element, section, has_taps=has_taps, shifts=shifts)
    size = max(size, abs(section.element.ohms) if section else 0.0)
    return series_part(element, size, section, has_taps=has_taps, shifts=shifts)


def recorded_part(
    element: Line, section: Section, min_ohms: float = 0.0, *, has_taps: bool = False, shifts: bool = True
) -> Part:
    """Return a series part whose prior is centred on a section of the records.

    The standard deviations are shares of the recorded impedance, or of `min_ohms` if that is larger.
    """
    recorded, size = section.element, max(abs(section.element.ohms), min_ohms)
    independent_share = min(section.squares / (abs(recorded.ohms) ** 2 + 1e-300), 1)
    length_sigma = np.sqrt(independent_share + _COMMON_ERROR_RATIO**2 * (1 - independent_share))
    zero = max(abs(recorded.modes[ZERO_MODE]) / size, 1) if len(recorded.modes) > 1 else 1
    groups = Group.NONE, Group.NONE, Group.RECORDED_ZERO_SEQUENCE, Group.RECORDED_ASYMMETRY
    sigma = np.array([ANY_LENGTH, ANY_ANGLE, zero, 1])
    part = _series_part(element, recorded.modes, size, sigma, groups, section, has_taps, shifts)
    return replace(part, record_sigma=float(length_sigma))


def with_any_length(line: Part, ohms: float) -> Part:
    """Return the line with the priors of its length and angle widened to allow an impedance of `ohms`.

    The priors of its zero sequence and its asymmetry stay as tight as they were.
    """
    factor = max(ohms / float(np.linalg.norm(line.basis[:2, 0])), 1.0)
    return replace(line, sigma=np.r_[factor * line.sigma[:2], line.sigma[2:]])


def as_service_transformer(part: Part) -> Part:
    """Return the part with the tighter prior on its ratio that a one-phase service transformer deserves.

    Where no meter reads the primary voltage, only these priors hold its profile along the feeder.
    """
    is_ratio = part.basis[-2] != 0
    return replace(part, sigma=np.where(is_ratio, _SERVICE_RATIO_SIGMA, part.sigma))


def _series_part(
    element: Line,
    modes: Complexes,
    size: float,
    sigma: Floats,
    groups: tuple[Group, Group, Group, Group],
    section: Section | None,
    has_taps: bool,
    shifts: bool,
) -> Part:
    """Return a series part whose prior is centred on `modes`, with parameters in units of `size` ohms.

    `sigma` and `groups` each have four entries: the length, the angle, the zero sequence and the asymmetry.
    """
    count, ohms, turns = len(modes), complex(modes[POSITIVE_MODE]), element.values[len(modes) :]
    shape = modes / abs(ohms) if abs(ohms) > size / 100 else transposed(1j, 1j, len(element.phases))
    basis = np.diag(np.repeat(np.r_[np.full(count, size), np.abs(turns)], 2))
    basis[: 2 * count, 0] = size * pairs(shape).ravel()
    basis[:2, 1] = size * pairs(1j * shape[POSITIVE_MODE])
    kinds = [0, 1, 2, 2, *[3] * 8][: 2 * count]
    turn_sigmas = np.tile([_RATIO_SIGMA, _SHIFT_SIGMA * shifts], len(turns))
    sigmas, members = (
        np.r_[sigma[kinds], turn_sigmas],
        [groups[k] for k in kinds] + [Group.NONE] * len(turn_sigmas),
    )
    free = np.flatnonzero(sigmas)
    mean = np.r_[modes, turns]
    return Part(
        element, mean, basis[:, free], sigmas[free], tuple(members[k] for k in free), section, has_taps
    )


def shunt_part(shunt: Element, mean: Complexes, sigma: Floats, asymmetry: Group = Group.NONE) -> Part:
    """Return a shunt with a Gaussian prior on each mode. `sigma` is [modes, conductance or susceptance]."""
    groups = [asymmetry if k > ZERO_MODE else Group.NONE for k in range(len(mean)) for _ in range(2)]
    return Part(shunt, mean, np.eye(sigma.size), sigma.ravel(), tuple(groups))


def possible_shunt(shunt: Element, device: float, charging: float, *, is_on_record: bool = True) -> Part:
    """Return a shunt that is either a device of up to `device` siemens, or about `charging` siemens.

    If `is_on_record` is false, the prior is centred on zero, and the shunt's values only start the fit.
    """
    mean = shunt.values * is_on_record
    part = shunt_part(shunt, mean, device * _SHUNT_SHAPE[: len(mean)])
    min_sigma = _SHUNT_TOLERANCE * np.abs(mean).max()
    return replace(part, floor=min(charging / device, 1), least=min(float(min_sigma) / device, 1))


def charging_part(shunt: Shunt, siemens: float) -> Part:
    """Return the capacitance of one end of a line: one parameter, whose standard deviation is `siemens`."""
    shape = transposed(1j, CHARGING_OF_ZERO * 1j, len(shunt.phases))
    return Part(shunt, shunt.values, pairs(shape).reshape(-1, 1), np.array([siemens]), (Group.NONE,))


def unearthed(shunt: Part) -> Part:
    """Return the shunt with almost no path to earth.

    Behind an ungrounded winding, the fit would otherwise invent such a path.
    """
    share = np.where(np.arange(len(shunt.mean)) == POSITIVE_MODE, 1, _STRAY_SHARE)
    basis = shunt.basis * np.repeat(share, 2)[:, None]
    return replace(shunt.starting_from(share * shunt.element.values), mean=share * shunt.mean, basis=basis)


def fixed_part(element: Element) -> Part:
    """Return an element whose values are taken as they are."""
    return Part(element, element.values, np.zeros((2 * len(element.values), 0)), np.zeros(0), ())
