"""Finds the wiring of a history's anchor, and fits the circuit of all its states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid.averaging.samples import Samples
from streamid.circuit.elements import Transformer
from streamid.config.schema import Config
from streamid.estimation.fitting.whole import Belief, Effort, Spell, WholeFit, fit_whole
from streamid.estimation.history import Epoch, History, Switches
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.priors.recorded import Placed, placed
from streamid.estimation.search.by_phase.belief import Layout, carried_over, first_belief
from streamid.estimation.search.by_phase.search import find_wiring, samples_needed, sketch

WORST_CLASS = 1.6
"""That voltage transformers for metering may seem to have."""
_MOST_MISFIT = 1.5


class WarmStart(NamedTuple):
    steps: Switches
    """The switched shunts of its anchor. The others count from those, so it serves no anchor that differs."""
    belief: Belief


@dataclass(frozen=True)
class FittedFeeder:
    nodes: Nodes
    """The anchor's samples."""
    layout: Layout
    fit: WholeFit

    @property
    def is_sketch(self) -> bool:
        return len(self.nodes) < samples_needed(self.nodes)

    @property
    def is_sound(self) -> bool:
        """Whether the fit has ended at values that a feeder and its sensors can have."""
        fitted = self.fit.fitted
        is_plausible = fitted.point.misfit < _MOST_MISFIT and fitted.spreads.get("voltages", 0) < WORST_CLASS
        return self.layout.wiring.is_exact and not self.is_sketch and is_plausible

    @property
    def warm_start(self) -> WarmStart | None:
        return self.start if self.is_sound else None

    @property
    def start(self) -> WarmStart:
        """Whether it is sound or not."""
        return WarmStart(self.layout.anchor.intersection(self.layout.steps), self.fit.belief)


def records_of(config: Config) -> Placed | None:
    baseline = config.records.baseline
    return placed(baseline, config.bus_names, 3, one_level=False, laterals=True) if baseline else None


def layout_of(history: History, nodes: Nodes, config: Config) -> Layout:
    """`nodes` are the anchor's samples."""
    states = [history.anchor.switches, history.present, *(epoch.switches for epoch in history.others)]
    variants = sorted(frozenset().union(*states), key=lambda own: (own.ends, abs(own.admittance)))
    sections = records.sections if (records := records_of(config)) else {}
    known = [
        *(own.ends for own in variants if own.link and own in history.anchor.switches),
        *history.known,
        *(pair for pair, section in sections.items() if section.element.closed),
    ]
    search = sketch if len(nodes) < samples_needed(nodes) else find_wiring
    return Layout(search(nodes, config, known), history.anchor.switches, tuple(variants))


def nodes_of(epoch: Epoch, config: Config, most: int | None = None) -> Nodes:
    return Nodes(_samples(epoch, most), [bus.phases for bus in config.buses])


def fit_feeder(
    history: History,
    nodes: Nodes,
    layout: Layout,
    config: Config,
    last: WarmStart | None,
    effort: Effort,
) -> FittedFeeder:
    """The other epochs give no more samples than `nodes` has of the anchor."""
    belief = first_belief(layout, nodes, config, records.sections if (records := records_of(config)) else {})
    if len(nodes) < samples_needed(nodes):
        effort = effort._replace(rounds=0)
    elif (
        last
        and last.steps == layout.anchor.intersection(layout.steps)
        and _ratios(last.belief) == _ratios(belief)
    ):
        belief = carried_over(belief, last.belief)
    spells = [Spell(nodes.samples, layout.service(layout.anchor, to_fit=True))]
    for epoch in history.others:
        blind = layout.unheard(epoch.switches, epoch.blind)
        service = layout.service(epoch.switches, to_fit=True)
        spells.append(Spell(_samples(epoch, len(nodes)), service, blind if np.any(blind) else None))
    return FittedFeeder(nodes, layout, fit_whole(belief, spells, effort))


def _ratios(belief: Belief) -> set[object]:
    """One that was missed or misplaced has left its mark on the sensors' gains."""
    return {own.ends for own in belief.proposal.circuit.elements if isinstance(own, Transformer)}


def _samples(epoch: Epoch, most: int | None) -> Samples:
    samples = epoch.source.samples(most)
    assert samples is not None, "a tap is read from each sample, so none may have been summarised away"
    return samples
