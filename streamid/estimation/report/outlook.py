"""What the Cramér-Rao bound says: how large the error is, when it will be small enough, and what to measure.

An error δ in the branches makes ‖δY‖² = δᵀ M δ, with M = (Bᵀ B)∘² for the incidence matrix B. Its mean
is tr(M Σ), where Σ = (F + P)⁻¹, F is the data's information and P the prior's. With s times the data it is
tr(M (s F + P)⁻¹). In a basis that makes F + P the identity and P diagonal, that is Σ m / (s (1 − p) + p).
"""

from bisect import bisect
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array, kron

from streamid.arrays import Floats
from streamid.estimate import Measurement, Outlook
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.solver.algebra import diagonal_blocks, invert_blocks

_MAX_MEASUREMENTS = 5
_MAX_GROWTH = 1e9
_LOG_GROWTH_RESOLUTION = 1e-8
"""The resolution of the search for the logarithm of the growth factor."""


def expected_error(network: Network, covariance: Floats) -> float:
    """Return the root mean square of ‖Ŷ − Y‖ / ‖Y‖."""
    metric = _metric(network)
    return float(np.sqrt(abs(np.sum(metric * (covariance[::2, ::2] + covariance[1::2, 1::2])))))


def outlook(evidence: Evidence) -> Outlook | None:
    """Return the outlook for the positive sequence, or None if it has no line but switches and regulators."""
    config, network, root = evidence.config, *_without_switches(evidence)
    if not len(network.lines):
        return None
    covariance, samples = root @ root.T, sum(int(epoch.is_kept.sum()) for epoch in evidence.fit.epochs)
    target, window = config.estimator.target_error, config.window
    metric = kron(csr_array(_metric(network)), np.eye(2), "csr")
    hours = samples * window.average_seconds / 3600
    growth = _growth(evidence.model, root, metric, target)
    needed = None if growth is None else growth * hours
    return Outlook(
        expected_error=expected_error(network, covariance),
        target_error=target,
        window_hours_needed=needed,
        hours_to_target=None if needed is None or needed > window.length_hours else max(needed - hours, 0.0),
        worth_measuring=tuple(
            _worth_measuring(network, covariance, metric, [*evidence.proposal.site_names(config).values()])
        ),
    )


def _without_switches(evidence: Evidence) -> tuple[Network, Floats]:
    """Return the positive-sequence network and its covariance's root, without switches and regulators.

    Their admittances are huge and hardly known, and would outweigh all lines.
    """
    network, proposal, buses = evidence.positive.network, evidence.proposal, evidence.proposal.metered_buses
    switch_ends = {
        frozenset(section.path.ends)
        for section in evidence.sections
        if all(proposal.circuit.branches[k].kind in ("switch", "regulator") for k in section.path.parts)
    }
    lines = [
        k for k in network.lines.tolist() if frozenset(buses[bus] for bus in network.ends[k]) in switch_ends
    ]
    by_branch = evidence.positive.root.reshape(len(network), 2, -1)
    return network.without(np.array(lines, dtype=np.int64)), np.delete(by_branch, lines, axis=0).reshape(
        -1, by_branch.shape[2]
    )


def _metric(network: Network) -> Floats:
    incidence = network.incidence[:-1]
    return np.asarray((incidence.T @ incidence / np.linalg.norm(network.matrix())) ** 2)


def _growth(model: FittedCircuit, root: Floats, metric: csr_array, target: float) -> float | None:
    """Return the factor by which the data must grow for the error to reach `target`, or None if none does.

    `root` is a root of the branches' covariance.
    """
    basis, upper = np.linalg.qr(root.T)
    seen = model.root @ basis / model.prior_sigma[:, None]
    shares, directions = np.linalg.eigh(seen.T @ seen)
    modes, shares = upper.T @ directions, np.clip(shares, 0, 1)
    sizes = np.sum(modes * (metric @ modes), axis=0)

    def excess(log_growth: float) -> float:
        return float(np.sum(sizes / (np.exp(log_growth) * (1 - shares) + shares)) - target**2)

    limit = np.log(_MAX_GROWTH)
    if excess(limit) > 0:
        return None
    if excess(-limit) < 0:
        return 0.0
    # Not by SciPy, whose optimisers take a tenth of a second to import.
    places = range(int(2 * limit / _LOG_GROWTH_RESOLUTION))
    return float(
        np.exp(
            bisect(places, False, key=lambda k: excess(k * _LOG_GROWTH_RESOLUTION - limit) < 0)
            * _LOG_GROWTH_RESOLUTION
            - limit
        )
    )


def _worth_measuring(
    network: Network, covariance: Floats, metric: csr_array, buses: Sequence[str]
) -> Iterator[Measurement]:
    """Yield the lines to measure, choosing each time the line that removes the most error.

    Knowing one line also helps the lines whose errors are correlated with it.
    """
    candidates, weighted = network.lines.tolist(), metric @ covariance
    for _ in range(min(_MAX_MEASUREMENTS, len(candidates))):
        precision = invert_blocks(diagonal_blocks(covariance))
        shape = len(covariance), -1, 2
        removed = np.einsum("rka,rkb->kab", covariance.reshape(shape), weighted.reshape(shape), optimize=True)
        line = candidates.pop(int(np.sum(precision * removed, axis=(1, 2))[candidates].argmax()))
        rows = slice(2 * line, 2 * line + 2)
        given = precision[line] @ covariance[rows]
        covariance, weighted = covariance - covariance[:, rows] @ given, weighted - weighted[:, rows] @ given
        a, b = network.ends[line]
        error = float(np.sqrt(max(np.trace(weighted), 0)))
        yield Measurement(from_bus=buses[a], to_bus=buses[b], error_after=error)
