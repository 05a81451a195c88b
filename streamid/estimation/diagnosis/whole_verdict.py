"""The tests that a feeder which was found by phase must pass to be `good`."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.averaging.samples import VOLTAGE
from streamid.circuit.elements import Line, Switch
from streamid.circuit.modes import POSITIVE_MODE
from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Note, Reason
from streamid.estimation.diagnosis import sensor_findings, verdict
from streamid.estimation.diagnosis.misfits import Misfits
from streamid.estimation.diagnosis.reasons import Code
from streamid.estimation.diagnosis.residuals import exceeds
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.metering.regulators import in_opposite_shunts
from streamid.estimation.nodal.network import Network
from streamid.estimation.search.by_phase.feeder import WORST_CLASS, FittedFeeder
from streamid.estimation.search.by_phase.links import Link, beyond, groups
from streamid.estimation.search.by_phase.search import samples_needed

_OF_A_SWITCH = 0.05
"""Of the usual line: the most impedance that may have gone unseen in what is called a switch."""
_OTHER_EPOCH = 1.5
"""On the variance. The noise is learned on the anchor, and an angle's grows with the current."""


def findings(
    model: Model, misfits: Misfits, feeder: FittedFeeder, positive: Network, config: Config
) -> Iterator[Reason]:
    nodes, wiring, fitted, names = feeder.nodes, feeder.layout.wiring, model.fitted, config.bus_names
    kv = config.feeder.nominal_kv
    yield from verdict.of_level(
        min(nodes.volts, key=lambda volts: abs(np.log(volts / 577 / (kv or 1e6)))), kv
    )
    if feeder.is_sketch:
        yield verdict.too_few(len(nodes), samples_needed(nodes), len(names))
        return
    yield from misfits.reasons
    yield from verdict.negative(model, model.between, config.prior.signs)
    yield from sensor_findings.beyond_their_class(fitted, names)
    if (found := fitted.spreads.get("voltages", 0)) > WORST_CLASS:
        yield Code.REGULATOR.because(
            f"The voltages differ as if their transformers were of class {found:.2g}. A regulator "
            "that has not moved may be hidden in that. If they are so poor, state transformer_class."
        )
    if line := in_opposite_shunts(positive):
        yield sensor_findings.of_regulator(line, names)
    noise = feeder.fit.belief.noise
    by_node = np.r_[noise.sigma[VOLTAGE].max(axis=1) / noise.sizes[VOLTAGE], 0]
    yield from sensor_findings.beyond_any_sensor(by_node[fitted.metering.places[VOLTAGE]].max(axis=0), names)
    others = fitted.point.likelihoods[1 : len(fitted.point.likelihoods) - fitted.has_steps]
    if not fitted.has_steps and any(exceeds(own.value / _OTHER_EPOCH, own.equations) for own in others):
        yield verdict.STATES_DIFFER
    of_links = slice(2 * fitted.circuit.offsets[len(fitted.circuit.branches)])
    if fitted.result.gain_left > 1 and np.any(np.abs(fitted.point.step[of_links]) > model.sigmas[of_links]):
        yield verdict.UNSETTLED
    if fitted.has_steps:
        yield Code.DRIFT_UNSURE.because(
            "The residuals drift, and the sigmas allow for that. Temperature can do it, but so can a sensor "
            "that is failing, or load without a PMU."
        )
    if not wiring.is_exact:
        yield Code.TOPOLOGY_UNCERTAIN.because(
            "Some buses' voltages do not follow from any neighbour's. Look for a bus without a PMU, or a "
            "change inside the window."
        )
    yield from verdict.uncertain(model, wiring.doubtful)
    yield from _undetermined(model, feeder)
    yield from verdict.of_halves(model)


def _undetermined(model: Model, feeder: FittedFeeder) -> Iterator[Reason]:
    """An idle spur holds nothing back. A line with a faint load may pass for a switch, and does."""
    links, is_loaded = feeder.layout.wiring.links, feeder.nodes.loaded
    carrying = {
        link.pair: k
        for k, link in enumerate(links)
        if is_loaded[beyond(links, link)].any() and model.service[k] and not link.winding
    }
    yield from verdict.undetermined(model, carrying, POSITIVE_MODE)
    branches, squares = model.fitted.circuit.branches, feeder.nodes.volts**2
    sizes = [abs(own.ohms) / squares[own.ends[1]] for own in branches.values() if type(own) is Line]
    if vague := [
        pair
        for pair, k in carrying.items()
        if isinstance(model.as_seen(k), Switch)
        and model.sigma(k)[POSITIVE_MODE].max() > _OF_A_SWITCH * np.median(sizes or np.inf) * squares[pair[1]]
    ]:
        yield verdict.too_little_current(model, vague)


def of_twins(links: Sequence[Link], known: Sequence[tuple[int, int]], names: Sequence[str]) -> Iterator[Note]:
    """Where neither the data nor the `known` pairs have said which of two buses a line ends at."""
    twins = groups(len(names), (link for link in links if link.is_tie))
    guessed = {bus for link in links if link.pair not in known for bus in link.ends}
    sets = [np.flatnonzero(twins == group).tolist() for group in np.flatnonzero(np.bincount(twins) > 1)]
    if alike := [" = ".join(names[bus] for bus in own) for own in sets if guessed.intersection(own)]:
        message = (
            f"These buses have one voltage: {listing(alike, most=len(alike))}. The data cannot tell which of "
            "them a line ends at, so one takes all. Records of the circuit would tell."
        )
        yield Note(code="buses_alike", subject="elements", message=message)
