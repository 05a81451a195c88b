"""The sections between neighbouring meters.

A section is a sum of parts in series, and is often known far better than any of those parts.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamid.arrays import Complexes, Floats, Integers
from streamid.circuit.circuit import Pair
from streamid.circuit.elements import THREE_PHASES, Transformer
from streamid.circuit.modes import POSITIVE_MODE, as_modes, shapes
from streamid.estimate import SAME_LEVEL, Impedance, Note
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.solver.algebra import pairs

_MAX_SHARE_OF_PRIOR = 0.5
"""A mode is determined if the data have brought its standard deviation below this share of the prior's."""


class SeriesPath(NamedTuple):
    """The parts in series between two buses, on some of their phases."""

    ends: Pair
    parts: Sequence[int]
    phases: str


def paths_between_meters(proposal: Proposal) -> Iterator[SeriesPath]:
    """Yield the path to each metered bus from the nearest metered bus upstream that reads all its phases.

    If no such bus reads all the phases, the nearest metered bus upstream serves. If no metered bus is
    upstream at all, the path begins at the feeder's first metered bus that shares a phase with it.
    """
    circuit, phases_read = proposal.circuit, dict[int, set[str]]()
    for meter in proposal.metering.meters:
        phases_read.setdefault(meter.bus, set()).update(meter.phases)

    def paths_from_upstream(bus: int) -> dict[int, list[int]]:
        """Return, for this bus and each bus upstream of it, the parts that lead from there to this bus."""
        paths, parts = {bus: list[int]()}, list[int]()
        while bus in circuit.upstream_step:
            bus, parts = circuit.upstream_step[bus].near, [circuit.upstream_step[bus].element, *parts]
            paths[bus] = parts
        return paths

    metered = [bus for bus in (*circuit.sources, *circuit.upstream_step) if bus in phases_read]
    for bus in metered[1:]:
        first = next(each for each in metered if phases_read[each] & phases_read[bus])
        paths, from_first = paths_from_upstream(bus), paths_from_upstream(first)
        upstream = [candidate for candidate in paths if candidate != bus and candidate in phases_read]
        upper = next(
            (candidate for candidate in upstream if phases_read[candidate] >= phases_read[bus]),
            upstream[0] if upstream else first,
        )
        if (
            fork := next(
                (candidate for candidate in paths if candidate == upper or candidate in from_first), None
            )
        ) is not None:
            parts = [*(from_first[fork][::-1] if fork != upper else ()), *paths[fork]]
            if parts and (
                phases := phases_read[bus].intersection(*(circuit.elements[k].phases for k in parts))
            ):
                yield SeriesPath((upper, bus), parts, "".join(sorted(phases)))


def sections_left_out(proposal: Proposal, names: Mapping[int, str]) -> Iterator[Note]:
    """Yield a note for each metered bus, but the first, that no section leads to. `names` are their names."""
    circuit, reached = proposal.circuit, {path.ends[1] for path in paths_between_meters(proposal)}
    fed = [bus for bus in (*circuit.sources, *circuit.upstream_step) if bus in names]
    # Among homes, the first on each phase has no section, and nothing is amiss in that.
    reached |= {meter.bus for meter in proposal.metering.meters if meter.labels}.intersection(fed)
    for bus in (bus for bus in dict.fromkeys([*fed, *names]) if bus not in reached and [bus] != fed[:1]):
        if bus not in fed:
            why = "no closed line joins it to a source"
        elif bus in circuit.sources:
            why = "it is a source of its own"
        else:
            why = "no phase that its meter reads runs all the way from another meter"
        message = f"There is no section to bus {names[bus]}, since {why}."
        yield Note(code="section_unmeasured", subject=names[bus], message=message, bus=names[bus])


def impedance_with_sigmas(ohms: complex, sigma: Floats, swing: float) -> Impedance:
    """Return the impedance with the standard deviations `sigma` [2] of its resistance and its reactance.

    The resistance is given at its mean temperature, and its standard deviation includes the relative `swing`.
    """
    r_sigma = float(np.hypot(sigma[0], swing * ohms.real))
    return Impedance(r_ohm=ohms.real, x_ohm=ohms.imag, r_sigma=r_sigma, x_sigma=float(sigma[1]))


