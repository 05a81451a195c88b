"""Checks that there are enough samples, from every meter."""

from collections.abc import Iterator

from streamid.errors import listing
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code


def findings(evidence: Evidence) -> Iterator[Reason]:
    fit, proposal = evidence.fit, evidence.proposal
    if fit.is_sketch:
        held = f"The window holds {len(fit.anchor.table)} of the {proposal.provenance.samples_needed} samples"
        needs = f"that {len(proposal.metered_buses)} buses need at least"
        yield Code.TOO_FEW_SAMPLES.because(f"{held} {needs}. Wait for more data.")
    used = {meter.pmu for meter in proposal.metering.meters}
    if absent := [name for k, name in enumerate(evidence.config.bus_names) if k not in used]:
        yield Code.BUS_MISSING.because(
            f"Meter {listing(absent)} gave too few usable samples, and is left out. Check that PMU."
        )
