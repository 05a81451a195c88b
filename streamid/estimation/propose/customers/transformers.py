"""Finds the customers that the records have behind the wrong service transformer.

A customer's voltage falls with the load of the others behind its transformer, and the records predict that
fall. So a misplaced customer's residual has the fall of its true transformer, less that of its recorded one.
"""

from collections.abc import Iterator, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from streamid.arrays import Floats, Integers
from streamid.circuit.circuit import Step
from streamid.config.schema import Config, Customer
from streamid.errors import line_name
from streamid.estimate import Difference, Suspect
from streamid.estimation.propose.customers.comparison import Comparison
from streamid.metering.siting import Siting

_SIGMAS, _SIGMAS_TO_LEAVE = 7, 3
"""The thresholds in standard deviations. The first is high, since every transformer is tried."""
_SHARE_RANGE = 0.5, 4
"""The share of a transformer's fall that its customers see. Secondary lines that they share raise it."""
_PARTS, _CHANNELS_AT_ONCE = 4, 500


class Winding(NamedTuple):
    """One phase of a transformer's secondary side."""

    step: Step
    phase: str


class Misplaced(NamedTuple):
    site: int
    recorded: Winding
    true: Winding
    is_clear: bool
    """False if each of the two has one customer on record, so that either may be the misplaced one."""


def misplaced_customers(comparison: Comparison, unfit: Set[int]) -> list[Misplaced]:
    """Return the customers of one phase that follow another transformer. `unfit` meters are not tested."""
    siting, steps = comparison.siting, comparison.steps
    sites = [siting.sites[k] for k in steps.site.tolist()]
    behind = {
        channel: Winding(step, phase)
        for channel, (bus, phase) in enumerate(comparison.nodes)
        if (step := _transformer_above(siting, bus)) and sites[channel].reads == "injection"
    }
    if len({winding.step for winding in behind.values()}) < 2:
        return []
    numbers = {winding: k for k, winding in enumerate(dict.fromkeys(behind.values()))}
    channels, own = np.array([*behind]), np.array([numbers[winding] for winding in behind.values()])
    windings, members = [*numbers], np.bincount(own)
    parts = _falls(comparison, behind)
    falls = np.asarray(parts @ coo_array((np.ones(len(own)), (np.arange(len(own)), own))).tocsr())
    # The common steps are removed from each fall, as from the voltages. That matters among few transformers.
    firsts = channels[np.unique(own, return_index=True)[1]].tolist()
    seen = [
        comparison.beside_common(falls[:, k], first, with_own_load=False) for k, first in enumerate(firsts)
    ]
    found: dict[frozenset[Step] | int, tuple[float, Misplaced]] = {}
    for row, residuals, shares, sigmas in _shares(comparison, channels, np.column_stack(seen)):
        site, winding = sites[channels[row]], windings[own[row]]
        is_foreign = (_SHARE_RANGE[0] < shares) & (shares < _SHARE_RANGE[1])
        scores = np.where(is_foreign, shares / sigmas, 0)
        true = int(scores.argmax())
        is_testable = site.is_customer and len(site.phases) == 1 and site.meter not in unfit
        if scores[true] < _SIGMAS or windings[true].step == winding.step or not is_testable:
            continue
        mates = comparison.beside_common(falls[:, own[row]], int(channels[row]))
        if _is_lasting(residuals, seen[true]) and (members[own[row]] == 1 or _has_left(residuals, mates)):
            is_clear = members[own[row]] > 1 or members[true] > 1
            key = int(channels[row]) if is_clear else frozenset((winding.step, windings[true].step))
            misplaced = Misplaced(int(steps.site[channels[row]]), winding, windings[true], bool(is_clear))
            found[key] = max(found.get(key, (0.0, misplaced)), (float(scores[true]), misplaced))
    return [misplaced for _, misplaced in found.values()]


def _transformer_above(siting: Siting, bus: int) -> Step | None:
    """Return the step through the nearest transformer on the way to the source, regulators aside."""
    while step := siting.upstream_step.get(bus):
        if siting.circuit.branches[step.element].kind == "transformer":
            return step
        bus = step.near
    return None


