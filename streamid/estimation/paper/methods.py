"""Runs the paper's methods on the same branches, priors and information as the default method.

The default estimate is made first. It names the records that the data contradict, and the iterative methods
start from it, which changes how long they take and not what they minimise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from streamid.arrays import Complexes, Flags, Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.modes import POSITIVE, ZERO
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.equivalent import Equivalent
from streamid.estimation.fit.facts import Claim, Side
from streamid.estimation.paper.columnwise import lasso, least_squares
from streamid.estimation.paper.laplace import SOLVERS, minimise, penalty_of
from streamid.estimation.propose.search.adequacy import exceeds_noise
from streamid.estimation.propose.search.anchoring import Topology
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.propose.search.cleaning.observations import Observations
from streamid.estimation.propose.search.cleaning.sequences import phase_matrix
from streamid.estimation.propose.search.facts import LineRecords
from streamid.estimation.propose.search.nodal.fit import fit
from streamid.estimation.propose.search.nodal.model import Model
from streamid.estimation.propose.search.nodal.network import Network, kron_reduced
from streamid.estimation.propose.search.nodal.posterior import Point, Posterior
from streamid.estimation.propose.search.nodal.prior import Prior
from streamid.estimation.report.seen import Draft, Seen
from streamid.estimation.solver.algebra import pairs, product_blocks
from streamid.estimation.solver.terms import Terms

MAX_PAIRS = 4000
"""This is about 90 buses. The information matrix then takes half a gigabyte."""
_POOLED_NOTE = Note(
    code="covariance_pooled",
    subject="estimator.covariance",
    message="The covariances are pooled. Each sample's own needs ideal transformers, one clock and one "
    "voltage level, and no unmetered load or junction, coupled sequences, drift, switching or sensor that "
    "was out.",
)


def check_support(measurements: Measurements, config: Config) -> None:
    """Raise InputError if the configured method of the paper cannot run on these buses and samples."""
    if not config.estimator.is_dense:
        return
    kept, name = _kept_buses(measurements), _method_name(config)
    pairs = np.count_nonzero(np.triu(LineRecords(config).allowed[np.ix_(kept, kept)], 1))
    if len(kept) < 2:
        raise InputError(f"{name} needs two buses or more that carry current")
    if pairs > MAX_PAIRS and not config.estimator.is_least_squares:
        raise InputError(f"{name} can fit {MAX_PAIRS} pairs of buses, and there are {pairs}; use the default")
    if (samples := measurements.levels.samples) < (needed := len(kept) + 3):
        raise InputError(
            f"too few samples for {name}: {len(kept)} buses need {needed}, and there are {samples}"
        )


def as_configured(
    default: Draft, claims: Sequence[Claim], topology: Topology | None, config: Config
) -> Draft:
    """Return the default draft, unless another method or each sample's exact covariance is configured.

    `claims` are the records that the data have confirmed. Without the search's `topology`, only the default
    method applies.
    """
    estimator, names = config.estimator, config.bus_names
    if estimator.covariance == "exact":
        is_plain = topology and topology.measurements.keeps_samples_apart and not topology.epochs
        may_be_exact = topology and is_plain and topology.point.network.calibration is None
        if (
            topology
            and may_be_exact
            and not estimator.is_dense
            and _has_the_searched_lines(default.seen, topology)
        ):
            return _with_exact_covariance(default, claims, topology, names)
        if not (may_be_exact and estimator.is_dense):
            default = default._replace(notes=[*default.notes, _POOLED_NOTE])
    return _by_dense_method(default, claims, topology, config) if estimator.is_dense and topology else default


def _has_the_searched_lines(seen: Seen, topology: Topology) -> bool:
    """Return whether `seen` has the lines that the search found. Junctions on record give it others."""
    return bool(np.array_equal(seen.positive.network.joined, topology.point.network.joined))


def _with_exact_covariance(
    default: Draft, claims: Sequence[Claim], topology: Topology, names: Sequence[str]
) -> Draft:
    """Fit the same branches of the positive sequence again, with each sample's exact covariance."""
    seen, posterior = default.seen, topology.point.posterior
    start = seen.equivalents[POSITIVE].network
    posterior = replace(posterior, observations=topology.measurements.sample_by_sample(POSITIVE))
    model = Model.of(
        fit(
            posterior.with_terms(_terms(_usable_claims(claims, names, start), names, start) or None).at(start)
        )
    )
    return default._replace(
        seen=_with_models(seen, {POSITIVE: model}, np.ones(start.buses, dtype=np.complex128))
    )


