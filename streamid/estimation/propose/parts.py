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
LEAST_CAPACITOR = 0.01
"""Of the feeder's power. A shunt on record that draws more is fitted, wherever it is."""
CHARGING = 1e-5
"""Siemens for each ohm of line, as overhead lines have it."""
CHARGING_OF_ZERO = 0.7
"""The charging of the zero sequence over that of the positive: 1 in a cable, and about half in
an overhead line."""
_ANY_ZERO_SEQUENCE = 1.5
_MOST_OFF = 4
"""An impedance that is so many times the one on record owes nothing to that record."""
_ALIKE = 0.6
"""The error that all lines of a row on record share, over the error that each has by itself."""
_RATIO_SIGMA, _SHIFT_SIGMA = 0.05, 0.01
"""Of a transformer's ratio, which taps move, and of its phase shift in radians."""
_SHUNT_TOLERANCE = 0.2
"""Of a shunt on record. One that was trusted more would set the scale of all impedances."""
_STRAY_SHARE = 0.003
"""Of what a shunt may be. Only the lines' capacitance is left."""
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
    """At the values from which the fit starts."""
    mean: Complexes
    basis: Floats
    """[2 values, parameters] Its rows are the real and the imaginary part of each value in turn."""
    sigma: Floats
    """[parameters] Before the factor of each one's group."""
    groups: tuple[Group, ...]
    section: Section | None = None
    """The elements on record that it stands for, running the same way."""
    has_taps: bool = False
    """Whether its ratios may move from one sample to the next."""
    floor: float | None = None
    """For a shunt that may or may not be there: its standard deviation if it is only the lines' charging,
    as a share of `sigma`. The fit learns which it is."""
    least: float = 0.0
    """The share of `sigma` that stays, however right the other shunts on record prove."""
    record_sigma: float | None = None
    """If `mean` is on record: the standard deviation of its length, over the tolerance of one line's record.
    The first two parameters, the length and the angle, then say how wrong the record is."""

    @property
    def is_shunt(self) -> bool:
        return len(self.element.ends) == 1

    @property
    def is_earthing(self) -> bool:
        """Whether it is a shunt that the zero sequence alone sees, as an earthing transformer is."""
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

    Unless it `shifts`, the angle of its ratio stays that of its winding.
    """
    modes, size = element.modes.copy(), max(abs(element.ohms), size)
    modes[ASYMMETRY] = 0
    is_faint = abs(element.ohms) < size / 2
    sigma = np.array([ANY_LENGTH, ANY_LENGTH if is_faint else ANY_ANGLE, _ANY_ZERO_SEQUENCE, 1])
    groups = Group.NONE, Group.NONE, Group.NONE, Group.LINE_ASYMMETRY
    return _series_part(element, modes, size, sigma, groups, section, has_taps, shifts)


def branch_part(
    element: Line, size: float, section: Section | None, *, has_taps: bool = False, shifts: bool = True
) -> Part:
    """Return a series element that starts from these values, and may be as large as `size` ohms.

    If it is the closed `section` of the records and of the same kind, its prior is centred on that.
    """
    recorded = section.element if section and section.element.closed else None
    if section and recorded and recorded.phases == element.phases and size < _MOST_OFF * abs(recorded.ohms):
        return recorded_part(element, section, has_taps=has_taps, shifts=shifts)
    size = max(size, abs(section.element.ohms) if section else 0.0)
    return series_part(element, size, section, has_taps=has_taps, shifts=shifts)


def recorded_part(
    element: Line, section: Section, least: float = 0.0, *, has_taps: bool = False, shifts: bool = True
) -> Part:
    """Return an element whose prior is centred on that section of the records.

    Its standard deviations are shares of its recorded impedance, or of `least` ohms if that is more.
    """
    recorded, size = section.element, max(abs(section.element.ohms), least)
    own = min(section.squares / (abs(recorded.ohms) ** 2 + 1e-300), 1)
    shared = np.sqrt(own + _ALIKE**2 * (1 - own))
    zero = max(abs(recorded.modes[ZERO_MODE]) / size, 1) if len(recorded.modes) > 1 else 1
    groups = Group.NONE, Group.NONE, Group.RECORDED_ZERO_SEQUENCE, Group.RECORDED_ASYMMETRY
    sigma = np.array([ANY_LENGTH, ANY_ANGLE, zero, 1])
    part = _series_part(element, recorded.modes, size, sigma, groups, section, has_taps, shifts)
    return replace(part, record_sigma=float(shared))


def with_any_length(line: Part, ohms: float) -> Part:
    """Return that line with a prior that allows it so many ohms. Its shape stays as tight as it was."""
    factor = max(ohms / float(np.linalg.norm(line.basis[:2, 0])), 1.0)
    return replace(line, sigma=np.r_[factor * line.sigma[:2], line.sigma[2:]])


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
    """`sigma` and `groups` are of the length, the angle, the zero sequence and the asymmetry."""
    count, ohms, turns = len(modes), complex(modes[POSITIVE_MODE]), element.values[len(modes) :]
    shape = modes / abs(ohms) if abs(ohms) > size / 100 else transposed(1j, 1j, len(element.phases))
    basis = np.diag(np.repeat(np.r_[np.full(count, size), np.abs(turns)], 2))
    basis[: 2 * count, 0] = size * pairs(shape).ravel()
    basis[:2, 1] = size * pairs(1j * shape[POSITIVE_MODE])
    kinds = [0, 1, 2, 2, *[3] * 8][: 2 * count]
    of_turns = np.tile([_RATIO_SIGMA, _SHIFT_SIGMA * shifts], len(turns))
    sigmas, members = np.r_[sigma[kinds], of_turns], [groups[k] for k in kinds] + [Group.NONE] * len(of_turns)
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
    """Return a shunt that is either a device of up to so many siemens, or only about so much charging.

    Unless it `is_on_record`, its values are only a start.
    """
    mean = shunt.values * is_on_record
    part = shunt_part(shunt, mean, device * _SHUNT_SHAPE[: len(mean)])
    least = _SHUNT_TOLERANCE * np.abs(mean).max()
    return replace(part, floor=min(charging / device, 1), least=min(float(least) / device, 1))


def charging_part(shunt: Shunt, siemens: float) -> Part:
    """Return the capacitance of one end of a line, of about that size. It has one parameter."""
    shape = transposed(1j, CHARGING_OF_ZERO * 1j, len(shunt.phases))
    return Part(shunt, shunt.values, pairs(shape).reshape(-1, 1), np.array([siemens]), (Group.NONE,))


def unearthed(shunt: Part) -> Part:
    """Return that shunt with next to no way to earth. Behind a winding that has none, a fit
    would invent one."""
    share = np.where(np.arange(len(shunt.mean)) == POSITIVE_MODE, 1, _STRAY_SHARE)
    basis = shunt.basis * np.repeat(share, 2)[:, None]
    return replace(shunt.starting_from(share * shunt.element.values), mean=share * shunt.mean, basis=basis)


def fixed_part(element: Element) -> Part:
    """Return an element whose values are taken as they are."""
    return Part(element, element.values, np.zeros((2 * len(element.values), 0)), np.zeros(0), ())
