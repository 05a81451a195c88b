"""Brings an estimate up to date from the samples that have joined the window or have left it, and no others.

The last full estimate keeps its circuit, its noise, its covariance and the findings of its checks. The
changed samples give a slope (see `fit/increments.py`), and the covariance turns that slope into one step of
the parameters. A full estimate is made again once a few per cent of the samples have changed, when tracking
has found anything new, or when the step is longer than chance allows.
"""

from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from msgspec import structs

from streamid.arrays import Device, Floats
from streamid.averaging.samples import Samples
from streamid.config.schema import Config
from streamid.estimate import Estimate
from streamid.estimation.check.checks import Checked
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.fit.increments import has_plain_slow_rows, increment
from streamid.estimation.prepare.history import Epoch, History, Source
from streamid.estimation.prepare.preparing import prepare
from streamid.estimation.report.document import report
from streamid.estimation.report.seen import Informed
from streamid.estimation.state.estimator import StateModel
from streamid.window.rolling import Window

_MAX_CHANGED_SHARE, _MAX_SHARE_BY_FAST_ROWS = 0.025, 0.01
"""The share of an epoch's samples that may join it, or leave it, between two full fits.

The second limit holds where an update can use only the fast rows, and so makes only a part of the step.
"""
_MIN_SAMPLES = 1000
"""With fewer samples, the noise and the verdict still change quickly, and a full fit is cheap."""
_MAX_CHEAP_CHANNELS = 160
"""A balanced feeder with no more channels than this is searched and fitted in a fraction of a second."""
_MAX_MISFIT, _MAX_MISFIT_WITH_LOADS = 3.0, 30.0
"""The misfit of new samples that calls for a full fit. Unmetered loads are restless at some hours."""
_MAX_STEP_RATIO, _CHANCE_SQUARES = 4.0, 10.0
"""An update is refused if its squared step, in standard deviations, exceeds the first number times its
expected value, plus the second number."""
_NEIGHBOURS = 4
"""The samples beside a run from which its gaps are filled."""
_UNFINISHED = Code.BUDGET_SPENT, Code.NOT_CONVERGED, Code.TOO_FEW_SAMPLES


class _EpochThen(NamedTuple):
    """An epoch as it was at the full fit."""

    starts: Floats
    """[samples] In Unix seconds."""
    earliest: Samples | None
    """The samples that may leave the window before the next full fit, and a few more."""


class Updated(NamedTuple):
    estimate: Estimate
    positive: Informed
    state_model: StateModel | None


