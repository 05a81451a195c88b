"""Summary in, estimate out."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimate import Admittance, Estimate, Line, Shunt, Span
from streamid.estimation.diagnosis import Diagnosis, diagnose
from streamid.estimation.network import Network
from streamid.estimation.observations import Observations
from streamid.estimation.posterior import Point, Posterior
from streamid.estimation.prior import Prior
from streamid.estimation.search import Solution, neutral_cost, search_cold, search_from
from streamid.estimation.verdict import judge
from streamid.window.summary import Summary


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    network: Network
    """The warm start for the next estimate."""


def posterior_of(summary: Summary, config: Config) -> Posterior:
    observations = Observations.of(summary, Channels.of(config))
    return Posterior(observations, Prior.vague(observations))


def estimate(summary: Summary, config: Config, warm_start: Network | None = None) -> Outcome:
    """The MAP estimate. It runs on the device that holds the summary."""
    posterior = posterior_of(summary, config)
    stated = [config.bus_names.index(name) for name in config.feeder.sources]
    source = stated[0] if stated else int(posterior.observations.rms_current.argmax())

    warm = search_from(posterior, warm_start) if warm_start is not None else None
    if warm is not None:
        outcome = _outcome(warm, source, summary, config)
        if outcome.estimate.verdict == "good":
            return outcome
    # A start from early, poor data must not hold the search in a local minimum for ever.
    cold = search_cold(posterior, source)
    if warm is not None and neutral_cost(posterior, warm.point.network) < neutral_cost(
        posterior, cold.point.network
    ):
        return outcome
    return _outcome(cold, source, summary, config)


def _outcome(solution: Solution, source: int, summary: Summary, config: Config) -> Outcome:
    point, buses = solution.point, config.bus_names
    diagnosis = diagnose(point, source)
    verdict, reasons = judge(solution, diagnosis, buses)
    if not np.isfinite([point.cost, diagnosis.impedance_sigma.sum()]).all():
        raise FloatingPointError("the estimate is not finite")
    start, end = (datetime.fromtimestamp(time, UTC) for time in (summary.start, summary.end))
    measured_kv = float(f"{point.posterior.observations.nominal_volts * 3**0.5 / 1000:.3g}")
    document = Estimate(
        feeder=config.feeder.name or "feeder",
        nominal_kv=config.feeder.nominal_kv or measured_kv,
        verdict=verdict,
        misfit=point.misfit,
        window=Span(start=start, end=end, samples=summary.samples),
        buses=buses,
        admittance=Admittance.from_array(point.network.matrix()),
        lines=_lines(solution, diagnosis, source, buses),
        shunts=_shunts(point, buses),
        reasons=tuple(reasons),
    )
    return Outcome(document, point.network)


def _lines(solution: Solution, diagnosis: Diagnosis, source: int, buses: tuple[str, ...]) -> tuple[Line, ...]:
    """Each runs away from the source, and they are listed as a walk from it meets them."""
    network = solution.point.network
    rank = np.argsort(depth_first_order(coo_array(network.joined), source)[0])
    lines = {}
    for k, branch in enumerate(network.lines):
        near, far = sorted(network.ends[branch], key=lambda bus: rank[bus])
        impedance = complex(1 / network.admittance[branch])
        lines[rank[far], rank[near]] = Line(
            from_bus=buses[near],
            to_bus=buses[far],
            r_ohm=impedance.real,
            x_ohm=impedance.imag,
            r_sigma=float(diagnosis.impedance_sigma[k, 0]),
            x_sigma=float(diagnosis.impedance_sigma[k, 1]),
            certainty=float(solution.standing.certainty[k]),
            may_be_equivalent=bool(np.any(network.joined[near] & network.joined[far])),
        )
    return tuple(lines[place] for place in sorted(lines))


def _shunts(point: Point, buses: tuple[str, ...]) -> tuple[Shunt, ...]:
    network = point.network
    sigma = np.sqrt(np.abs(np.diagonal(point.branch_covariance, axis1=1, axis2=2)))
    return tuple(
        Shunt(
            bus=buses[network.ends[branch, 0]],
            g_siemens=float(network.admittance[branch].real),
            b_siemens=float(network.admittance[branch].imag),
            g_sigma=float(sigma[branch, 0]),
            b_sigma=float(sigma[branch, 1]),
        )
        for branch in sorted(network.shunts, key=lambda branch: network.ends[branch, 0])
    )
