"""Checks that there are enough samples, from every meter."""

from collections.abc import Iterator

from streamid.errors import listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code


def findings(evidence: Evidence) -> Iterator[Reason | Note]:
    fit, proposal = evidence.fit, evidence.proposal
    if fit.is_sketch:
        held = f"The window holds {len(fit.anchor.table)} of the {proposal.provenance.samples_needed} samples"
        needs = f"that {len(proposal.metered_buses)} buses need at least"
        yield Code.TOO_FEW_SAMPLES.because(f"{held} {needs}. Wait for more data.")
    used = {meter.pmu for meter in proposal.metering.meters}
    absent = [bus for k, bus in enumerate(evidence.config.buses) if k not in used]
    if pmus := [bus.name for bus in absent if not bus.quantities]:
        yield Code.BUS_MISSING.because(
            f"Meter {listing(pmus)} gave too few usable samples, and is left out. Check that PMU."
        )
    # Among many such meters some are always out, and the fit allows for their loads as it does for any other.
    if others := [bus.name for bus in absent if bus.quantities]:
        causes = "it has too few usable readings, or a single voltage from line to line"
        message = f"Meter {listing(others)} is left out: {causes}."
        yield Note(code="meter_unused", subject="meters", message=message)