def _falls(comparison: Comparison, behind: dict[int, Winding]) -> Floats:
    """Return [steps, those channels] the per-unit fall that each one's load causes in its transformer."""
    circuit, steps, channels = comparison.siting.circuit, comparison.steps, [*behind]
    per_watt = [
        circuit.branches[k].ohms / circuit.buses[far].volts ** 2 for (k, _, far), _ in behind.values()
    ]
    return np.asarray((steps.power[:, channels].conj() * per_watt).real * steps.is_known[:, channels])


def _shares(
    comparison: Comparison, channels: Integers, falls: Floats
) -> Iterator[tuple[int, Floats, Floats, Floats]]:
    """Yield each channel's place, its unexplained steps, each fall's share in them, and the sigmas."""
    is_known, squares = comparison.steps.is_known, falls**2
    for first in range(0, len(channels), _CHANNELS_AT_ONCE):
        some = channels[first : first + _CHANNELS_AT_ONCE]
        residuals = np.column_stack([comparison.unexplained(channel) for channel in some.tolist()])
        sizes = is_known[:, some].T.astype(np.float64) @ squares + 1e-300
        noise = np.linalg.norm(residuals, axis=0) / np.sqrt(is_known[:, some].sum(axis=0) + 1) + 1e-30
        shares, sigmas = -(residuals.T @ falls) / sizes, noise[:, None] / np.sqrt(sizes)
        yield from zip(range(first, first + len(some)), residuals.T, shares, sigmas, strict=True)


def _is_lasting(residuals: Floats, fall: Floats) -> bool:
    """Return whether the fall shows in each part of the time, and not only in a few steps that coincide."""
    parts = zip(np.array_split(residuals, _PARTS), np.array_split(fall, _PARTS), strict=True)
    return all(-part @ own >= _SHARE_RANGE[0] / 2 * (own @ own) for part, own in parts)


def _has_left(residuals: Floats, mates: Floats) -> bool:
    """Return whether a voltage lacks the fall that the others behind its recorded transformer cause."""
    along, size = float(residuals @ mates), float(mates @ mates)
    return bool(along > max(_SHARE_RANGE[0] * size, _SIGMAS_TO_LEAVE * residuals.std() * np.sqrt(size)))


def behind_true_transformers(siting: Siting, misplaced: list[Misplaced]) -> Siting:
    """Return the meters' places, with each clearly misplaced customer moved to its true transformer."""
    sites = list(siting.sites)
    for site, _, (step, phase), _ in (each for each in misplaced if each.is_clear):
        sites[site] = sites[site]._replace(bus=step.far, phases=phase)
    return replace(siting, sites=tuple(sites))


def transformer_difference(misplaced: Misplaced, siting: Siting, config: Config) -> Difference:
    """Return the finding that a customer is behind another transformer than the records say."""
    circuit, site = siting.circuit, siting.sites[misplaced.site]
    recorded, true = (
        [circuit.buses[bus].name for bus in (step.near, step.far)]
        for step in (misplaced.recorded.step, misplaced.true.step)
    )
    meter, names = config.buses[site.meter], circuit.branches[misplaced.true.step.element].name.split()
    assert isinstance(meter, Customer)
    fed = f"Meter {meter.name} is fed by transformer {line_name(true)}."
    message = (
        f"Meter {meter.name} is behind transformer {line_name(recorded)} on record, but its voltage follows "
        f"the load of transformer {line_name(true)}."
    )
    return Difference(
        kind="transformer_differs",
        from_bus=true[0],
        to_bus=true[1],
        confirmed=misplaced.is_clear,
        phases=site.phases if config.feeder.phases == 3 and misplaced.is_clear else None,
        load=meter.load,
        message=message + " It may be the other's customer that is misplaced." * (not misplaced.is_clear),
        suspects=(Suspect(names=(meter.name, *names), message=fed, probability=1.0),) * misplaced.is_clear,
    )
