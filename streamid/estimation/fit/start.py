"""The warm start: what one fit leaves for the next, whose circuit may differ in a few elements."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.estimation.fit.noise import Noise
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.response import Misplacement
from streamid.estimation.fit.widths import Widths
from streamid.estimation.propose.proposal import Proposal


@dataclass(frozen=True, eq=False)
class FitStart:
    """The results of a fit from which a later fit can start. It holds no samples, so it is small."""

    layout: Hashable
    """Identifies the fitted circuit's parameters, channels, loads and epochs, for a later fit to compare."""
    sensors: Hashable
    """Identifies the meters' channels, the transformers and the regulators, for a later fit to compare."""
    values: dict[Hashable, Complexes]
    scales: dict[Hashable, float]
    """The values of each part and the factor on its prior, under a key that says which part it is."""
    gains: Complexes
    """[channels] Each channel's reading divided by the true value."""
    tap_and_load_values: Floats
    """The parameters of the taps and of the misplaced loads."""
    misplacements: tuple[Misplacement | None, ...]
    widths: Widths
    noise: Noise
    steps: int
    """How many steps the fit had taken."""

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        point: Floats,
        misplacements: tuple[Misplacement | None, ...],
        widths: Widths,
        noise: Noise,
        *,
        steps: int,
    ) -> "FitStart":
        """Return the warm start that a fit leaves at `point`, after so many `steps`."""
        proposal, keys = parameters.proposal, _part_keys(parameters.proposal)
        elements = proposal.circuit.with_values(parameters.values(point)).elements
        values = {key: element.values for key, element in zip(keys, elements, strict=True)}
        scales, tap_and_load_values = (
            dict(zip(keys, widths.scales.tolist(), strict=True)),
            point[parameters.of_taps.start :],
        )
        gains = parameters.gains(point)
        return cls(
            _layout_key(proposal),
            _sensors_key(proposal),
            values,
            scales,
            gains,
            tap_and_load_values,
            misplacements,
            widths,
            noise,
            steps,
        )

    def is_usable_for(self, proposal: Proposal) -> bool:
        """Return whether a fit of that proposal can begin here: its channels and its ratios must be the same.

        A transformer or a regulator that was missed or misplaced has left its mark on the gains, which are
        then of no use.
        """
        return self.sensors == _sensors_key(proposal)

    def has_layout_of(self, proposal: Proposal) -> bool:
        """Return whether the proposal has the same parameters, channels, loads and epochs."""
        return self.layout == _layout_key(proposal)

    def values_for(self, proposal: Proposal) -> list[Complexes]:
        """Return the starting values of each part: as fitted if the part was there, and else as proposed."""
        pairs = zip(_part_keys(proposal), proposal.parts, strict=True)
        return [self.values.get(key, part.element.values) for key, part in pairs]

    def widths_for(self, parameters: Parameters) -> Widths:
        """Return the priors' widths for these parameters: as learned where possible, and else as usual.

        A spread that the proposer has found takes precedence.
        """
        usual = Widths.usual(parameters)
        scales = [self.scales.get(key, 1.0) for key in _part_keys(parameters.proposal)]
        spreads = {group: self.widths.spreads.get(group, spread) for group, spread in usual.spreads.items()}
        return replace(self.widths, spreads=spreads, scales=np.array(scales)).as_proposed(parameters)


def _part_keys(proposal: Proposal) -> list[Hashable]:
    """Return for each part a key by which the same part can be found in another proposal."""
    keys, seen = list[Hashable](), Counter[Hashable]()
    for part in proposal.parts:
        element = part.element
        winding = getattr(element, "winding", None)
        key: Hashable = type(element).__name__, element.ends, element.phases, winding, part.basis.shape
        keys.append((key, seen[key]))
        seen[key] += 1
    return keys


def _sensors_key(proposal: Proposal) -> Hashable:
    metering = proposal.metering
    ratios = frozenset(part.element.ends for part in proposal.parts if part.element.has_ratio)
    channels = np.array(
        [metering.kind, metering.sample_row, metering.pmu, metering.bus, metering.own_clocks[metering.pmu]]
    )
    return (
        channels.tobytes(),
        np.sign(metering.factors.real).tobytes(),
        ratios,
        tuple(bus.name for bus in proposal.buses),
    )


def _layout_key(proposal: Proposal) -> Hashable:
    epochs = tuple(
        (epoch.service.tobytes(), None if epoch.blind is None else epoch.blind.tobytes())
        for epoch in proposal.epochs
    )
    loads = tuple((load.bus, load.phase, load.element) for load in proposal.loads)
    taps = tuple(part.has_taps for part in proposal.parts)
    return _sensors_key(proposal), tuple(_part_keys(proposal)), taps, loads, epochs
