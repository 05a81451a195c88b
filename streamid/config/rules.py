"""What a configuration must satisfy beyond the type and range of each key."""

from collections import Counter
from collections.abc import Iterator
from math import isclose

from streamid.config.input_rules import input_faults
from streamid.config.prior_rules import contradictions, cut_off, named_buses
from streamid.config.schema import Config, Estimator, Meter
from streamid.config.values import host_and_port
from streamid.errors import Fault, suggestion
from streamid.textual.text import has_controls

MOST_SAMPLES = 1_000_000
MOST_BUSES = {1: 2000, 3: 1000}
"""By phases. Time grows with the cube of the number, and memory with its square."""
MOST_WITHOUT_ANGLES = 20_000


def broken_rules(config: Config) -> Iterator[Fault]:
    yield from too_many_buses(config)
    yield from mismatched_options(config.estimator)
    yield from contradictions(config.prior)
    yield from input_faults(config)
    yield from misplaced_meters(config)
    for bus in config.buses:
        key = "meter.phases" if isinstance(bus, Meter) else "bus.phases"
        if bus.no_load and bus.name in config.feeder.sources:
            yield Fault("bus.no_load", f"{bus.name!r} is a source, whose current must be measured")
        if bus.phases not in ("a", "b", "c", "ab", "ac", "bc", "abc") or bus.stated_phases == "":
            message = f'{bus.stated_phases!r}, of {bus.name!r}, must have only a, b and c, as in "ac"'
            yield Fault(key, message)
        elif bus.stated_phases and config.feeder.phases == 1:
            yield Fault(key, f"{bus.name!r} has it, but feeder.phases is 1")
    for name, count in Counter(config.bus_names).items():
        if count > 1:
            is_meter = any(meter.name == name for meter in config.meters)
            key, what = ("meter.name", "meters or buses") if is_meter else ("bus.name", "buses")
            yield Fault(key, f"{name!r} is the name of {count} {what}")

    frames = config.window.average_seconds * config.frame_rate
    if not isclose(frames, round(frames)):
        yield Fault("window.average_seconds", f"must span a whole number of frames, not {frames:g}")
    if not 1 <= config.window.capacity <= MOST_SAMPLES:
        message = f"must hold from 1 to {MOST_SAMPLES} samples, not {config.window.capacity}"
        yield Fault("window.length_hours", message)

    if set(config.mqtt.prefix) & set("+#"):
        yield Fault("mqtt.prefix", "must not hold the wildcards + and #")
    for key, text in (("mqtt.prefix", config.mqtt.prefix), ("feeder.name", config.feeder.name or "")):
        if has_controls(text):
            yield Fault(key, "must not hold control characters, which brokers refuse in a topic")
    mqtt = config.mqtt
    if mqtt.stated_tls is False and mqtt.tls:
        yield Fault("mqtt.tls", "is false, but a certificate is named")
    if mqtt.key_file and not mqtt.cert_file:
        yield Fault("mqtt.key_file", "needs mqtt.cert_file")
    for key, account in (("mqtt", mqtt), ("bridge", config.bridge)):
        if account.password_file and not account.username:
            yield Fault(f"{key}.password_file", f"needs {key}.username")
    try:
        config.mqtt.host.encode("idna")
    except UnicodeError:
        yield Fault("mqtt.host", f"{config.mqtt.host!r} is neither a host name nor an address")
    for key, listen in (("http.listen", config.http.listen), ("bridge.listen", config.bridge.listen)):
        try:
            if listen is not None:
                host_and_port(listen)
        except ValueError:
            yield Fault(key, f'{listen!r} is not a host and port, as in "127.0.0.1:9464"')


def misplaced_meters(config: Config) -> Iterator[Fault]:
    for meter in (meter for meter in config.meters if meter.toward == meter.bus):
        yield Fault("meter.toward", f"{meter.name!r} points at its own bus; give the next one along its line")


def mismatched_options(estimator: Estimator) -> Iterator[Fault]:
    method = estimator.method
    if estimator.solver != "newton" and method not in ("map", "lasso"):
        message = (
            f"{estimator.solver!r} is for the Laplace priors of 'map' and 'lasso', and {method!r} has none"
        )
        yield Fault("estimator.solver", message)
    if estimator.covariance == "exact" and estimator.is_least_squares:
        yield Fault(
            "estimator.covariance", f"'exact' is for 'map' and 'mle'; {method!r} weighs all samples alike"
        )
    elif estimator.covariance == "exact" and estimator.centres:
        yield Fault("estimator.covariance", "'exact' cannot go with centring, which mixes the samples' noise")


def missing_for_daemon(config: Config) -> Iterator[Fault]:
    if config.feeder.name is None:
        yield Fault("feeder.name", "is required")
    if len(config.sites) < 2 and not config.records.file:
        message = "at least two [[bus]] tables are required, or [[meter]] tables at two buses"
        yield Fault("bus", f"{message}. Smart meters need none if records.file has their loads")


def unknown_buses(config: Config) -> Iterator[Fault]:
    named = [*(("feeder.source", name) for name in config.feeder.sources), *named_buses(config.prior)]
    for key, name in dict.fromkeys(named):
        is_on_record = config.records.file and (config.meters or len(config.pmus.sites) < 2)
        if name not in config.sites and not is_on_record:
            yield Fault(key, f"{name!r} is not a bus{suggestion(name, config.sites)}")
    if not (config.meters or (config.records.file and config.records.as_prior)):
        yield from cut_off(config.prior, config.bus_names)


def too_many_buses(config: Config) -> Iterator[Fault]:
    phases, others = config.feeder.phases, sum(not bus.is_pmu for bus in config.buses)
    if (count := len(config.buses) - others) > MOST_BUSES[phases]:
        message = (
            f"there are {count} buses, and the limit is {MOST_BUSES[phases]}"
            f"{' with three phases' if phases == 3 else ''}; run one streamid for each feeder"
        )
        yield Fault("bus", message)
    if others > MOST_WITHOUT_ANGLES:
        message = f"there are {others} meters without angles, and the limit is {MOST_WITHOUT_ANGLES}"
        yield Fault("bus", f"{message}; give one feeder at a time")
