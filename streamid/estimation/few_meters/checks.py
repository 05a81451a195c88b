"""What a sceptic would ask of a fit to few meters. Its noise is learned, so a wrong model fits too."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamid.arrays import Floats
from streamid.config.schema import Config
from streamid.errors import line_name, listing
from streamid.estimate import Reason
from streamid.estimation.diagnosis.reasons import Code
from streamid.estimation.diagnosis.verdict import UNSETTLED, of_level
from streamid.estimation.few_meters.fit import Fitted
from streamid.estimation.few_meters.regression import EXCITED, Weighed
from streamid.estimation.few_meters.sections import Section
from streamid.estimation.solver.algebra import as_real, real_form

_SIGMAS = 5
_FIELD_NOISE = 3e-5
"""Per unit, in a step: what real sensors add, whatever their data sheets say."""
_SLACK = 0.03, 0.003
"""Of the drop's changes and of the voltage's: what a linear model with constant gains may leave over."""
_MOST_MISFIT, _LEAST_LASTING = 4, 0.1
_MOST_EXPLAINED = 0.5
"""Of the residual's variance, that currents which it should not depend on may explain."""
_MOST_IN_STEP = 0.95
_LEAST_CHANGE, _CHANGE_SIGMAS, _LEAST_STEPS = 0.08, 8, 8
"""Of a drop, for a change to be one of the grid; and how sure, and for how long, it has to show."""
_DRIFT = 0.005, 0.1
"""Of the voltage's changes: what a drifting gain may add to a drop, and what taps may."""


def findings(fitted: Fitted, sections: Sequence[Section], config: Config) -> Iterator[Reason]:
    everywhere = [own for alike in fitted.weighed for own in alike]
    if unexplained := [
        own for own in everywhere if misfit(own) > _MOST_MISFIT or _follows_other_currents(own)
    ]:
        yield Code.MODEL_MISMATCH.because(
            f"Unmetered load cannot account for the drop between meters {_named(unexplained, config)}. Check "
            "where they stand, their phases and their ratios, and the switches between them."
        )
    if in_step := [own for own in everywhere if _is_in_step(own)]:
        yield Code.SENSOR_FAULT.because(
            f"The current that is lost between meters {_named(in_step, config)} follows the current that "
            "passes. Check the ratios of their current transformers. If those are right, the loads move too "
            "much alike."
        )
    yield from _of_gains(fitted, config)
    yield from _of_sections(sections, config)
    if not fitted.is_settled:
        yield UNSETTLED
    for regression in (own.regression for own in fitted.weighed[-1][:1]):
        yield from of_level(float(np.abs(regression.level[0])), config.feeder.nominal_kv)


def _size(weighed: Weighed, values: Floats) -> float:
    """The weighted mean square of these volts [steps, 2 rows], per unit, as far as they are evidence."""
    return float(
        np.average(np.sum((values @ weighed.regression.evident) ** 2, axis=1), weights=weighed.weights)
    )


def _tolerated(weighed: Weighed) -> float:
    """The mean square, per unit, that sensors and a linear model may leave in the residual."""
    regression, drop = weighed.regression, weighed.regression.drop
    by_currents = drop.by_currents[:, drop.used]
    changes = regression.steps @ by_currents.T, regression.steps[:, ~regression.is_given]
    noise = np.sum(np.abs(drop.residual[:, drop.used] * regression.noise / drop.volts[:, None]) ** 2)
    slack = sum(share**2 * _size(weighed, as_real(own)) for share, own in zip(_SLACK, changes, strict=True))
    return float(noise + len(drop.rows) * _FIELD_NOISE**2 + slack)


def _most_expected(weighed: Weighed) -> float:
    """Likewise, with what the unmetered loads would add if they were spread more widely than on record."""
    drop = weighed.regression.drop
    return float(3 * np.sum(np.abs(drop.unmetered_noise / drop.volts[:, None]) ** 2) + _tolerated(weighed))


def misfit(weighed: Weighed) -> float:
    """The residual's variance, over the most that the unmetered load and the sensors should give it.

    What the next step takes back counts for little. It is the noise of single samples, as from meters that
    do not sample at the same instants, and only widens the error bars.
    """
    steps = weighed.residual @ weighed.regression.evident * np.sqrt(weighed.weights)[:, None]
    lasting = np.clip(1 + 2 * np.sum(steps[1:] * steps[:-1]) / (np.sum(steps**2) + 1e-300), _LEAST_LASTING, 1)
    return float(lasting * _size(weighed, weighed.residual) / _most_expected(weighed))


