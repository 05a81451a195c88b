"""The voltages and currents of one sample, as MQTT and HTTP give them. See docs/reference/voltages.md."""

from datetime import datetime

import msgspec
from msgspec import Struct, field

from streamid.estimate import Verdict


class BusState(Struct, frozen=True, kw_only=True):
    """The voltages of a bus, line to neutral. Each tuple has one entry for each of `phases`."""

    bus: str
    phases: str
    v_mag: tuple[float, ...]
    v_ang: tuple[float, ...]
    v_sigma: tuple[float, ...]
    """The standard deviation of `v_mag`, in volts."""
    v_base: float
    """The volts of one per unit."""
    distance_ohm: float
    """The sum of |Z| along the way from the source, referred to the source's voltage."""


class ElementState(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The currents from `from_bus` to `to_bus`, at the voltage of `to_bus`."""

    kind: str
    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    name: str | None = None
    phases: str
    i_mag: tuple[float, ...]
    i_ang: tuple[float, ...]
    i_sigma: tuple[float, ...]
    """The standard deviation of `i_mag`, in amperes."""
    loading: float | None = None
    """The largest current over the rating, if one is on record."""
    loading_sigma: float | None = None


class FeederState(Struct, frozen=True, kw_only=True):
    """The state of the feeder in one sample."""

    format: int
    feeder: str
    time: datetime
    """The start of the sample."""
    verdict: Verdict
    """The verdict of the estimate whose model was used."""
    buses: tuple[BusState, ...]
    elements: tuple[ElementState, ...]

    @property
    def live_voltages(self) -> list[float]:
        """The voltage of every phase that is not dead, per unit."""
        return [volts / bus.v_base for bus in self.buses for volts in bus.v_mag if volts]

    def most_loaded(self, count: int) -> list[ElementState]:
        """Return the elements with the highest loading, and then those without a rating by their current."""
        return sorted(self.elements, key=lambda e: (-(e.loading or 0), -max(e.i_mag)))[:count]

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()
