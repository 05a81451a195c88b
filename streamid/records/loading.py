"""Reads the utility's model, and finds the configured buses in it."""

import cmath
import logging
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from msgspec.structs import replace

from streamid.config.baseline import Baseline, Branch, seen_from
from streamid.config.schema import Config
from streamid.errors import InputError, listing, suggestion
from streamid.records import matpower, pandapower_net
from streamid.records.case import Case, CaseBus
from streamid.text import Lookup

log = logging.getLogger(__name__)

_READERS = {".json": pandapower_net.read_case, ".m": matpower.read_case, ".mat": matpower.read_case}
_JUMPER_OHMS = 1e-6
"""In place of zero, which some records have for a switch."""


def with_records(config: Config, path: Path | None = None) -> Config:
    """With the baseline from this file, or else from the configured one, if there is one."""
    if not (path := path or (Path(config.records.file) if config.records.file else None)):
        return config
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: expected a pandapower network (.json) or a MATPOWER case (.m, .mat)")
    wanted = {bus.name: str(bus.name if bus.on_record is None else bus.on_record) for bus in config.buses}
    case = _READERS[path.suffix.lower()](path, wanted.values())
    found = _matched(case, wanted, path)
    base_ohms = _base_kv(found, config, path) ** 2 / case.base_mva if case.base_mva > 0 else 0
    if not base_ohms or not all(cmath.isfinite(branch.ohms * base_ohms) for branch in case.branches):
        raise InputError(f"{path}: the base power must be above zero, and each R and X a finite number")
    branches = (
        Branch(a, b, per_unit * base_ohms or _JUMPER_OHMS, in_service)
        for a, b, per_unit, in_service in case.branches
        if a != b
    )
    baseline = Baseline(tuple(branches), case.slack, {name: bus.node for name, bus in found.items()})
    try:
        seen_from(baseline, config.bus_names)
    except RuntimeError:
        raise InputError(f"{path}: impedances between buses without a PMU cancel each other") from None
    return replace(config, records=replace(config.records, file=str(path), baseline=baseline))


def _matched(case: Case, wanted: Mapping[str, str], path: Path) -> dict[str, CaseBus]:
    """All by name or all by number, whichever finds more, since a mixture could join the wrong buses."""
    counts = Counter(bus.name for bus in case.buses)
    by_name = {bus.name: bus for bus in case.buses if bus.name and counts[bus.name] == 1}
    schemes = [(Lookup(known), known) for known in (by_name, {bus.number: bus for bus in case.buses})]
    found = max(
        (
            {name: known[key] for name, own in wanted.items() if (key := lookup.find(own)) is not None}
            for lookup, known in schemes
        ),
        key=len,
    )
    for node, count in Counter(bus.node for bus in found.values()).items():
        if count > 1:
            first, *others = (name for name, bus in found.items() if bus.node == node)
            log.warning("%s: it has bus %r and %s as one node", path, first, listing(list(map(repr, others))))
            found = {name: bus for name, bus in found.items() if name not in others}
    if lacking := [own for name, own in wanted.items() if name not in found]:
        hint = suggestion(lacking[0], by_name, 0.7) or "; on_record in a [[bus]] gives its name there"
        message = f"{path}: it has no bus {listing(list(map(repr, lacking)))}{hint}"
        if len(found) < max(len(lacking), 2):
            raise InputError(message)
        log.warning("%s", message)
    return found


def _base_kv(found: Mapping[str, CaseBus], config: Config, path: Path) -> float:
    (kv, _), *others = Counter(bus.kv for bus in found.values()).most_common()
    if others:
        odd = listing([repr(name) for name, bus in found.items() if bus.kv != kv])
        log.warning("%s: bus %s is not at %g kV, to which all impedances are referred", path, odd, kv)
    if kv > 0:
        return kv
    if not config.feeder.nominal_kv:
        raise InputError(f"{path}: its buses have no base voltage; set feeder.nominal_kv")
    return config.feeder.nominal_kv
