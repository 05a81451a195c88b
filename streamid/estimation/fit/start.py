"""The warm start: what one fit leaves for the next, whose circuit may differ in a few elements."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.estimation.fit.epoch import Noise
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.response import Misplacement
from streamid.estimation.fit.widths import Widths
from streamid.estimation.propose.proposal import Proposal


@dataclass(frozen=True, eq=False)
class FitStart:
    """It holds no samples, so it is small."""

    layout: Hashable
    """Equal for two proposals whose parameters, channels, loads and epochs are the same."""
    sensors: Hashable
    """Equal for two proposals that have the same channels and the same elements with a ratio."""
    values: dict[Hashable, Complexes]
    scales: dict[Hashable, float]
    """The values of each part and the factor on its prior, under a key that says which part it is."""
    gains: Complexes
    """[channels]"""
    rest: Floats
    """The parameters of the taps and of the misplaced loads."""
    misplacements: tuple[Misplacement | None, ...]
    widths: Widths
    noise: Noise
    steps: int
    """How many the fit had taken."""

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
        proposal, keys = parameters.proposal, _keys(parameters.proposal)
        elements = proposal.circuit.with_values(parameters.values(point)).elements
        values = {key: element.values for key, element in zip(keys, elements, strict=True)}
        scales, rest = dict(zip(keys, widths.scales.tolist(), strict=True)), point[parameters.of_taps.start :]
        gains = parameters.gains(point)
        return cls(
            _layout(proposal),
            _sensors(proposal),
            values,
            scales,
            gains,
            rest,
            misplacements,
            widths,
            noise,
            steps,
        )

    def serves(self, proposal: Proposal) -> bool:
        """A ratio that was missed or misplaced has left its mark on the gains, so that start is of no use."""
        return self.sensors == _sensors(proposal)

    def has_layout_of(self, proposal: Proposal) -> bool:
        return self.layout == _layout(proposal)

    def values_for(self, proposal: Proposal) -> list[Complexes]:
        pairs = zip(_keys(proposal), proposal.parts, strict=True)
        return [self.values.get(key, part.element.values) for key, part in pairs]

    def widths_for(self, parameters: Parameters) -> Widths:
        usual = Widths.usual(parameters)
        scales = [self.scales.get(key, 1.0) for key in _keys(parameters.proposal)]
        spreads = {group: self.widths.spreads.get(group, own) for group, own in usual.spreads.items()}
        return replace(self.widths, spreads=spreads, scales=np.array(scales)).as_proposed(parameters)


def _keys(proposal: Proposal) -> list[Hashable]:
    keys, seen = list[Hashable](), Counter[Hashable]()
    for part in proposal.parts:
        element = part.element
        winding = getattr(element, "winding", None)
        key: Hashable = type(element).__name__, element.ends, element.phases, winding, part.basis.shape
        keys.append((key, seen[key]))
        seen[key] += 1
    return keys


def _sensors(proposal: Proposal) -> Hashable:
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


def _layout(proposal: Proposal) -> Hashable:
    epochs = tuple(
        (own.service.tobytes(), None if own.blind is None else own.blind.tobytes()) for own in proposal.epochs
    )
    loads = tuple((own.bus, own.phase, own.element) for own in proposal.loads)
    taps = tuple(p.has_taps for p in proposal.parts)
    return _sensors(proposal), tuple(_keys(proposal)), taps, loads, epochs
