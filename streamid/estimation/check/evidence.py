"""What the checks look at."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.circuit.modes import POSITIVE
from streamid.config.schema import Config
from streamid.errors import lines_named, listing
from streamid.estimation.fit.equivalent import ReducedNetwork, reduced_to_meters
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.fit.ratios import WrongRatio, shown_by_levels, wrong_ratios
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.prepare.history import History
from streamid.estimation.propose.proposal import Proposal


@dataclass(frozen=True, eq=False)
class Evidence:
    fit: Fit
    model: FittedCircuit
    """The fitted circuit, helped by the values on record that the data confirm."""
    unaided: FittedCircuit
    """The circuit as fitted to the data alone."""
    widening: float
    """The factor by which the data's error bars have been widened, for what the model leaves out."""
    history: History

    @property
    def proposal(self) -> Proposal:
        return self.fit.proposal

    @property
    def config(self) -> Config:
        return self.fit.config

    @cached_property
    def wrong_ratios(self) -> dict[int, WrongRatio]:
        """The transformers that are on another tap than recorded, by their index in the fitted circuit."""
        wrong = wrong_ratios(self.model) if self.proposal.provenance.has_sections else {}
        anchor = self.fit.anchor
        # PMUs are too far apart to compare their levels, and their currents show the unmetered load.
        if wrong and anchor.has_loads and self.proposal.metering.has_no_angle.any():
            return shown_by_levels(wrong, self.model, anchor.rms * anchor.tableau.is_used)
        return wrong

    @cached_property
    def sections(self) -> list[FittedSection]:
        return FittedSection.between_meters(self.model)

    @cached_property
    def positive(self) -> ReducedNetwork:
        """The positive-sequence equivalent between the metered buses."""
        return reduced_to_meters(self.model, POSITIVE)

    def named(self, parts: Iterable[int]) -> str:
        """Return "line a – b" or "lines a – b, c – d" for these parts."""
        ends = (sorted(self.proposal.parts[k].element.ends) for k in parts)
        return lines_named(ends, [bus.name for bus in self.proposal.buses])


def worst_meters(fit: Fit, channels: Integers, sizes: Floats, most: int = 5) -> str:
    """Return the names of the meters that have these channels, with the largest of the `sizes` first."""
    pmus = fit.proposal.metering.pmu[channels[np.argsort(-sizes, kind="stable")]]
    names = list(dict.fromkeys(fit.config.bus_names[pmu] for pmu in pmus.tolist()))
    return listing(names) if most == 5 else listing(names[:most])