@dataclass(frozen=True, eq=False)
class FittedSection:
    """The fitted impedance of a path, referred to the voltage of the path's far end."""

    fitted: FittedCircuit
    path: SeriesPath

    @classmethod
    def between_meters(cls, fitted: FittedCircuit) -> list["FittedSection"]:
        """Return the sections between all neighbouring meters."""
        return [cls(fitted, path) for path in paths_between_meters(fitted.proposal)]

    @classmethod
    def of_part(cls, fitted: FittedCircuit, part: int) -> "FittedSection":
        """Return the section that consists of that part alone."""
        line = fitted.circuit.branches[part]
        return cls(fitted, SeriesPath((line.ends[0], line.ends[1]), [part], line.phases))

    @property
    def names(self) -> tuple[str, str]:
        """The names of the buses at the two ends."""
        first, second = (self.fitted.circuit.buses[bus].name for bus in self.path.ends)
        return first, second

    @cached_property
    def modes(self) -> Complexes:
        """[modes] The modes of the section's impedance, in ohms."""
        return np.asarray(
            self._mode_weights[1] @ self.fitted.parameters.values(self.fitted.point)[self._mode_weights[0]]
        )

    @property
    def ohms(self) -> complex:
        """The positive-sequence impedance."""
        return complex(self.modes[POSITIVE_MODE])

    @property
    def on_record(self) -> complex:
        """The positive-sequence impedance on which the section's prior is centred."""
        return complex(self.modes_on_record[POSITIVE_MODE])

    @property
    def modes_on_record(self) -> Complexes:
        """[modes] Those on which the section's prior is centred."""
        return np.asarray(self._mode_weights[1] @ self.fitted.parameters.mean_values[self._mode_weights[0]])

    @property
    def levels(self) -> list[float]:
        """For each part, the factor that refers its ohms to the voltage of the section's far end."""
        buses, elements = self.fitted.circuit.buses, self.fitted.circuit.elements
        ratios = (buses[self.path.ends[1]].volts / buses[elements[k].ends[1]].volts for k in self.path.parts)
        return [ratio**2 if abs(np.log(ratio)) > SAME_LEVEL else 1 for ratio in ratios]

    @cached_property
    def root(self) -> Floats:
        """[modes, real or imaginary, parameters] A root of the covariance of the modes."""
        return np.tensordot(self._mode_weights[1], self.fitted.value_root[self._mode_weights[0]], 1)

    def sigma(self, mode: int = POSITIVE_MODE) -> float:
        """Return the root mean square of that mode's error."""
        return float(np.linalg.norm(self.root[mode]))

    def sigma_before(self, mode: int = POSITIVE_MODE) -> float:
        """Return the root mean square of that mode's error before the data."""
        sigmas = np.vstack(
            [
                self.fitted.sigma_before(k)[: len(self.fitted.circuit.elements[k].modes)]
                for k in self.path.parts
            ]
        )
        return float(np.linalg.norm(self._mode_weights[1][mode, :, None] * sigmas))

    def impedance(self, mode: int = POSITIVE_MODE) -> Impedance:
        """Return that mode's impedance, with its standard deviations."""
        return impedance_with_sigmas(
            complex(self.modes[mode]), np.linalg.norm(self.root[mode], axis=1), self.fitted.swing
        )

    def is_determined(self, mode: int = POSITIVE_MODE) -> bool:
        """Return whether the data have said much more of that mode than the prior did."""
        return self.sigma(mode) < _MAX_SHARE_OF_PRIOR * self.sigma_before(mode)

    def distance_from(self, ohms: complex) -> float:
        """Return how far the positive-sequence impedance is from `ohms`, in standard deviations."""
        apart, root = pairs(np.array(self.ohms - ohms)), self.root[POSITIVE_MODE]
        swing = np.diag([(self.fitted.swing * self.ohms.real) ** 2, 0]) + 1e-100 * np.eye(2)
        return float(np.sqrt(apart @ np.linalg.solve(root @ root.T + swing, apart)))

    @cached_property
    def _mode_weights(self) -> tuple[Integers, Floats]:
        """The indices of the parts' modes among the circuit's values, and their weights [modes, indices].

        The section's modes are the weights times those values.
        """
        circuit, places, weights = self.fitted.circuit, list[int](), list[Floats]()
        # [the path's phases, a to c] How the voltages at a part's far end reach the end of the path.
        reach = np.eye(3)[_places(self.path.phases)]
        for k, factor in reversed([*zip(self.path.parts, self.levels, strict=True)]):
            line = circuit.elements[k]
            of_conductors = reach[:, _places(line.phases)]
            weights[:0] = [
                factor * as_modes(of_conductors @ shape @ of_conductors.T).real
                for shape in shapes(len(line.phases))
            ]
            places[:0] = range(circuit.offsets[k], circuit.offsets[k] + len(line.modes))
            if isinstance(line, Transformer) and line.has_own_terminals:
                across = line.winding.across(len(line.phases)).real
                reach = of_conductors @ across @ np.eye(3)[_places(line.terminals[0])]
        return np.array(places, np.int64), np.array(weights, np.float64).T


def _places(phases: str) -> list[int]:
    return [THREE_PHASES.index(phase) for phase in phases]
