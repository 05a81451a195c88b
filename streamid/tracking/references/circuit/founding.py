"""Fits the first circuit of a feeder, from samples that nothing has checked."""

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
from streamid.tracking.references.circuit.model import LIMIT, CircuitModel, apart, variance
from streamid.tracking.references.circuit.reference import CircuitReference
from streamid.tracking.sensors.health import PERSISTENT
from streamid.tracking.states import BAD, SUPERSEDED

SPARE = 10
"""Samples beyond those that the search needs, since some may be spikes."""
_SPIKE = 20
"""Times the median size."""
_MOST_WAIT = 720


def keep_up(reference: CircuitReference) -> None:
    """Fit the first circuit, once there are enough samples. If no wiring fits them, wait for more.

    Only the latest samples are used, since the grid may have changed.
    """
    context = reference.context
    state = context.state
    if reference.is_founded or state.accepted < state.next_refresh:
        return
    numbers = context.states.complete(state)
    needed = (
        samples_to_found(context.window[numbers[-_MOST_WAIT:]], reference.config) if len(numbers) else SPARE
    )
    if len(numbers) < needed:
        state.next_refresh = state.accepted + needed - len(numbers)
        return
    state.next_refresh = state.accepted + min(state.accepted // 2, _MOST_WAIT)
    latest = numbers[-needed:]
    model = _of(reference, latest) or _without(
        reference, latest, _voltage_spikes(reference.nodes(context.window[latest]))
    )
    if not model:
        return
    reference.fitted, sizes = model, np.abs(_residuals(reference, model, latest))
    # The fit takes a spike for noise, but only in that channel.
    spikes = np.any(sizes > _SPIKE * np.maximum(np.median(sizes, axis=0), np.median(sizes)), axis=1)
    reference.fitted = model = _without(reference, latest, spikes) or model
    _look_back(reference, model, numbers)
    _admit_inherited(reference, model)
    former, reference.former = reference.former, None
    if former and model.is_sound and not model.layout.wiring.doubtful:
        before, time = former
        reference.report_links(*_apart_from_twins(before, model.layout.links, len(context.buses)), time)
    reference.known = ()


def samples_to_found(samples: Samples, config: Config) -> int:
    """Return how many samples like these a first reference needs."""
    nodes = Nodes.of(samples, config)
    return SPARE + samples_needed(nodes, has_own_clocks=bool(own_clocks(nodes, config).any()))


def _apart_from_twins(before: list[Link], after: list[Link], buses: int) -> tuple[list[Link], list[Link]]:
    """Return the links that only one of two wirings has. A line that ends at another twin is the same."""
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


def _of(reference: CircuitReference, numbers: Integers) -> CircuitModel | None:
    history = reference.history()
    return reference.fit(history, reference.context.window[numbers]) if history else None


def _without(reference: CircuitReference, numbers: Integers, spikes: Flags) -> CircuitModel | None:
    return _of(reference, numbers[~spikes]) if 0 < spikes.sum() <= SPARE else None


def _residuals(reference: CircuitReference, model: CircuitModel, numbers: Integers) -> Floats:
    context = reference.context
    return model.residuals(context.window[numbers], context.state.switches, np.zeros_like(context.blind))


def _voltage_spikes(nodes: Nodes) -> Flags:
    """Return [samples] where a voltage leaves its nearest neighbour's, and comes back at once."""
    nearest = (step_distances(nodes) + np.diag(np.full(len(nodes.phases), np.inf))).argmin(axis=1)
    units = nodes.voltage / nodes.mean_voltage
    drops = (units - units[:, nearest]) * nodes.present * nodes.present[nearest]
    sizes = np.hypot(
        *(own - median_filter(own, (3, 1, 1), mode="mirror") for own in (drops.real, drops.imag))
    )
    return np.asarray(np.any(sizes > _SPIKE * np.median(np.abs(np.diff(drops, axis=0)), axis=0), axis=(1, 2)))


def _fitting_backwards(
    reference: CircuitReference, model: CircuitModel, numbers: Integers, blind: Flags
) -> tuple[Flags, int]:
    """Check the samples from the last to the first. Return which fit, and how many of the first do not."""
    context = reference.context
    samples = context.window[numbers]
    residuals = model.residuals(samples, context.state.switches, blind)
    limits = np.r_[model.limits(samples), LIMIT]
    limit = LIMIT * max(float(np.median(variance(np.diff(residuals[-3 * SPARE :], axis=0)))) / 2, 1)
    last, run, fitting = np.median(residuals[-PERSISTENT:], axis=0), 0, np.zeros(len(numbers), dtype=np.bool_)
    for k in reversed(range(len(numbers))):
        fitting[k] = apart(residuals[k], last) < max(limit, limits[k] * (not run))
        last, run = (residuals[k], 0) if fitting[k] else (last, run + 1)
    return fitting, run


def _admit_inherited(reference: CircuitReference, model: CircuitModel) -> None:
    """Make evidence of the samples from before some meters joined, as far back as they fit the reference."""
    context = reference.context
    (numbers, blind), reference.inherited = (reference.inherited or (np.arange(0), context.blind), None)
    numbers, complete = numbers[numbers >= context.window.oldest], context.states.complete(context.state)
    if not (len(numbers) and len(complete)):
        return
    fitting, run = _fitting_backwards(reference, model, np.r_[numbers, complete], blind)
    numbers, fitting = numbers[run:], fitting[run : len(numbers)]
    context.window.relabel(numbers[~fitting], BAD)
    context.window.relabel(numbers[fitting], context.states.label(context.state, blind))


def _look_back(reference: CircuitReference, model: CircuitModel, numbers: Integers) -> None:
    """Leave out the samples that do not fit, and report a change if the first of them are of another grid."""
    context = reference.context
    fitting, run = _fitting_backwards(reference, model, numbers, np.zeros_like(context.blind))
    context.window.relabel(numbers[~fitting], BAD)
    if run > PERSISTENT:
        context.window.relabel(numbers[:run], SUPERSEDED)
        context.journal.report_change(float(context.window[numbers[[run - 1]]].span[0, 1]))
    reference.last = (
        context.window[numbers[fitting][-1:]] if fitting.any() else context.window[numbers[-1:]],
        context.blind,
    )
