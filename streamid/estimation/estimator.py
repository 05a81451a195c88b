"""Turns a history of samples into an estimate. Every feeder goes through the same five steps.

1. Prepare: which samples belong together, and whose clocks can be trusted.
2. Propose: which circuits are worth fitting.
3. Fit: what the values of such a circuit are, and how certain they are.
4. Check: whether the fit deserves the verdict `good`.
5. Report: what the user reads.

While only a few samples have changed, `updating.py` stands in for the middle three. A feeder with hundreds of
smart meters takes the last four one zone at a time (see `zones.py`).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from msgspec import structs

from streamid.arrays import CPU, Device
from streamid.config.schema import Config
from streamid.estimate import Estimate
from streamid.estimation.check.changes import last_change
from streamid.estimation.check.checks import check
from streamid.estimation.fit.start import FitStart
from streamid.estimation.prepare.history import History
from streamid.estimation.prepare.preparing import prepare
from streamid.estimation.propose.choice import choose_proposers
from streamid.estimation.propose.customer_tree.drawing import with_drawn_circuit
from streamid.estimation.propose.records import RecordsProposer
from streamid.estimation.propose.search.anchoring import Topology
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.proposer import SearchProposer
from streamid.estimation.report.document import report
from streamid.estimation.report.groups import groups
from streamid.estimation.report.joining import Joined
from streamid.estimation.report.seen import Informed
from streamid.estimation.selection import best_fit
from streamid.estimation.solver.budget import is_spent, work_budget
from streamid.estimation.state.estimator import StateModel
from streamid.estimation.updating import LastFit
from streamid.estimation.zones import needs_zones, zones
from streamid.window.rolling import Window


class WarmStart(NamedTuple):
    """What one estimate leaves for the next."""

    network: Network | None = None
    """The network from which the search on Y starts."""
    fit: FitStart | None = None
    was_cut_short: bool = False
    """Whether the budget ran out, so that the next estimate goes on from here."""
    last: LastFit | None = None
    """The last full estimate, if the next estimate may be an update of it."""


@dataclass(frozen=True)
class Outcome:
    """The estimate, with what the trackers and the next estimate need from the same solve."""

    estimate: Estimate
    positive: Informed
    """The positive-sequence network between the estimate's buses."""
    warm_start: WarmStart
    topology: Topology | None
    """What the search on Y has found, if that was the proposer and this is no update."""
    changed_at: float | None
    """The time at which a section's impedance changed. It is sought only where the meters are few."""
    state_model: StateModel | None
    """What gives each sample's voltages and currents. There is none for a circuit that is only a sketch."""


def estimate(
    samples: History | Window, config: Config, start: WarmStart | None = None, device: Device = CPU
) -> Outcome:
    """Return the estimate from these samples, within the configured budget of work.

    If wild samples may have misled the proposers, the proposers run once more without those samples. Raises
    InputError if the configured method cannot use the data.
    """
    start = start or WarmStart()
    if start.last and (updated := start.last.updated(samples, config, device)):
        return Outcome(updated.estimate, updated.positive, start, None, None, updated.state_model)
    history = prepare(samples, config)
    if config.lacks_angles and not config.records.baseline:
        outcome = _from_history(*with_drawn_circuit(history, config), start, device)
        document = structs.replace(outcome.estimate, groups=groups(outcome.estimate))
        # What a drawn circuit lacks would look like a change in time.
        return replace(outcome, estimate=document, changed_at=None)
    return _from_history(history, config, start, device)


def _from_history(history: History, config: Config, start: WarmStart, device: Device) -> Outcome:
    if needs_zones(config):
        return _zone_by_zone(history, config, device)
    with work_budget(config, resumes=start.was_cut_short) as budget:
        chosen = best_fit(choose_proposers(history, config, device, start.network), config, device, start.fit)
        if len(wild := chosen.misleading_samples) and not is_spent():
            history = history.without_bad_samples(wild)
            chosen = best_fit(choose_proposers(history, config, device, start.network), config, device, None)
    checked = check(chosen.fit, chosen.misfits, history, was_cut_short=budget.has_run_out)
    topology = chosen.proposer.topology if isinstance(chosen.proposer, SearchProposer) else None
    document, positive = report(checked, chosen.tried, topology)

    is_sound = budget.has_run_out or not (chosen.fit.is_sketch or chosen.misfits.contradict)
    network = topology.found.solution.point.network if topology else None
    has_sections = chosen.fit.proposal.provenance.has_sections and not chosen.fit.is_sketch
    state_model = StateModel.of(checked.evidence)
    last = LastFit.of(checked, document, state_model)
    return Outcome(
        estimate=document,
        positive=positive,
        warm_start=WarmStart(network, chosen.fit.start if is_sound else None, budget.has_run_out, last),
        topology=topology,
        changed_at=last_change(checked.evidence) if has_sections else None,
        state_model=state_model,
    )


def _zone_by_zone(history: History, config: Config, device: Device) -> Outcome:
    """Return the estimate of a feeder that is too large for one fit. It leaves no warm start."""
    (placed, parts), whole = zones(history, config), Joined()
    for number, zone in enumerate(parts):
        with work_budget(zone.config, resumes=False) as budget:
            chosen = best_fit([RecordsProposer(*zone)], zone.config, device, None)
        checked = check(chosen.fit, chosen.misfits, zone.history, was_cut_short=budget.has_run_out)
        document, positive = report(checked, chosen.tried, None, zone=number)
        whole.add(document)
    return Outcome(
        whole.estimate(placed.differences, placed.findings), positive, WarmStart(), None, None, None
    )
