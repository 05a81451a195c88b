"""What the records say of the lines beyond their impedances: their lengths and their conductors."""

from typing import NamedTuple

from streamid.arrays import Complexes


class Conductor(NamedTuple):
    """A type of line in the records' library, such as an OpenDSS line code or geometry."""

    name: str
    ohms: Complexes
    """[phases, phases] The impedance of one unit of length."""
    unit_m: float | None
    """That unit in metres, or None if the records do not say."""
    amperes: float
    """The normal rating."""


class Span(NamedTuple):
    """One line on record."""

    length: float
    """In the unit of its conductor."""
    conductor: Conductor
    """A line with impedances of its own has a conductor without a name."""

    @property
    def length_m(self) -> float | None:
        return self.conductor.unit_m and self.length * self.conductor.unit_m

    def ohms_with(self, other: Conductor) -> Complexes:
        """Return [phases, phases] its impedance with that conductor. An unknown unit is taken to be alike."""
        units = self.conductor.unit_m, other.unit_m
        return other.ohms * self.length * (units[0] / units[1] if units[0] and units[1] else 1)
