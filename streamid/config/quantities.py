"""What a meter without angles reads, as a smart meter or a SCADA point does."""

from collections.abc import Collection
from typing import Literal, NamedTuple, get_args

QuantityName = Literal[
    "v_mag",
    "va_mag",
    "vb_mag",
    "vc_mag",
    "vab_mag",
    "vbc_mag",
    "vca_mag",
    "p",
    "pa",
    "pb",
    "pc",
    "q",
    "qa",
    "qb",
    "qc",
]
NAMES = (*get_args(QuantityName), "i_mag", "ia_mag", "ib_mag", "ic_mag")
"""The column suffixes of a meter without angles. Currents are accepted, but add nothing to the powers."""
LINE_TO_LINE = "vab_mag", "vbc_mag", "vca_mag"


class Quantities(NamedTuple):
    """The quantities that are used, by their names. There is one power for each voltage, or one in all."""

    voltages: tuple[str, ...]
    active: tuple[str, ...] = ()
    reactive: tuple[str, ...] = ()
    hold_seconds: float = 0.0
    """How long its voltage stays the same on average, if it is reported only by exception."""
    has_long_gaps: bool = False
    """Whether so many of its readings are missing that its load has to count as partly unmetered."""

    @classmethod
    def of(cls, present: Collection[str]) -> "Quantities | None":
        """Choose a meter's columns, by phase where possible. Return None if it has no voltage."""
        phases = [phase for phase in "abc" if f"v{phase}_mag" in present]
        voltages = tuple(f"v{phase}_mag" for phase in phases)
        if not phases:
            choices = (names for names in (LINE_TO_LINE, ("v_mag",)) if {*names} <= {*present})
            if not (voltages := next(choices, ())):
                return None

        def powers(kind: str, *, by_phase: bool = True) -> tuple[str, ...]:
            each = tuple(kind + phase for phase in phases or "abc")
            return each if by_phase and {*each} <= {*present} else (kind,) * (kind in present)

        active = powers("p")
        return cls(
            voltages, active, powers("q", by_phase=len(active) == len(phases or "abc")) if active else ()
        )

    @property
    def names(self) -> tuple[str, ...]:
        return *self.voltages, *self.active, *self.reactive

    @property
    def phases(self) -> str:
        """The phases as the meter labels them. A voltage with no label is kept under phase a."""
        return "abc" if self.is_line_to_line else "".join(name[1] for name in self.voltages).replace("_", "a")

    @property
    def is_line_to_line(self) -> bool:
        return self.voltages == LINE_TO_LINE

    @property
    def is_one_phase(self) -> bool:
        return len(self.voltages) == 1

    @property
    def is_complete(self) -> bool:
        """Whether the current of each phase follows from the meter's readings."""
        return len(self.voltages) == len(self.active) == len(self.reactive) and not self.is_line_to_line