class LastFit:
    """A full estimate that later estimates can be updates of."""

    def __init__(self, checked: Checked, estimate: Estimate, state_model: StateModel | None) -> None:
        self._state_model = state_model
        self._checked: Checked | None = checked
        self._estimate, model = estimate, checked.evidence.model
        self._epochs = [_remembered(_source(epoch)) for epoch in checked.evidence.history.epochs]
        shrinkage = np.einsum("pk,pk->p", model.root, model.root) / model.prior_sigma**2
        self._determined = float(np.sum(1 - shrinkage.clip(0, 1)))
        """How many parameters the data determine, rather than their priors."""

    @classmethod
    def of(cls, checked: Checked, estimate: Estimate, state_model: StateModel | None) -> "LastFit | None":
        """Keep this fit for later updates, unless it is unfinished or so small that a full fit is cheap."""
        fit, history = checked.evidence.fit, checked.evidence.history
        is_unfinished = estimate.verdict == "poor_fit" or any(r.code in _UNFINISHED for r in estimate.reasons)
        is_cheap = fit.is_exact and len(fit.proposal.metering) <= _MAX_CHEAP_CHANNELS
        is_worth_it = len(fit.anchor.table) >= _MIN_SAMPLES and not (
            is_cheap or fit.config.estimator.is_dense
        )
        has_all_epochs = len(fit.epochs) == len(history.epochs)
        return (
            cls(checked, estimate, state_model)
            if is_worth_it and has_all_epochs and not is_unfinished
            else None
        )

    def updated(self, samples: History | Window, config: Config, device: Device) -> Updated | None:
        """Return the estimate from these samples, or None if that needs a full fit.

        After a None, this fit lets go of its memory, and can give no more updates.
        """
        checked, self._checked = self._checked, None
        if not checked or config != checked.evidence.config or device != checked.evidence.fit.anchor.device:
            return None
        # A clock that has gone wrong since makes the new samples fit badly.
        evidence, history = checked.evidence, prepare(samples, config, checked.evidence.history.adjustments)
        if not (_is_alike(history, evidence.history) and (change := self._change(checked, history))):
            return None
        slope, share, taps = change
        slope = slope / evidence.fit.dispersion / evidence.widening**2
        if (
            np.sum((slope @ evidence.model.root) ** 2)
            > _MAX_STEP_RATIO * share * self._determined + _CHANCE_SQUARES
        ):
            return None

        def moved(model: FittedCircuit) -> FittedCircuit:
            return model.moved_by(model.root @ (slope @ model.root), model.taps if taps is None else taps)

        model = moved(evidence.model)
        unaided = model if evidence.unaided is evidence.model else moved(evidence.unaided)
        now = checked._replace(evidence=replace(evidence, model=model, unaided=unaided, history=history))
        estimate, positive = report(now, self._estimate.solve.proposers, None, self._estimate)
        fitted_until = datetime.fromtimestamp(max(epoch.end for epoch in evidence.fit.epochs), UTC)
        solve = structs.replace(estimate.solve, steps=1, last_full_fit=fitted_until)
        self._checked = checked
        state_model = StateModel.of(now.evidence, self._state_model)
        return Updated(structs.replace(estimate, solve=solve), positive, state_model)

    def _change(self, checked: Checked, history: History) -> tuple[Floats, float, Floats | None] | None:
        """Return the slope, the share of the samples that have changed, and the last taps if they are new.

        Return None if the samples have changed too much or in the middle, or if the new samples fit badly.
        """
        fit = checked.evidence.fit
        slope, changed, taps = np.zeros(len(fit.point)), 0, None
        for number, (then, epoch) in enumerate(zip(self._epochs, history.epochs, strict=True)):
            starts, fitted = _source(epoch).starts(), fit.epochs[number]
            gone = int(np.count_nonzero(~np.isin(then.starts, starts)))
            kept = len(then.starts) - gone
            new = len(starts) - kept
            share = _MAX_CHANGED_SHARE if has_plain_slow_rows(fitted) else _MAX_SHARE_BY_FAST_ROWS
            if max(gone, new) > share * kept or not np.array_equal(starts[:kept], then.starts[gone:]):
                return None
            if gone and then.earliest:
                slope -= increment(fit, number, then.earliest[: gone + _NEIGHBOURS], slice(gone)).slope
            if new and (latest := _source(epoch).samples(new + _NEIGHBOURS)):
                added = increment(fit, number, latest, slice(-new, None))
                if not added.misfit < (_MAX_MISFIT_WITH_LOADS if fitted.has_loads else _MAX_MISFIT) * max(
                    fit.misfit, 1
                ):
                    return None
                slope, taps = slope + added.slope, fitted.last_taps(added.taps)
            changed += gone + new
        return (slope, changed / len(fit.anchor.table), taps) if np.isfinite(slope).all() else None


def _source(epoch: Epoch) -> Source:
    return epoch.with_gaps or epoch.source


def _remembered(source: Source) -> _EpochThen:
    starts = source.starts()
    return _EpochThen(starts, source.earliest(int(_MAX_CHANGED_SHARE * len(starts)) + _NEIGHBOURS))


def _is_alike(first: History, second: History) -> bool:
    """Return whether two histories differ in nothing but their samples and their events."""

    def facts(history: History) -> object:
        epochs = [
            (
                e.switches,
                e.switched,
                e.checked,
                e.with_gaps is None,
                None if e.blind is None else e.blind.tobytes(),
            )
            for e in history.epochs
        ]
        adjustments = history.adjustments and [
            array.tobytes() for array in vars(history.adjustments).values()
        ]
        states = (
            history.present,
            history.switched,
            history.surely_switched,
            history.known,
            history.has_devices,
        )
        return epochs, adjustments, states, history.findings, history.notes

    return facts(first) == facts(second)
