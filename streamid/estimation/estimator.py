"""Window in, estimate out.

The positive sequence gives the topology. Records of values are then held against the data and added, and
the other sequences are fitted on the same lines. The paper's methods start from that result.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamid.config.schema import Config
from streamid.estimate import Estimate, Note, Reason
from streamid.estimation import verdict
from streamid.estimation.dense.methods import check_support, densely
from streamid.estimation.diagnosis import exceeds_noise
from streamid.estimation.document import Draft, document
from streamid.estimation.evidence import Evidence
from streamid.estimation.fit import Fit, fit, polish
from streamid.estimation.model import Model
from streamid.estimation.network import Network
from streamid.estimation.other_sequences import fit_other_sequence, lines_differ
from streamid.estimation.outlook import outlook
from streamid.estimation.posterior import Posterior
from streamid.estimation.prior import Prior
from streamid.estimation.records import Knowledge, Record, terms_of
from streamid.estimation.search import Solution, better_of, search_cold, search_from
from streamid.estimation.sequences import NEGATIVE, POSITIVE, ZERO
from streamid.estimation.vetting import vet
from streamid.window.rolling import Window

_STALE_MISFIT = 2
_PARTS = {ZERO: " of the zero sequence", NEGATIVE: " of the negative sequence"}


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    network: Network
    """The warm start for the next estimate."""
    model: Model
    """Of the positive sequence, among the estimate's buses."""


def posterior_of(evidence: Evidence, config: Config, sequence: int = POSITIVE) -> Posterior:
    observations = evidence.cleaned(sequence)
    # Without the means, the data say next to nothing of shunts.
    prior = replace(Prior.vague(observations.levels), has_shunts=not evidence.unmetered)
    prior = Knowledge(config.prior, config.bus_names).informed(prior)
    return Posterior(observations.centred() if config.estimator.centring else observations, prior)


def estimate(window: Window, config: Config, warm_start: Network | None = None) -> Outcome:
    """It runs on the window's device. Raises InputError if the configured method cannot use the window."""
    evidence = Evidence(window, config)
    if config.estimator.is_dense:
        check_support(evidence, config)
    draft, records = _by_default(evidence, config, warm_start)
    found = draft.models[POSITIVE].network
    if _shows_a_weak_coupling(draft, evidence):
        evidence.untransposed = True
        draft, records = _by_default(evidence, config, found)
    if config.estimator.is_dense:
        draft = densely(draft, records, evidence, config)
    return Outcome(document(draft, evidence, config), found, draft.models[POSITIVE])


def _by_default(evidence: Evidence, config: Config, start: Network | None) -> tuple[Draft, list[Record]]:
    """With the records of values that it has used."""
    sources, names = evidence.sources, config.bus_names
    solution, findings = _search(evidence, config, start)
    found = solution.point

    trusted, notes = vet(Knowledge(config.prior, names), found, certain=not (findings or evidence.unmetered))
    if trusted:
        informed = found.posterior.with_terms(terms_of(trusted, found.network))
        solution = replace(solution, fit=polish(fit(informed.at(found.network))))
        findings = verdict.findings(solution, sources, names)

    fits = {POSITIVE: solution.fit}
    for sequence in evidence.other_sequences:
        fits[sequence] = fit_other_sequence(posterior_of(evidence, config, sequence), found)
        findings += verdict.contradictions(fits[sequence].point, sources, names, _PARTS[sequence])
    if ZERO in fits:
        findings += verdict.undetermined(fits[ZERO].point, names, _PARTS[ZERO])

    unmetered = tuple(names[bus] for bus in evidence.near_unmetered_load(found))
    findings += [verdict.unmetered_load(unmetered)] if unmetered else []
    findings += [verdict.untransposed_lines()] if evidence.untransposed else []

    models = {sequence: Model.of(_final(fits[sequence], evidence, config, sequence)) for sequence in fits}
    draft = Draft(
        buses=np.arange(len(names)),
        models=models,
        certainty=dict(zip(found.network.lines.tolist(), solution.standing.certainty.tolist(), strict=True)),
        findings=findings,
        notes=[*notes, *_omissions(evidence, config)],
        unmetered_load=unmetered,
        outlook=outlook(models[POSITIVE].point, config),
    )
    return draft, trusted


def _search(evidence: Evidence, config: Config, start: Network | None) -> tuple[Solution, list[Reason]]:
    posterior, sources, names = posterior_of(evidence, config), evidence.sources, config.bus_names
    searches = [partial(search_cold, posterior, sources)]
    if start is not None:
        # After a change in the grid, the way from the old topology is longer than that from none.
        point = posterior.with_free_shunts(start)
        searches.insert(point.misfit > _STALE_MISFIT, partial(search_from, point))
    # A start from early, poor data must not hold the search in a local minimum for ever.
    solutions = []
    for search in searches:
        solutions.append(search())
        if not verdict.findings(solutions[-1], sources, names):
            return solutions[-1], []
    best = better_of(posterior, *solutions)
    return best, verdict.findings(best, sources, names)


def _shows_a_weak_coupling(draft: Draft, evidence: Evidence) -> bool:
    if evidence.unmetered or evidence.untransposed or NEGATIVE not in draft.models:
        return False
    positive, negative = draft.models[POSITIVE].point, draft.models[NEGATIVE].point
    return not exceeds_noise(positive) and lines_differ(positive, negative)


def _final(pooled: Fit, evidence: Evidence, config: Config, sequence: int) -> Fit:
    """With each sample's own covariance, if that is asked for."""
    if (
        config.estimator.covariance == "pooled"
        or config.estimator.is_dense
        or not evidence.keeps_samples_apart
    ):
        return pooled
    posterior = replace(pooled.point.posterior, observations=evidence.sample_by_sample(sequence))
    return fit(posterior.at(pooled.point.network))


def _omissions(evidence: Evidence, config: Config) -> list[Note]:
    notes = []
    if config.feeder.phases == 3 and ZERO not in evidence.other_sequences:
        message = (
            "No current of the zero sequence has flowed, so its impedances and the phase matrix are unknown."
        )
        notes.append(Note(code="no_zero_sequence", subject="admittance_zero", message=message))
    if config.estimator.covariance == "exact" and not evidence.keeps_samples_apart:
        message = (
            "The covariances are pooled, since unmetered load or coupled sequences make the samples be mixed."
        )
        notes.append(Note(code="covariance_pooled", subject="estimator.covariance", message=message))
    return notes
