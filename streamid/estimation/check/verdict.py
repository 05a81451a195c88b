"""The verdict, and every reason why it may not be `good`. docs/reference/estimate.md lists them too."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple

from streamid.estimate import Reason, Verdict


class Code(StrEnum):
    TOO_FEW_SAMPLES = auto()
    TOPOLOGY_UNCERTAIN = auto()
    IMPEDANCE_UNDETERMINED = auto()
    MODEL_INEXACT = auto()
    HALVES_DISAGREE = auto()
    UNMETERED_LOAD = auto()
    CHANGE_SUSPECTED = auto()
    SENSOR_FAULT = auto()
    BUS_MISSING = auto()
    REGULATOR = auto()
    DRIFT_UNSURE = auto()
    TOPOLOGY_UNTESTED = auto()
    NOT_CONVERGED = auto()
    BUDGET_SPENT = auto()
    SAMPLES_UNSOLVABLE = auto()
    MODEL_MISMATCH = auto()
    NOISE_EXCEEDED = auto()
    CLASS_EXCEEDED = auto()
    GRID_CHANGED = auto()
    UNEXPLAINED_DRIFT = auto()
    VOLTAGE_LEVEL = auto()
    VOLTAGES_ROUNDED = auto()
    NEGATIVE_IMPEDANCE = auto()

    def because(self, message: str) -> Reason:
        return Reason(code=self.value, message=message)


UNSETTLED = Code.NOT_CONVERGED.because("The search had not settled. The next estimate resumes it.")
CUT_SHORT = Code.BUDGET_SPENT.because(
    "The solve has used up its budget, and this is its best model so far. The daemon goes on from it with "
    "the next estimate. For a recording, raise estimator.budget."
)
STATES_DIFFER = Code.GRID_CHANGED.because(
    "The latest samples do not fit the lines of the earlier ones, even with the changes that have "
    "been named. Do not use the lines. Look for switching or a sensor that has changed."
)

CONTRADICTIONS = {
    Code.MODEL_MISMATCH,
    Code.NOISE_EXCEEDED,
    Code.CLASS_EXCEEDED,
    Code.GRID_CHANGED,
    Code.UNEXPLAINED_DRIFT,
    Code.VOLTAGE_LEVEL,
    Code.VOLTAGES_ROUNDED,
    Code.NEGATIVE_IMPEDANCE,
}
"""These codes make the verdict `poor_fit`. Any other code makes it `provisional`."""
_LIKELY_CAUSES = {Code.UNMETERED_LOAD, Code.SENSOR_FAULT, Code.REGULATOR, Code.BUS_MISSING}
_VALID_EARLY = Code.SENSOR_FAULT, Code.VOLTAGE_LEVEL, Code.VOLTAGES_ROUNDED


class Judgement(NamedTuple):
    verdict: Verdict
    reasons: tuple[Reason, ...]

    @classmethod
    def of(cls, findings: Iterable[Reason]) -> "Judgement":
        """Return the verdict, with the first reason of each code that is relevant to it.

        Mere doubts about a model are dropped if the data contradict that model.
        """
        first: dict[str, Reason] = {}
        for reason in findings:
            first.setdefault(reason.code, reason)
        for too_early in (Code.TOO_FEW_SAMPLES, Code.BUDGET_SPENT):
            if too_early in first:
                return cls(
                    "provisional", tuple(first[code] for code in (too_early, *_VALID_EARLY) if code in first)
                )
        if CONTRADICTIONS.isdisjoint(first):
            return cls("provisional" if first else "good", tuple(first.values()))
        return cls(
            "poor_fit", tuple(r for code, r in first.items() if code in CONTRADICTIONS | _LIKELY_CAUSES)
        )
