"""Where few meters contradict the records, at the finest grain that they can."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from streamid.circuit.elements import as_on_record
from streamid.errors import line_name
from streamid.estimate import Difference, Ohms
from streamid.estimation.few_meters.fit import Posterior
from streamid.estimation.few_meters.sections import Section, of_chain
from streamid.estimation.priors.facts import ohms_text

_SIGMAS = 5
_SHARP = 0.1
"""A sigma, over its impedance, under which a chain is known apart from its neighbours."""


class Finding(NamedTuple):
    difference: Difference
    chains: Sequence[int]


def of_impedances(
    posterior: Posterior, sections: Sequence[Section], least: float, confirmed: bool
) -> list[Finding]:
    """Worst first. A section between meters is named only for what its chains do not account for."""

    def differs(own: Section) -> bool:
        is_large = abs(own.on_record - own.ohms) > least * abs(own.ohms)
        return is_large and own.is_determined() and own.distance_from(own.on_record) > _SIGMAS

    chains = (of_chain(posterior, k) for k in dict.fromkeys(k for own in sections for k in own.chains))
    wrong = [own for own in chains if differs(own) and own.sigma() < _SHARP * abs(own.ohms)]
    findings = [Finding(_of_impedance(own, confirmed), own.chains) for own in wrong]
    for section in sections:
        rest = [k for k in section.chains if not any(k in own.chains for own in wrong)]
        if rest and differs(replace(section, chains=rest)) and differs(section):
            findings.append(Finding(_of_impedance(section, confirmed), rest))
    return sorted(findings, key=lambda own: -(own.difference.off_by or 0))


def _of_impedance(section: Section, confirmed: bool) -> Difference:
    skeleton, recorded = section.posterior.prior.skeleton, section.on_record
    ends = [skeleton.circuit.buses[bus].name for bus in section.ends]
    members = [skeleton.whole.branches[m] for k in section.chains for m in skeleton.chains[k].members]
    recorded = as_on_record(recorded)
    off_by, is_sum = abs(recorded / section.ohms - 1), len(members) > 1
    message = (
        f"{'Section' if is_sum else members[0].kind.capitalize()} {line_name(ends)} has "
        f"{ohms_text(recorded)} on record, but the data give {ohms_text(section.ohms)}: the record is off by "
        f"{100 * off_by:.3g} %."
    )
    return Difference(
        kind="impedance_differs",
        from_bus=ends[0],
        to_bus=ends[1],
        confirmed=confirmed,
        recorded=Ohms(r_ohm=recorded.real, x_ohm=recorded.imag),
        measured=section.impedance(),
        off_by=off_by,
        message=message
        + f" The meters cannot tell which of its {len(members)} elements is at fault." * is_sum,
    )


def of_switches(posterior: Posterior, switched: frozenset[int], sure: frozenset[int]) -> Iterator[Finding]:
    """Those in `sure` are known to have moved, and the others are the likeliest of several."""
    skeleton = posterior.prior.skeleton
    for k in sorted(switched):
        line = skeleton.whole.branches[k]
        first, second = (skeleton.whole.buses[bus].name for bus in line.ends)
        was, now = ("closed", "open") if line.closed else ("open", "closed")
        difference = Difference(
            kind="line_not_in_service" if line.closed else "line_missing",
            from_bus=first,
            to_bus=second,
            confirmed=k in sure,
            recorded=Ohms(r_ohm=(ohms := as_on_record(line.ohms)).real, x_ohm=ohms.imag),
            message=f"{line.kind.capitalize()} {line_name((first, second))} is {was} on record, but "
            f"the data show it {now}.",
        )
        yield Finding(difference, [skeleton.chain_of[k]])
