"""The verdict, and its reasons in words that tell an engineer what to do."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamid.arrays import Flags, Integers
from streamid.config.schema import Config
from streamid.errors import line_name, listing
from streamid.estimate import Reason, Verdict
from streamid.estimation.diagnosis.residuals import diagnose, exceeds_noise, impedance_sigma
from streamid.estimation.metering.observations import Levels
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.search.descent import Solution
from streamid.estimation.search.moves import CERTAIN
from streamid.estimation.solver.algebra import pairs

_SPARE_SAMPLES = 15
"""Beyond one for each bus, without which some patterns of load have never been seen."""
_NEGATIVE_SIGMAS = 6
_LEVELS = 0.75, 1.3
"""Of nominal voltage. A slip of √2 or √3 either way is outside."""
_LEAST_VOLTS = 40
_CONTRADICTIONS = {
    "model_mismatch",
    "noise_exceeded",
    "negative_impedance",
    "unexplained_drift",
    "grid_changed",
    "class_exceeded",
    "voltage_level",
    "voltages_rounded",
}


class Judgement(NamedTuple):
    verdict: Verdict
    reasons: tuple[Reason, ...]

    @classmethod
    def of(cls, findings: Iterable[Reason]) -> "Judgement":
        """Each code once. Doubts about a model are beside the point where the data contradict it."""
        first: dict[str, Reason] = {}
        for reason in findings:
            first.setdefault(reason.code, reason)
        if "too_few_samples" in first:
            kept = ("too_few_samples", "sensor_fault", "voltage_level", "voltages_rounded")
            return cls("provisional", tuple(first[code] for code in kept if code in first))
        if not first.keys() & _CONTRADICTIONS:
            return cls("provisional" if first else "good", tuple(first.values()))
        causes = _CONTRADICTIONS | {"unmetered_load", "untransposed_lines", "sensor_fault", "regulator"}
        return cls("poor_fit", tuple(reason for code, reason in first.items() if code in causes))


def findings(solution: Solution, sources: Integers, buses: Sequence[str]) -> list[Reason]:
    samples, needed = solution.point.posterior.observations.levels.samples, len(buses) + _SPARE_SAMPLES
    if samples < needed:
        message = f"The window holds {samples} of the {needed} samples that {len(buses)} buses need at least."
        return [Reason(code="too_few_samples", message=f"{message} Wait for more data.")]
    return [*contradictions(solution.point, sources, buses), *_doubts(solution, buses)]


def contradictions(point: Point, sources: Integers, buses: Sequence[str], part: str = "") -> Iterator[Reason]:
    """`part` names the sequence, as in " of the zero sequence"."""
    diagnosis, network = diagnose(point, sources), point.network
    worst = listing([buses[bus] for bus in np.argsort(-diagnosis.residual_by_bus)[:3]])
    if diagnosis.patterned:
        yield Reason(
            code="model_mismatch",
            message=f"The residuals{part} follow the loads, most of all at buses {worst}. Look for a "
            "miswired sensor, transformer errors, switching inside the window, or load without a PMU.",
        )
    if diagnosis.noise_exceeded:
        yield Reason(
            code="noise_exceeded",
            message=f"The residuals{part} are {np.sqrt(point.misfit):.3g} times the noise, most of all at "
            f"buses {worst}. Check [sensors] and rated_current, and look for bad data at those buses.",
        )
    lines = network.lines
    sigma = impedance_sigma(network.admittance[lines], point.branch_covariance[lines])
    below = pairs(1 / network.admittance[lines]) < -_NEGATIVE_SIGMAS * sigma
    negative = (below[:, 0] | (below[:, 1] & point.posterior.prior.has_signs)) & ~network.in_triangle[lines]
    if negative.any():
        yield Reason(
            code="negative_impedance",
            message=f"R or X{part} is negative for {_named(network, negative, buses)}. Check "
            "current_direction and the sign of the angles.",
        )


def _doubts(solution: Solution, buses: Sequence[str]) -> Iterator[Reason]:
    network = solution.point.network
    if not solution.settled or solution.fit.gain_left > 1:
        yield Reason(
            code="not_converged", message="The search had not settled. The next estimate resumes it."
        )
    yield from undetermined(solution.point, buses)
    if (doubtful := solution.standing.lead < CERTAIN).any():
        yield Reason(
            code="topology_uncertain",
            message=f"Another topology fits nearly as well without {_named(network, doubtful, buses)}. "
            "Wait for more data.",
        )


def undetermined(point: Point, buses: Sequence[str], part: str = "") -> Iterator[Reason]:
    if (weak := point.wald[point.network.lines] < CERTAIN).any():
        yield Reason(
            code="impedance_undetermined",
            message=f"Too little current{part} has flowed to measure {_named(point.network, weak, buses)}. "
            "More data will help, unless nothing beyond draws any.",
        )


def voltage_level(levels: Levels, config: Config) -> Iterator[Reason]:
    """Voltages in the wrong unit fit just as well, and make every impedance wrong by the same factor."""
    volts, kv = float(np.median(levels.rms_voltage)), config.feeder.nominal_kv
    if kv and not _LEVELS[0] < (share := volts * 3**0.5 / 1000 / kv) < _LEVELS[1]:
        found = f"{share:.3g} times those of feeder.nominal_kv"
    elif not kv and volts < _LEAST_VOLTS:
        found = "too low for a feeder"
    else:
        return
    yield Reason(
        code="voltage_level",
        message=f"The voltages are {volts:.4g} V, {found}, and the impedances scale with them. They must be "
        "volts RMS, line to neutral: check the units in [[input]], or set feeder.nominal_kv to match.",
    )


def voltages_rounded(parts: Sequence[str]) -> Reason:
    return Reason(
        code="voltages_rounded",
        message=f"The voltages' {' and '.join(parts)} differ between buses by the same amounts while the "
        "loads change. They have too few digits, or come from one sensor. The lines are a guess: give each "
        "bus's own voltage, with every digit.",
    )


def states_disagree() -> Reason:
    return Reason(
        code="grid_changed",
        message="The latest samples do not fit the lines of the earlier ones, even with the changes "
        "that have been named. Do not use the lines. Look for switching or a sensor that has changed.",
    )


def unmetered_load(near: Sequence[str]) -> Reason:
    return Reason(
        code="unmetered_load",
        message=f"Load has no PMU near bus {listing(near, most=len(near))}. The lines are the equivalent "
        "between the metered buses, and may be biased beyond their sigmas by load that moves with theirs.",
    )


def untransposed_lines() -> Reason:
    return Reason(
        code="untransposed_lines",
        message="The sequences are coupled, as by untransposed lines or by ratio errors that differ between "
        "phases. The impedances are those of the nearest transposed lines. The phase matrix lacks the "
        "coupling.",
    )


def of_dense_method(point: Point, method: str) -> Iterator[Reason]:
    yield Reason(
        code="topology_untested",
        message=f"{method} fits every pair of buses and tests no topology. Use the default method to act on.",
    )
    if exceeds_noise(point):
        yield Reason(
            code="noise_exceeded",
            message=f"The residuals of {method} are {np.sqrt(point.misfit):.3g} times the noise.",
        )


def _named(network: Network, chosen: Flags, buses: Sequence[str]) -> str:
    names = [line_name((buses[a], buses[b])) for a, b in sorted(network.ends[network.lines[chosen]].tolist())]
    return f"line{'s' if len(names) > 1 else ''} {listing(names)}"