def _follows_other_currents(weighed: Weighed) -> bool:
    """Whether a free regression on all currents explains much of the residual."""
    regression = weighed.regression
    currents = as_real(regression.currents) * np.sqrt(weighed.weights / weighed.weights.sum())[:, None]
    basis, sizes, _ = np.linalg.svd(currents, full_matrices=False)
    # What merely follows the voltage would explain any residual.
    basis = basis[:, sizes**2 > EXCITED * weighed.size**2]
    evident = (
        weighed.residual @ regression.evident * np.sqrt(weighed.weights / weighed.weights.sum())[:, None]
    )
    whole, explained = np.sum(evident**2), np.sum((basis.T @ evident) ** 2)
    chance = min(2 * basis.shape[1] / len(basis), 1)
    return bool(
        explained - chance * whole > max(_MOST_EXPLAINED * (1 - chance) * whole, _most_expected(weighed))
    )


def _is_in_step(weighed: Weighed) -> bool:
    regression, (part, share) = weighed.regression, weighed.in_step
    volts = np.average(np.sum((regression.real @ part) ** 2, axis=1), weights=weighed.weights)
    per_unit = volts / (np.mean(regression.drop.volts) * regression.drop.shrinkage) ** 2
    return bool(share > _MOST_IN_STEP and per_unit > _tolerated(weighed))


def _of_gains(fitted: Fitted, config: Config) -> Iterator[Reason]:
    prior = fitted.posterior.prior
    found = fitted.posterior.values[prior.first_gain :].reshape(-1, 2, 3)
    limit = np.maximum(prior.classes.T, 0.5)[..., None] / 100
    if names := [
        config.bus_names[k] for k in np.flatnonzero(np.any(np.abs(found.real) > 4 * limit, axis=(1, 2)))
    ]:
        yield Code.CLASS_EXCEEDED.because(
            f"Meter {listing(names)} reads further from the others than its transformers' class allows. "
            "Check its ratios."
        )


def _of_sections(sections: Sequence[Section], config: Config) -> Iterator[Reason]:
    def name(section: Section) -> str:
        return line_name([section.posterior.prior.skeleton.circuit.buses[bus].name for bus in section.ends])

    def is_negative(section: Section) -> bool:
        own, least = section.impedance(), 0.05 * max(abs(section.ohms), abs(section.on_record))
        return own.r_ohm < -max(_SIGMAS * own.r_sigma, least) or own.x_ohm < -max(
            _SIGMAS * own.x_sigma, least
        )

    if below := [name(own) for own in sections if config.prior.signs and is_negative(own)]:
        yield Code.NEGATIVE_IMPEDANCE.because(
            f"R or X is negative for section {listing(below)}. Check where its meters stand, and the sign of "
            "their angles."
        )
    if not any(section.is_determined() for section in sections):
        yield Code.IMPEDANCE_UNDETERMINED.because(
            "No section has been measured. That takes a voltage at each of its ends, and a current that "
            "passes through it and varies. `streamid plan` shows where a meter would help."
        )


def last_change(fitted: Fitted) -> float | None:
    """The time from which some drop has been another multiple of its through current, if there is one."""
    times = [_change(own) for alike in fitted.weighed for own in alike]
    return max((time for time in times if time is not None), default=None)


def _change(weighed: Weighed) -> float | None:
    regression, drop, count = weighed.regression, weighed.regression.drop, len(weighed.weights)
    if not len(regression.through) or count < 4 * _LEAST_STEPS:
        return None
    # The drop that the through current makes, where no more is tapped off.
    both = np.vstack([regression.through, regression.tapped])
    by_currents = drop.by_currents[:, drop.used]
    slopes = np.linalg.lstsq(both.T, by_currents.T, rcond=1e-9)[0][: len(regression.through)]
    volts = regression.real @ real_form(regression.through.T @ slopes)
    swing = _size(weighed, as_real(regression.steps[:, ~regression.is_given])) / (
        _size(weighed, volts) + 1e-300
    )
    signal, least = volts @ weighed.whitening, max(_LEAST_CHANGE, _DRIFT[bool(drop.taps)] * swing**0.5)
    score, information = (weighed.weights * np.sum(signal * own, axis=1) for own in (weighed.white, signal))
    sums = np.cumsum([score, information + 1e-9], axis=1)
    early, late = (own[:, _LEAST_STEPS - 1 : -_LEAST_STEPS] for own in (sums, sums[:, -1:] - sums))
    apart = late[0] / late[1] - early[0] / early[1]
    sigmas = np.abs(apart) / np.sqrt(weighed.inflation * (1 / late[1] + 1 / early[1]))
    sigmas *= np.abs(apart) > least
    return float(regression.times[sigmas.argmax() + _LEAST_STEPS]) if sigmas.max() > _CHANGE_SIGMAS else None


def _named(found: Sequence[Weighed], config: Config) -> str:
    names, drops = config.bus_names, [own.regression.drop for own in found]
    pairs = (
        f"{names[drop.upper.meter]} and {listing([names[own.meter] for own in drop.sites], 2)}"
        for drop in drops
    )
    return "; ".join(list(dict.fromkeys(pairs))[:3])
