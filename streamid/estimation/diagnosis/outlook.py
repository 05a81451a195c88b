"""What the Cramér-Rao bound says: how large the error is, when it will be small enough, and what to measure.

An error δ in the branches makes ‖δY‖² = δᵀ M δ, with M = (Bᵀ B)∘² for the incidence matrix B. Its mean
is tr(M Σ), where Σ = (F + P)⁻¹, F is the data's information and P the prior's. With s times the data it is
tr(M (s F + P)⁻¹). In a basis that makes F + P the identity and P diagonal, that is Σ m / (s (1 − p) + p).
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import brentq

from streamid.arrays import Floats, to_host
from streamid.config.schema import Config
from streamid.estimate import Measurement, Outlook
from streamid.estimation.nodal.epochs import in_service
from streamid.estimation.nodal.model import Model
from streamid.estimation.nodal.network import Network
from streamid.estimation.nodal.posterior import Point
from streamid.estimation.solver.algebra import diagonal_blocks, invert_blocks

_MEASUREMENTS = 5
_MOST_GROWTH = 1e9
_NEGLIGIBLE = 0.01


def expected_error(network: Network, covariance: Floats) -> float:
    """The root mean square of ‖Ŷ − Y‖ / ‖Y‖."""
    metric = _metric(network)
    return float(np.sqrt(abs(np.sum(metric * (covariance[::2, ::2] + covariance[1::2, 1::2])))))


def outlook(model: Model, config: Config) -> Outlook:
    point, network = model.point, model.network
    target, window, covariance = config.estimator.target_error, config.window, to_host(point.covariance)
    metric = np.kron(_metric(network), np.eye(2)).astype(np.float64)
    hours = sum(epoch.levels.samples for epoch in point.posterior.epochs) * window.average_seconds / 3600
    if model.service is None:
        growth = _growth(covariance, _lasting_information(point), metric, target)
    else:
        matrix = np.kron(in_service(point.network, model.service)[1], np.eye(2))
        growth = _growth(covariance, _lasting_information(point), matrix.T @ metric @ matrix, target)
        covariance = matrix @ covariance @ matrix.T
    needed = None if growth is None else growth * hours
    return Outlook(
        expected_error=expected_error(network, covariance),
        target_error=target,
        window_hours_needed=needed,
        hours_to_target=None if needed is None or needed > window.length_hours else max(needed - hours, 0.0),
        worth_measuring=tuple(_worth_measuring(network, covariance, metric, config.bus_names)),
    )


def _lasting_information(point: Point) -> Floats:
    """The part that more data do not add to: the priors, that of the transformers included."""
    if not (factors := point.calibrating):
        return point.prior_information
    following = to_host(factors.root @ factors.coupling) / point.posterior.prior.gains.sigma.reshape(-1, 1)
    return np.asarray(point.prior_information + following.T @ following)


def _metric(network: Network) -> Floats:
    incidence = network.incidence[:-1]
    return np.asarray((incidence.T @ incidence / np.linalg.norm(network.matrix())) ** 2)


def _growth(covariance: Floats, prior: Floats, metric: Floats, target: float) -> float | None:
    """By what factor the data must grow."""
    if abs(np.sum(prior * covariance)) < _NEGLIGIBLE:  # Σ p
        return float(np.sum(metric * covariance)) / target**2
    scale = np.sqrt(np.abs(covariance.diagonal()))
    try:
        root = scale[:, None] * np.linalg.cholesky(covariance / np.outer(scale, scale))
    except np.linalg.LinAlgError:  # rounding has swamped the little that the data say
        return None
    shares, turn = np.linalg.eigh(root.T @ prior @ root)
    modes, shares = root @ turn, np.clip(shares, 0, 1)
    sizes = np.sum(modes * (metric @ modes), axis=0)

    def excess(log_growth: float) -> float:
        return float(np.sum(sizes / (np.exp(log_growth) * (1 - shares) + shares)) - target**2)

    limit = np.log(_MOST_GROWTH)
    if excess(limit) > 0:
        return None
    return 0.0 if excess(-limit) < 0 else float(np.exp(brentq(excess, -limit, limit)))


def _worth_measuring(
    network: Network, covariance: Floats, metric: Floats, buses: Sequence[str]
) -> Iterator[Measurement]:
    """Each in turn removes the most error. Knowing a line also helps those whose errors go with its own."""
    left, weighted = network.lines.tolist(), metric @ covariance
    for _ in range(min(_MEASUREMENTS, len(left))):
        precision = invert_blocks(diagonal_blocks(covariance))
        removed = diagonal_blocks(covariance.T @ weighted)
        line = left.pop(int(np.sum(precision * removed, axis=(1, 2))[left].argmax()))
        own = slice(2 * line, 2 * line + 2)
        given = precision[line] @ covariance[own]
        covariance, weighted = covariance - covariance[:, own] @ given, weighted - weighted[:, own] @ given
        a, b = network.ends[line]
        error = float(np.sqrt(max(np.trace(weighted), 0)))
        yield Measurement(from_bus=buses[a], to_bus=buses[b], error_after=error)