def _by_dense_method(default: Draft, claims: Sequence[Claim], topology: Topology, config: Config) -> Draft:
    measurements, facts, anchor = topology.measurements, LineRecords(config), topology.found.solution.point
    kept, referral = _kept_buses(measurements), measurements.adjustments.referral
    names = [config.bus_names[bus] if referral[bus] == 1 else "" for bus in kept]
    usable = _usable_claims(claims, names)
    known, among = np.zeros((len(config.buses),) * 2, dtype=np.bool_), np.ix_(kept, kept)
    for line in facts.present:
        known[line] = anchor.network.joined[line]

    models = {}
    for sequence in default.seen.matrices:
        observations = _observations(measurements, config, sequence, anchor.network.calibration).among(kept)
        prior = replace(Prior.vague(observations.levels), has_shunts=anchor.posterior.prior.has_shunts)
        found = anchor.network.matrix() if sequence != ZERO else _zero_sequence(default, anchor.network)
        start, sequence_claims = (
            _starting_network(found, kept, facts.allowed[among], prior),
            usable if sequence == POSITIVE else [],
        )
        terms = _terms(_usable_claims(sequence_claims, names, start), names, start)
        models[sequence] = _solve(
            Posterior(observations, prior.without_slab()), start, terms, known[among], config
        )

    model = models[POSITIVE]
    lead = model.wald - model.point.posterior.prior.penalty
    certainty = {
        line: float(expit(lead[line] / 2)) for line in model.network.lines.tolist() if lead[line] > 0
    }
    seen = _with_models(
        replace(default.seen, buses=kept.tolist(), certainty=certainty), models, referral[kept]
    )
    return Draft(
        seen=replace(
            seen,
            by_phase=phase_matrix(seen.matrices[ZERO], seen.matrices[POSITIVE]) if ZERO in models else None,
        ),
        findings=[*_carried_over(default), *_findings(model.point, _method_name(config))],
        notes=[*default.notes, *_notes(kept, len(claims), len(usable), config)],
        outlook=None,
    )


def _zero_sequence(default: Draft, positive: Network) -> Complexes:
    zero = default.seen.equivalents.get(ZERO)
    return (zero.network if zero else positive).matrix()


def _with_models(default: Seen, models: Mapping[int, Model], referral: Complexes) -> Seen:
    """Return `default` with `models` in place of the default method's results.

    The models were fitted to samples that had been referred to one voltage level by the ratios `referral`.
    """
    equivalents = {
        s: Equivalent(model.network, model.covariance, np.abs(referral)) for s, model in models.items()
    }
    matrices = {
        s: model.network.matrix() / np.outer(referral.conj(), referral) for s, model in models.items()
    }
    model = models[POSITIVE]
    return replace(
        default,
        positive=model,
        equivalents={**default.equivalents, **equivalents},
        matrices={**default.matrices, **matrices},
        misfit=model.point.misfit,
        stop=model.stop,
        steps=model.steps,
        objective=model.objective,
        kernel="nodal",
    )


def _usable_claims(
    claims: Sequence[Claim], names: Sequence[str], network: Network | None = None
) -> list[Claim]:
    """Return the claims whose buses are all in `names`, and whose lines are in `network` if it is given."""

    def is_there(side: Side) -> bool:
        is_named = all(name and name in names for name in side.buses)
        return is_named and (network is None or _ends(side, names) in network.branch_between)

    return [claim for claim in claims if all(map(is_there, claim.sides))]


def _ends(side: Side, names: Sequence[str]) -> Pair:
    first, second = sorted(map(names.index, side.buses))
    return first, second


def _terms(claims: Sequence[Claim], names: Sequence[str], network: Network) -> Terms:
    """Return the claims as terms on the admittances. Near an impedance z₀, z − z₀ is −z₀² (y − 1/z₀)."""

    def of_claim(claim: Claim) -> Terms:
        matrix, offset = np.zeros((len(claim.terms), 2 * len(network))), np.zeros(len(claim.terms))
        for side in claim.sides:
            first = 2 * network.branch_between[_ends(side, names)]
            block = side.block @ product_blocks(np.array(-(side.ohms**2)))
            matrix[:, first : first + 2] = block
            offset += block @ pairs(np.array(1 / side.ohms))
        return Terms(csr_array(matrix), offset, claim.terms.laplace)

    return Terms.stack([*map(of_claim, claims)], 2 * len(network))


