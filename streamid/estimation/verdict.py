"""The verdict, and its reasons in words that tell an engineer what to do."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.arrays import Flags
from streamid.errors import listing
from streamid.estimate import Reason, Verdict
from streamid.estimation.algebra import pairs
from streamid.estimation.diagnosis import Diagnosis
from streamid.estimation.moves import CERTAIN
from streamid.estimation.search import Solution

_SPARE_SAMPLES = 15
"""Beyond one for each bus, without which some patterns of load have never been seen."""
_NEGATIVE_SIGMAS = 6


def judge(solution: Solution, diagnosis: Diagnosis, buses: Sequence[str]) -> tuple[Verdict, list[Reason]]:
    samples, needed = solution.point.posterior.observations.samples, len(buses) + _SPARE_SAMPLES
    if samples < needed:
        message = f"The window holds {samples} of the {needed} samples that {len(buses)} buses need at least."
        return "provisional", [Reason(code="too_few_samples", message=f"{message} Wait for more data.")]
    if contradictions := list(_contradictions(solution, diagnosis, buses)):
        return "poor_fit", contradictions
    if doubts := list(_doubts(solution, diagnosis, buses)):
        return "provisional", doubts
    return "good", []


def _contradictions(solution: Solution, diagnosis: Diagnosis, buses: Sequence[str]) -> Iterator[Reason]:
    point = solution.point
    worst = listing([buses[bus] for bus in np.argsort(-diagnosis.residual_by_bus)[:3]])
    if diagnosis.patterned:
        yield Reason(
            code="model_mismatch",
            message=f"The residuals follow the loads, most of all at buses {worst}. Look for load without a "
            "PMU, a miswired sensor, instrument transformer errors, or switching inside the window.",
        )
    if diagnosis.noise_exceeded:
        yield Reason(
            code="noise_exceeded",
            message=f"The residuals are {np.sqrt(point.misfit):.3g} times the sensors' noise, most of all at "
            f"buses {worst}. Check [sensors] and rated_current, and look for bad data at those buses.",
        )
    impedance = pairs(1 / point.network.admittance[point.network.lines])
    negative = np.any(impedance < -_NEGATIVE_SIGMAS * diagnosis.impedance_sigma, axis=1)
    if negative.any():
        yield Reason(
            code="negative_impedance",
            message=f"R or X is negative for {_named(solution, negative, buses)}. Check current_direction "
            "and the sign of the angles.",
        )


def _doubts(solution: Solution, diagnosis: Diagnosis, buses: Sequence[str]) -> Iterator[Reason]:
    network = solution.point.network
    if not solution.settled or solution.fit.gain_left > 1:
        yield Reason(
            code="not_converged", message="The search had not settled. The next estimate resumes it."
        )
    if (weak := solution.point.wald[network.lines] < CERTAIN).any():
        yield Reason(
            code="impedance_undetermined",
            message=f"Too little current has flowed to measure {_named(solution, weak, buses)}. More data "
            "will help, unless nothing is connected beyond.",
        )
    if (doubtful := solution.standing.lead < CERTAIN).any():
        yield Reason(
            code="topology_uncertain",
            message=f"Another topology fits nearly as well without {_named(solution, doubtful, buses)}. "
            "Wait for more data.",
        )
    if network.on_loop.any():
        yield Reason(
            code="loop_found",
            message=f"There is a loop through {_named(solution, network.on_loop[network.lines], buses)}: a "
            "closed tie, or a junction without a PMU. Only a radial topology can be confirmed.",
        )


def _named(solution: Solution, chosen: Flags, buses: Sequence[str]) -> str:
    network = solution.point.network
    names = [f"{buses[a]} – {buses[b]}" for a, b in sorted(network.ends[network.lines[chosen]].tolist())]
    return f"line{'s' if len(names) > 1 else ''} {listing(names)}"
