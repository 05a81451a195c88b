"""Reads a configuration, and reports all of its faults at once."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin

import msgspec
from msgspec.structs import asdict, fields, replace

from streamid.config.rules import (
    broken_rules,
    mismatched_options,
    missing_for_daemon,
    too_many_buses,
    unknown_buses,
)
from streamid.config.schema import Bus, Config, Estimator, Meter, Phases
from streamid.config.toml import read_toml
from streamid.config.values import Table
from streamid.errors import Fault, InputError, listing, suggestion

T = TypeVar("T", bound=Table)


def load_config(path: Path, *, daemon: bool = False) -> Config:
    """Read a TOML file. The daemon needs names that a recording would otherwise supply."""
    return _with_paths(parse_config(read_toml(path), str(path), daemon=daemon), path.absolute().parent)


def _with_paths(config: Config, folder: Path) -> Config:
    """Relative to the file. systemd's `StateDirectory=` sets the variable."""
    directory = config.state.directory or os.environ.get("STATE_DIRECTORY") or "state"

    def placed(table: T, *keys: str) -> T:
        return replace(table, **{key: str(folder / name) for key in keys if (name := getattr(table, key))})

    return replace(
        config,
        mqtt=placed(config.mqtt, "ca_file", "cert_file", "key_file", "password_file"),
        bridge=placed(config.bridge, "password_file"),
        records=placed(config.records, "file"),
        state=replace(config.state, directory=str(folder / directory)),
    )


def parse_config(document: Mapping[str, Any], origin: str, *, daemon: bool = False) -> Config:
    faults: list[Fault] = []
    config = _table(Config, document, "", faults) or Config()
    config = replace(config, buses=(*config.buses, *config.stated_meters), stated_meters=())
    if not config.buses:
        config = config.among(
            list(dict.fromkeys(bus for table in config.inputs for bus in table.named_buses))
        )
    if not config.feeder.stated_phases and any(bus.stated_phases for bus in config.buses):
        config = replace(config, feeder=replace(config.feeder, stated_phases=3))
    later = [*broken_rules(config), *(missing_for_daemon(config) if daemon else ())]
    if daemon and config.buses:
        later += unknown_buses(config)
    # A refused value falls back on its default, which must not be blamed in its turn.
    refused = [fault.key for fault in faults]
    if any(key.startswith("input") for key in refused):  # and the tables after a refused one move up
        later = [fault for fault in later if not fault.key.startswith("input")]
    if any(key.startswith("meter") for key in refused):
        refused.append("bus")
    faults += [fault for fault in later if not any(key.startswith(fault.key) for key in refused)]
    _refuse(faults, origin)
    return config


def with_method(config: Config, method: str | None, solver: str | None, origin: str) -> Config:
    """A method that is given here sets aside the configured solver too."""
    chosen = {"method": method, "solver": solver or (method and "newton")}
    given = msgspec.to_builtins(config.estimator) | {key: name for key, name in chosen.items() if name}
    faults: list[Fault] = []
    estimator = _table(Estimator, given, "", faults) or Estimator()
    _refuse([*faults, *mismatched_options(estimator)], origin)
    return replace(config, estimator=estimator)


def for_recording(config: Config, names: Sequence[str], phases: int, origin: str) -> Config:
    """The configuration with a table for each recorded bus; those that it lists keep their order."""
    require_phases(config.feeder.stated_phases or phases, phases, origin)
    recorded, listed = set(names), set(config.bus_names)
    absent = [repr(name) for name in config.bus_names if name not in recorded]
    if absent:
        raise InputError(
            f"{origin}: it has no data for these buses or meters of the configuration: {listing(absent)}"
        )
    unlisted = tuple(Bus(name) for name in names if name not in listed)
    config = replace(
        config, buses=config.buses + unlisted, feeder=replace(config.feeder, stated_phases=phases)
    )
    _refuse([*too_many_buses(config), *unknown_buses(config)], origin)
    return config