def _solve(posterior: Posterior, start: Network, terms: Terms, known: Flags, config: Config) -> Model:
    method, solver = config.estimator.method, config.estimator.solver
    weight = config.prior.sparsity or posterior.prior.penalty
    if method in ("ols", "tls"):
        return least_squares(posterior, start, total=method == "tls")
    if method == "lasso":
        # An interior-point method is Newton's, for a cost with corners.
        return lasso(posterior, start, weight, SOLVERS["bcd" if solver == "newton" else solver])
    mle = fit(posterior.at(start))
    if method == "mle":
        return Model.of(mle)
    penalty = penalty_of(
        mle.point, weight, config.prior, terms[terms.laplace], known[*start.ends[start.lines].T]
    )
    point = posterior.with_terms(terms[~terms.laplace]).at(mle.point.network)
    return minimise(point, penalty, terms[terms.laplace].as_gaussian(), SOLVERS[solver])


def _method_name(config: Config) -> str:
    method, solver = config.estimator.method, config.estimator.solver
    return {"map": f"MAP by {solver.upper()}", "lasso": "Lasso"}.get(method, method.upper())


def _kept_buses(measurements: Measurements) -> Integers:
    """Return the sources and the buses that carry current.

    The voltage of any other bus is a mean of its neighbours' voltages, which makes a dense fit singular.
    """
    return np.union1d(np.flatnonzero(~measurements.levels.idle), measurements.sources)


def _observations(
    measurements: Measurements, config: Config, sequence: int, factors: Complexes | None
) -> Observations:
    """Return the observations, corrected for the transformers' errors that the default method has found."""
    estimator = config.estimator
    if estimator.covariance == "exact" and measurements.keeps_samples_apart and factors is None:
        return measurements.sample_by_sample(sequence)
    observations = (
        measurements.plain(sequence) if estimator.is_least_squares else measurements.cleaned(sequence)
    )
    observations = observations.calibrated(factors)
    return observations.centred() if estimator.centres else observations


def _starting_network(found: Complexes, kept: Integers, allowed: Flags, prior: Prior) -> Network:
    """Return a network of every pair of buses that the records allow, or that the data show regardless."""
    matrix = kron_reduced(found, kept)
    ends = np.argwhere(np.triu(allowed | (np.abs(matrix) > 1e-9 * np.abs(matrix).max()), 1))
    shunts = np.arange(len(kept) if prior.has_shunts else 0)
    return Network(len(kept), ends, -matrix[*ends.T]).with_shunts(shunts, matrix.sum(axis=1)[shunts])


def _carried_over(default: Draft) -> list[Reason]:
    """Return the default method's reasons that concern the data, and not only that method's topology."""
    of_default_only = Code.TOPOLOGY_UNCERTAIN, Code.IMPEDANCE_UNDETERMINED, Code.NOT_CONVERGED
    return [reason for reason in default.findings if reason.code not in of_default_only]


def _findings(point: Point, method: str) -> Iterator[Reason]:
    yield Code.TOPOLOGY_UNTESTED.because(
        f"{method} fits every pair of buses and tests no topology. Use the default method to act on."
    )
    if exceeds_noise(point):
        yield Code.NOISE_EXCEEDED.because(
            f"The residuals of {method} are {np.sqrt(point.misfit):.3g} times the noise."
        )


def _notes(kept: Integers, records: int, usable: int, config: Config) -> list[Note]:
    notes, name = [], _method_name(config)
    if removed := [bus for k, bus in enumerate(config.bus_names) if k not in kept]:
        message = (
            f"{name} cannot place a bus without current, so Y is Kron-reduced without {listing(removed)}."
        )
        notes.append(Note(code="kron_reduced", subject="buses", message=message))
    if unused := records - usable * (config.estimator.method == "map"):
        cause = (
            "they name a bus that is reduced away" if usable < records else f"{name} takes no prior on values"
        )
        message = f"{unused} records of values are not used: {cause}."
        notes.append(Note(code="records_unused", subject="prior", message=message))
    return notes
