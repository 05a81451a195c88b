"""The first reference of a feeder, from samples that nothing has checked."""

import numpy as np
from scipy.ndimage import median_filter

from streamid.arrays import Flags, Floats, Integers
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.estimation.prepare.clocks import own_clocks
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.peeling.links import Link, groups
from streamid.estimation.propose.peeling.regulators import step_distances
from streamid.estimation.propose.peeling.search import samples_needed
from streamid.tracking.by_phase.context import Context
from streamid.tracking.by_phase.reference import LIMIT, CircuitReference, apart, variance
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import BAD, SUPERSEDED

SPARE = 10
"""Samples beyond those that the search needs, since some may be spikes."""
_SPIKE = 20
"""Times the median size."""
_MOST_WAIT = 720


def found(context: Context) -> None:
    """From the latest samples alone, since the grid may have changed. If no wiring fits them, it waits."""
    state, numbers = context.state, context.states.complete(context.state)
    needed = (
        samples_to_found(context.window[numbers[-_MOST_WAIT:]], context.config) if len(numbers) else SPARE
    )
    if len(numbers) < needed:
        state.next_refresh = state.accepted + needed - len(numbers)
        return
    state.next_refresh = state.accepted + min(state.accepted // 2, _MOST_WAIT)
    latest = numbers[-needed:]
    reference = _of(context, latest) or _without(
        context, latest, _voltage_spikes(context.nodes(context.window[latest]))
    )
    if not reference:
        return
    context.reference, sizes = reference, np.abs(_residuals(context, reference, latest))
    # The fit takes a spike for noise, but only in that channel.
    spikes = np.any(sizes > _SPIKE * np.maximum(np.median(sizes, axis=0), np.median(sizes)), axis=1)
    context.reference = reference = _without(context, latest, spikes) or reference
    _look_back(context, reference, numbers)
    _admit_inherited(context, reference)
    former, context.former = context.former, None
    if former and reference.is_sound and not reference.layout.wiring.doubtful:
        before, time = former
        context.report_links(*_apart_from_twins(before, reference.layout.links, len(context.buses)), time)
    context.known = ()


def samples_to_found(samples: Samples, config: Config) -> int:
    """Return how many samples like these a first reference needs."""
    nodes = Nodes.of(samples, config)
    return SPARE + samples_needed(nodes, has_own_clocks=bool(own_clocks(nodes, config).any()))


def _apart_from_twins(before: list[Link], after: list[Link], buses: int) -> tuple[list[Link], list[Link]]:
    """The links that only one of two wirings has. A line that ends at another twin is the same line."""
    alike = np.any(
        [
            own == own[:, None]
            for own in (groups(buses, (link for link in links if link.is_tie)) for links in (before, after))
        ],
        axis=0,
    )
    old, new = (
        [link for link in links if link.pair not in {own.pair for own in others}]
        for links, others in ((before, after), (after, before))
    )
    for link in list(old):
        same = (
            own for own in new if alike[link.ends, own.ends].all() or alike[link.ends, own.ends[::-1]].all()
        )
        if match := next(same, None):
            old.remove(link)
            new.remove(match)
    return old, new


def _of(context: Context, numbers: Integers) -> CircuitReference | None:
    history = context.history()
    return context.fitted(history, context.window[numbers]) if history else None


def _without(context: Context, numbers: Integers, spikes: Flags) -> CircuitReference | None:
    return _of(context, numbers[~spikes]) if 0 < spikes.sum() <= SPARE else None


def _residuals(context: Context, reference: CircuitReference, numbers: Integers) -> Floats:
    return reference.residuals(context.window[numbers], context.state.switches, np.zeros_like(context.blind))


def _voltage_spikes(nodes: Nodes) -> Flags:
    """[samples] Where a voltage leaves its nearest neighbour's, and comes back at once."""
    nearest = (step_distances(nodes) + np.diag(np.full(len(nodes.phases), np.inf))).argmin(axis=1)
    units = nodes.voltage / nodes.mean_voltage
    drops = (units - units[:, nearest]) * nodes.present * nodes.present[nearest]
    sizes = np.hypot(
        *(own - median_filter(own, (3, 1, 1), mode="mirror") for own in (drops.real, drops.imag))
    )
    return np.asarray(np.any(sizes > _SPIKE * np.median(np.abs(np.diff(drops, axis=0)), axis=0), axis=(1, 2)))


def _fitting_backwards(
    context: Context, reference: CircuitReference, numbers: Integers, blind: Flags
) -> tuple[Flags, int]:
    """Check the samples from the last to the first. Return which fit, and how many of the first do not."""
    samples = context.window[numbers]
    residuals = reference.residuals(samples, context.state.switches, blind)
    limits = np.r_[reference.limits(samples), LIMIT]
    limit = LIMIT * max(float(np.median(variance(np.diff(residuals[-3 * SPARE :], axis=0)))) / 2, 1)
    last, run, fitting = np.median(residuals[-PERSISTENT:], axis=0), 0, np.zeros(len(numbers), dtype=np.bool_)
    for k in reversed(range(len(numbers))):
        fitting[k] = apart(residuals[k], last) < max(limit, limits[k] * (not run))
        last, run = (residuals[k], 0) if fitting[k] else (last, run + 1)
    return fitting, run


def _admit_inherited(context: Context, reference: CircuitReference) -> None:
    """Make evidence of the samples from before some meters joined, as far back as they fit the reference."""
    (numbers, blind), context.inherited = context.inherited or (np.arange(0), context.blind), None
    numbers, complete = numbers[numbers >= context.window.oldest], context.states.complete(context.state)
    if not (len(numbers) and len(complete)):
        return
    fitting, run = _fitting_backwards(context, reference, np.r_[numbers, complete], blind)
    numbers, fitting = numbers[run:], fitting[run : len(numbers)]
    context.window.relabel(numbers[~fitting], BAD)
    context.window.relabel(numbers[fitting], context.states.label(context.state, blind))


def _look_back(context: Context, reference: CircuitReference, numbers: Integers) -> None:
    """Leave out the samples that do not fit, and report a change if the first of them are of another grid."""
    fitting, run = _fitting_backwards(context, reference, numbers, np.zeros_like(context.blind))
    context.window.relabel(numbers[~fitting], BAD)
    if run > PERSISTENT:
        context.window.relabel(numbers[:run], SUPERSEDED)
        context.journal.report_change(float(context.window[numbers[[run - 1]]].span[0, 1]))
    context.last = (
        context.window[numbers[fitting][-1:]] if fitting.any() else context.window[numbers[-1:]],
        context.blind,
    )