def with_phases(config: Config, phases: Phases) -> Config:
    """With that many, unless it states its own."""
    return replace(config, feeder=replace(config.feeder, stated_phases=config.feeder.stated_phases or phases))


def with_laterals(config: Config, found: Mapping[str, str]) -> Config:
    """Each bus that states no phases gets those that its data have been found to have."""
    buses = (
        bus
        if bus.stated_phases or len(found.get(bus.name, "abc")) == 3
        else replace(bus, stated_phases=found[bus.name])
        for bus in config.buses
    )
    return replace(config, buses=tuple(buses))


def with_voltages_alone(config: Config, names: Collection[str]) -> Config:
    """These buses' data have no current, so each is a meter of its voltage."""

    def alone(bus: Bus) -> Meter:
        return Meter(**asdict(bus), bus=bus.name)

    return replace(config, buses=tuple(alone(bus) if bus.name in names else bus for bus in config.buses))


def require_phases(configured: int, found: int, origin: str) -> None:
    if configured != found:
        raise InputError(f"{origin}: feeder.phases is {configured}, but the data have {found}")


def _refuse(faults: list[Fault], origin: str) -> None:
    if faults:
        raise InputError("\n".join(f"{origin}: {fault.key}: {fault.message}" for fault in faults))


def _table(kind: type[T], given: Any, key: str, faults: list[Fault]) -> T | None:
    """Convert key by key, since msgspec stops at a document's first fault."""
    if not isinstance(given, Mapping):
        faults.append(Fault(key, f"must be a table, with keys such as {fields(kind)[0].encode_name!r}"))
        return None
    known = {field.encode_name: field for field in fields(kind) if field.encode_name[0] != "_"}
    prefix = f"{key}." if key else ""
    values = {}
    for name, value in given.items():
        if name not in known:
            faults.append(Fault(f"{prefix}{name}", f"unknown key{suggestion(str(name), known)}"))
        elif (converted := _value(known[name].type, value, prefix + name, faults)) is not None:
            values[known[name].name] = converted
    lacking = [name for name, field in known.items() if field.required and field.name not in values]
    faults += [Fault(prefix + name, "is required") for name in lacking if name not in given]
    return None if lacking else kind(**values)


def _value(kind: Any, given: Any, key: str, faults: list[Fault]) -> Any:
    if isinstance(kind, UnionType) and (_is_table(first := get_args(kind)[0]) or _is_list_of_tables(first)):
        kind = first
    if _is_table(kind):
        return _table(kind, given, key, faults)
    if _is_list_of_tables(kind):
        if isinstance(given, Mapping):
            only = _table(get_args(kind)[0], given, key, faults)
            return None if only is None else (only,)
        if not isinstance(given, list | tuple):
            faults.append(Fault(key, f"must be a list of tables, each headed [[{key}]]"))
            return None
        tables = [_table(get_args(kind)[0], item, f"{key}[{k}]", faults) for k, item in enumerate(given, 1)]
        return tuple(table for table in tables if table is not None)
    try:
        return msgspec.convert(given, kind)
    except msgspec.ValidationError as error:
        faults.append(Fault(key, f"{given!r} is not allowed: {_expectation(kind, error)}"))
        return None


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Table)


def _is_list_of_tables(kind: Any) -> bool:
    return get_origin(kind) is tuple and _is_table(get_args(kind)[0])


def _expectation(kind: Any, error: msgspec.ValidationError) -> str:
    info = msgspec.inspect.type_info(kind)
    for option in info.types if isinstance(info, msgspec.inspect.UnionType) else [info]:
        if isinstance(option, msgspec.inspect.LiteralType):
            return "expected " + " or ".join(map(repr, option.values))
    # TOML has no null, and its users know neither str nor float.
    message = re.sub(r"`| \| null", "", str(error)).replace("Expected", "expected")
    words = {"str": "text in quotes", "float": "a number", "int": "a whole number", "bool": "true or false"}
    return re.sub(r"\b(str|float|int|bool)\b", lambda match: words[match[0]], message)
