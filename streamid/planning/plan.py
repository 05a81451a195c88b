"""The plan: what `streamid plan` prints."""

from itertools import islice

import numpy as np
from msgspec import Struct, field, structs
from numpy.linalg import LinAlgError

from streamid import estimate
from streamid.circuit.elements import as_on_record
from streamid.config.schema import Config, Meter
from streamid.errors import InputError
from streamid.estimation.fit.sections import FittedSection, sections_left_out
from streamid.estimation.zones import MAX_METERS_IN_ONE_FIT, meters_by_zone, needs_zones
from streamid.metering.siting import on_record
from streamid.planning.forecast import Forecast
from streamid.planning.placing import proposals

_DAY, _WEEK = 24, 168


class Planned(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A section between two meters."""

    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    phases: str
    elements: int
    r_ohm: float
    x_ohm: float
    """On record."""
    error_after_a_day: float | None = None
    error_after_a_week: float | None = None
    """The expected root mean square, over its impedance. None where it will not be measured."""


class Layout(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What some meters will measure."""

    sections: tuple[Planned, ...]
    covered: float
    """The share of the lines' impedance that lies in the sections which they measure."""
    added: estimate.Meter | None = None
    """To those of the layout before."""
    phases: str | None = None
    """Of that meter, where they are not all three."""
    notes: tuple[estimate.Note, ...] = ()
    """They name the meters that no section leads to."""


class Plan(Struct, frozen=True, kw_only=True):
    now: Layout
    proposed: tuple[Layout, ...]


def plan(config: Config, more: int) -> Plan:
    """The configuration has its records. Raises InputError if there is nothing to plan."""
    assert config.records.baseline
    if not config.records.baseline.circuit.branches:
        raise InputError(f"{config.records.file}: it has no lines")
    if not (config.buses or more):
        raise InputError("give the meters in a configuration, with --config, or --smart-meters, or --add")
    if more and needs_zones(config):
        raise InputError(
            f"--add: more meters are proposed only beside {MAX_METERS_IN_ONE_FIT} smart meters or fewer"
        )
    proposed = (_layout(own, own.meters[-1]) for own in islice(proposals(config, _DAY), more))
    try:
        return Plan(
            now=_layout(config) if config.buses else Layout(sections=(), covered=0), proposed=tuple(proposed)
        )
    except (LinAlgError, MemoryError):
        raise InputError(
            f"{config.records.file}: no forecast can be made for this circuit. Its meters lie among dozens "
            "of loops, as in a secondary network, and that is too much for it"
        ) from None


def _layout(config: Config, added: Meter | None = None) -> Layout:
    sections, members, notes = list[Planned](), set[int](), list[estimate.Note]()
    for zone in _zones(config):
        day, week = Forecast(zone, _DAY), Forecast(zone, _WEEK)
        skeleton = day.circuit.skeleton
        measured = {
            day.circuit.chains[k] for own in week.sections if own.is_determined() for k in own.path.parts
        }
        members |= {member for k in measured for member in skeleton.chains[k].members}
        sections += map(_planned, day.sections, week.sections)
        notes += sections_left_out(day.model.proposal, day.model.proposal.site_names(zone))
    ohms = {
        k: abs(line.ohms)
        for k, line in skeleton.whole.branches.items()
        if line.kind == "line" and line.closed
    }
    return Layout(
        sections=tuple(sections),
        covered=sum(own for k, own in ohms.items() if k in members) / (sum(ohms.values()) or 1),
        added=estimate.Meter(name=added.name, bus=added.bus, toward=added.toward) if added else None,
        phases=added.stated_phases if added else None,
        notes=tuple(notes),
    )


def _zones(config: Config) -> list[Config]:
    """Return the configuration of each zone that an estimate would fit by itself."""
    if not needs_zones(config):
        return [config]
    zones = meters_by_zone(on_record(config), np.ones(len(config.buses), dtype=np.bool_))
    return [structs.replace(config, buses=tuple(config.buses[k] for k in meters)) for meters in zones]


def _planned(day: FittedSection, week: FittedSection) -> Planned:
    parts, ohms = day.fitted.proposal.parts, as_on_record(day.on_record)
    errors = [own.sigma() / abs(ohms) if own.is_determined() and ohms else None for own in (day, week)]
    return Planned(
        from_bus=day.names[0],
        to_bus=day.names[1],
        phases=day.path.phases,
        elements=sum(len(section.members) for k in day.path.parts if (section := parts[k].section)),
        r_ohm=ohms.real,
        x_ohm=ohms.imag,
        error_after_a_day=errors[0],
        error_after_a_week=errors[1],
    )
