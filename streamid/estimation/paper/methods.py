"""Sets each of the paper's methods its problem, on the same branches, priors and information as the default.

The default estimate is made first. It names the records that the data contradict, and it is where the
iterative methods start, which changes how long they take and not what they minimise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from streamid.arrays import Complexes, Flags, Integers
from streamid.config.schema import Config
from streamid.errors import InputError, listing
from streamid.estimate import Note, Reason
from streamid.estimation.diagnosis.verdict import of_dense_method
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.metering.observations import Observations
from streamid.estimation.metering.sequences import POSITIVE
from streamid.estimation.nodal.fit import fit
from streamid.estimation.nodal.model import Model
from streamid.estimation.nodal.network import Network, kron_reduced
from streamid.estimation.nodal.posterior import Posterior
from streamid.estimation.nodal.prior import Prior
from streamid.estimation.paper.columnwise import lasso, least_squares
from streamid.estimation.paper.laplace import SOLVERS, minimise, penalty_of
from streamid.estimation.priors.facts import Facts, Record, terms_of
from streamid.estimation.report.document import Draft

MOST_PAIRS = 4000
"""Some 90 buses. The information matrix then takes half a gigabyte."""


def check_support(measurements: Measurements, config: Config) -> None:
    kept, name = _kept(measurements), _name(config)
    pairs = np.count_nonzero(np.triu(Facts(config).allowed[np.ix_(kept, kept)], 1))
    if len(kept) < 2:
        raise InputError(f"{name} needs two buses or more that carry current")
    if pairs > MOST_PAIRS and not config.estimator.is_least_squares:
        raise InputError(
            f"{name} can fit {MOST_PAIRS} pairs of buses, and there are {pairs}; use the default"
        )
    if (samples := measurements.levels.samples) < (needed := len(kept) + 3):
        raise InputError(
            f"too few samples for {name}: {len(kept)} buses need {needed}, and there are {samples}"
        )


def densely(default: Draft, records: Sequence[Record], measurements: Measurements, config: Config) -> Draft:
    kept, facts = _kept(measurements), Facts(config)
    place = {bus: k for k, bus in enumerate(kept.tolist())}
    usable = [
        replace(record, lines=tuple((place[a], place[b]) for a, b in record.lines))
        for record in records
        if all(bus in place for line in record.lines for bus in line)
    ]
    known = np.zeros((len(config.buses),) * 2, dtype=np.bool_)
    found = default.models[POSITIVE].network
    for line in facts.present:
        known[line] = found.joined[line]
    among = np.ix_(kept, kept)

    models = {}
    for sequence, model in default.models.items():
        observations = _observations(measurements, config, sequence, model.network.calibration)
        posterior = _posterior(observations.among(kept), model)
        start = _start(model.network, kept, facts.allowed[among], posterior.prior)
        models[sequence] = _solve(
            posterior, start, usable if sequence == POSITIVE else [], known[among], config
        )

    model = models[POSITIVE]
    lead = model.wald - model.point.posterior.prior.penalty
    return replace(
        default,
        buses=kept,
        models=models,
        certainty={
            line: float(expit(lead[line] / 2)) for line in model.network.lines.tolist() if lead[line] > 0
        },
        findings=[*_carried_over(default), *of_dense_method(model.point, _name(config))],
        notes=[*default.notes, *_notes(kept, len(records), len(usable), config)],
        outlook=None,
    )


def _solve(
    posterior: Posterior, start: Network, records: list[Record], known: Flags, config: Config
) -> Model:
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
    terms = terms_of(records, start)
    penalty = penalty_of(
        mle.point, weight, config.prior, terms[terms.laplace], known[*start.ends[start.lines].T]
    )
    point = posterior.with_terms(terms[~terms.laplace]).at(mle.point.network)
    return minimise(point, penalty, terms[terms.laplace].as_gaussian(), SOLVERS[solver])


def _name(config: Config) -> str:
    method, solver = config.estimator.method, config.estimator.solver
    return {"map": f"MAP by {solver.upper()}", "lasso": "Lasso"}.get(method, method.upper())


def _kept(measurements: Measurements) -> Integers:
    """The voltage of a bus without current is a mean of its neighbours', which makes a dense fit singular."""
    return np.union1d(np.flatnonzero(~measurements.levels.idle), measurements.sources)


def _observations(
    measurements: Measurements, config: Config, sequence: int, factors: Complexes | None
) -> Observations:
    """With the transformers' errors taken out, as the default method has found them."""
    estimator = config.estimator
    if estimator.covariance == "exact" and measurements.keeps_samples_apart and factors is None:
        return measurements.sample_by_sample(sequence)
    observations = (
        measurements.plain(sequence) if estimator.is_least_squares else measurements.cleaned(sequence)
    )
    observations = observations.calibrated(factors)
    return observations.centred() if estimator.centres else observations


def _posterior(observations: Observations, default: Model) -> Posterior:
    has_shunts = default.point.posterior.prior.has_shunts
    return Posterior(
        observations, replace(Prior.vague(observations.levels), has_shunts=has_shunts).without_slab()
    )


def _start(found: Network, kept: Integers, allowed: Flags, prior: Prior) -> Network:
    """Every pair that no record rules out, or that the data show in spite of one."""
    matrix = kron_reduced(found.matrix(), kept)
    ends = np.argwhere(np.triu(allowed | (np.abs(matrix) > 1e-9 * np.abs(matrix).max()), 1))
    shunts = np.arange(len(kept) if prior.has_shunts else 0)
    return Network(len(kept), ends, -matrix[*ends.T]).with_shunts(shunts, matrix.sum(axis=1)[shunts])


def _carried_over(default: Draft) -> list[Reason]:
    """What is true of the data, and not only of the default method's topology."""
    own = ("topology_uncertain", "impedance_undetermined", "not_converged")
    return [reason for reason in default.findings if reason.code not in own]


def _notes(kept: Integers, records: int, usable: int, config: Config) -> list[Note]:
    notes, name = [], _name(config)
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
