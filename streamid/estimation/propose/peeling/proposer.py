"""Proposes the circuit that peeling finds, for a feeder with laterals, regulators or switches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from streamid.circuit.circuit import Bus, Pair
from streamid.circuit.elements import THREE_PHASES
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.errors import lines_named, listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.history import History
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.angles import with_predicted_angles
from streamid.estimation.propose.peeling.layout import Layout
from streamid.estimation.propose.peeling.links import Link, groups
from streamid.estimation.propose.peeling.parts import parts_of
from streamid.estimation.propose.peeling.regulators import step_distances
from streamid.estimation.propose.peeling.search import find_wiring, samples_needed, sketch
from streamid.estimation.propose.proposal import OnRecord, Proposal, ProposedEpoch, Provenance
from streamid.estimation.propose.recorded import Placed, placed
from streamid.metering.meters import Metering, PlacedMeter

_DOUBTFUL = 0.5
"""The certainty of a link for which another link would do as well."""


def records_of(config: Config) -> Placed | None:
    """Return the circuit on record with its laterals and voltage levels, or None if there are no records."""
    baseline = config.records.baseline
    return placed(baseline, config.bus_names, 3, one_level=False, laterals=True) if baseline else None


class PeelingProposer:
    def __init__(self, history: History, config: Config) -> None:
        assert history.adjustments
        self._history, self._config, self._records = history, config, records_of(config)
        self._own_clocks = history.adjustments.own_clocks
        self._sections = self._records.sections if self._records else {}

    @cached_property
    def nodes(self) -> Nodes:
        """The samples of the anchor epoch, all on one clock."""
        nodes = Nodes.of(self._history.anchor.held_samples(), self._config)
        return (
            Nodes(with_predicted_angles(nodes, self._own_clocks), nodes.phases)
            if self._own_clocks.any()
            else nodes
        )

    @cached_property
    def samples_needed(self) -> int:
        return samples_needed(self.nodes, has_own_clocks=bool(self._own_clocks.any()))

    @cached_property
    def layout(self) -> Layout:
        history = self._history
        states = [history.present, *(epoch.switches for epoch in history.epochs)]
        variants = sorted(
            frozenset().union(*states), key=lambda variant: (variant.ends, abs(variant.admittance))
        )
        known = [
            *(variant.ends for variant in variants if variant.link and variant in history.anchor.switches),
            *history.known,
            *(pair for pair, section in self._sections.items() if section.element.closed),
        ]
        if len(self.nodes) < self.samples_needed:
            wiring = sketch(self.nodes, self._config, known)
        else:
            wiring = find_wiring(self.nodes, self._config, known, has_own_clocks=bool(self._own_clocks.any()))
        return Layout(wiring, history.anchor.switches, tuple(variants))

    @property
    def has_failed(self) -> bool:
        """Whether there are samples enough, of one state of the grid, and yet no wiring explains them."""
        anchor = self._history.anchor
        samples = anchor.with_gaps and anchor.with_gaps.samples(self.samples_needed)
        return len(samples or self.nodes) >= self.samples_needed and not (
            self.layout.wiring.is_exact or self.layout.variants
        )

    def proposals(self) -> Iterator[Proposal]:
        """Yield the wiring that was found. The errors of predicted angles can pass for a loop, so a wiring
        that rests on them is first proposed without its loops.
        """
        wiring = self.layout.wiring
        if self._own_clocks.any() and not self.layout.variants and len(wiring.links) >= wiring.buses:
            yield self.proposal(replace(self.layout, wiring=wiring.without_loops(step_distances(self.nodes))))
        yield self.proposal(self.layout)

    def proposal(self, layout: Layout) -> Proposal:
        """Return the circuit that has the links of this layout."""
        history, nodes, records = self._history, self.nodes, self._records
        has_shunts = self._config.prior.structure == "symmetric"
        certainty = {
            link.pair: _DOUBTFUL if link.pair in layout.wiring.doubtful else 1.0 for link in layout.links
        }
        return Proposal(
            buses=tuple(map(Bus, self._config.bus_names, nodes.phases, nodes.volts.tolist())),
            parts=tuple(parts_of(layout, nodes, self._sections, has_shunts=has_shunts)),
            sources=(layout.wiring.source,),
            metering=self._metering(),
            epochs=tuple(
                ProposedEpoch(epoch.with_gaps or epoch.source, layout.service(epoch.switches), epoch.blind)
                for epoch in history.epochs
            ),
            service=layout.service(history.present),
            provenance=Provenance("peeling", self.samples_needed, tuple(self._findings(layout)), certainty),
            records=OnRecord(records.circuit, records.lines()) if records else None,
        )

    def _metering(self) -> Metering:
        others = (Nodes.of(epoch.held_samples(), self._config) for epoch in self._history.others)
        is_idle = ~np.any([nodes.loaded for nodes in (self.nodes, *others)], axis=0)
        source = self.layout.wiring.source
        meters = (
            PlacedMeter(
                k,
                k,
                phases,
                "supply" if k == source else "injection",
                idle="".join(compress(THREE_PHASES, idle)),
            )
            for k, (phases, idle) in enumerate(zip(self.nodes.phases, is_idle, strict=True))
        )
        factors = np.ones((2, *is_idle.T.shape), dtype=np.complex128)
        return Metering(tuple(meters), Channels.of(self._config), factors, self._own_clocks)

    def _findings(self, layout: Layout) -> Iterator[Reason | Note]:
        wiring, names = layout.wiring, self._config.bus_names
        if not wiring.is_exact:
            yield Code.TOPOLOGY_UNCERTAIN.because(
                "Some buses' voltages do not follow from any neighbour's. Look for a bus without a PMU, or a "
                "change inside the window."
            )
        if wiring.doubtful:
            yield Code.TOPOLOGY_UNCERTAIN.because(
                f"Another topology fits nearly as well without {lines_named(wiring.doubtful, names)}. "
                "Wait for more data."
            )
        known = [*self._history.known, *self._sections]
        yield from _twin_notes(layout.links_in(self._history.present), known, names)


def _twin_notes(links: Sequence[Link], known: Sequence[Pair], names: Sequence[str]) -> Iterator[Note]:
    """Yield a note if neither the data nor the `known` pairs say at which of two twin buses a line ends."""
    twins = groups(len(names), (link for link in links if link.is_tie))
    guessed = {bus for link in links if link.pair not in known for bus in link.ends}
    sets = [np.flatnonzero(twins == group).tolist() for group in np.flatnonzero(np.bincount(twins) > 1)]
    if alike := [" = ".join(names[bus] for bus in buses) for buses in sets if guessed.intersection(buses)]:
        message = (
            f"These buses have one voltage: {listing(alike, most=len(alike))}. The data cannot tell which of "
            "them a line ends at, so the lines all end at one of them. Records of the circuit would tell."
        )
        yield Note(code="buses_alike", subject="elements", message=message)
