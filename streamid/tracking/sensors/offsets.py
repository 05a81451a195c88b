"""The clocks that the frames have shown to be wrong, in words."""

from collections.abc import Iterator

from streamid.estimate import Note
from streamid.tracking.journal import Journal

_TIME_SCALES = {18: "GPS time", 37: "TAI"}
"""By their seconds ahead of UTC."""


class Offsets:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.ahead: dict[str, float] = {}
        """Seconds, of each bus whose clock is off."""

    def note(self, bus: str, ahead: float, time: float) -> None:
        if ahead and bus not in self.ahead:
            self.ahead[bus] = ahead
            self._journal.add("sensor_fault", time, described(bus, ahead), bus=bus, cause="clock_offset")
        elif not ahead and bus in self.ahead:
            del self.ahead[bus]
            self._journal.add("sensor_recovered", time, f"The clock at bus {bus} is right again.", bus=bus)

    def notes(self) -> Iterator[Note]:
        for bus, ahead in self.ahead.items():
            yield Note(code="clock_offset", subject=bus, message=described(bus, ahead), bus=bus)


def described(bus: str, ahead: float) -> str:
    scale = next((name for seconds, name in _TIME_SCALES.items() if abs(abs(ahead) - seconds) <= 2), None)
    hint = f" {scale} is that far from UTC." if scale else ""
    way = "ahead of" if ahead > 0 else "behind"
    return (
        f"The clock at bus {bus} is about {abs(ahead):.0f} s {way} the others.{hint} Its frames are left out."
    )
