"""Checks that each instrument transformer errs by no more than its class allows."""

from collections.abc import Iterator

import numpy as np

from streamid.config.sensors import Channels
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence, worst_meters
from streamid.estimation.check.verdict import Code
from streamid.metering.transformers import IDEAL_CLASS, LOOSE_CLASS, SIGMA_OF_CLASS, USUAL_CLASS

_MAX_SIGMAS = 6
_BEST_CLASS = 0.02
"""An error within this class is no fault, however much better the other transformers are."""
_SIGMA_PER_MEDIAN = 1.5
"""The ratio of the errors' standard deviation to their median absolute value."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    fit, metering = evidence.fit, evidence.proposal.metering
    classes, erring = fit.classes, fit.parameters.channels_with_gain
    stated = Channels.of(evidence.config).transformer_class[metering.kind, metering.pmu]
    if (found := classes[(stated == 0) & (metering.classes != LOOSE_CLASS)].max(initial=0)) > IDEAL_CLASS:
        message = f"The transformers are of class {found:.2g} or so, and not ideal as stated."
        yield Code.CLASS_EXCEEDED.because(f"{message} Correct transformer_class, or leave it out.")
    errors = (
        np.abs(evidence.model.point[fit.parameters.of_gains]).reshape(-1, 2)
        / SIGMA_OF_CLASS[metering.kind[erring]]
    )
    for kind, name in enumerate(("voltage", "current")):
        if not (is_own := (metering.kind[erring] == kind) & ~metering.is_guessed[erring]).any():
            continue
        # One gross error would raise a class that is learned, and so hide itself.
        usual = max(_SIGMA_PER_MEDIAN * float(np.median(errors[is_own])), USUAL_CLASS)
        allowed = np.where(np.isnan(metering.classes), np.minimum(classes, usual), classes)[erring]
        sigmas = errors.max(axis=1) / np.maximum(allowed, _BEST_CLASS)
        if (is_wrong := is_own & (sigmas > _MAX_SIGMAS)).any():
            worst = worst_meters(fit, erring[is_wrong], sigmas[is_wrong])
            if evidence.proposal.junctions_are_guessed:
                yield Code.TOPOLOGY_UNCERTAIN.because(
                    f"The tree of meters that was found does not fit the {name} at {worst}. Give records, or "
                    "check that transformer's ratio."
                )
                continue
            yield Code.CLASS_EXCEEDED.because(
                f"The {name} transformer errs far beyond its class at bus {worst}. "
                "Check its ratio, and transformer_class."
            )
