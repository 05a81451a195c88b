"""The command `streamid-sim`."""

import heapq
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streamid.config.loading import for_recording, load_config, require_phases
from streamid.config.schema import Config
from streamid.config.values import host_and_port
from streamid.errors import InputError
from streamid.ingest.frames import LAST_TIME, Rows
from streamid.ingest.meters.readings import MeterReadings
from streamid.ingest.recording import Recording
from streamid.terminal import application, launch, output, progress_bar
from streamid.textual.times import iso_8601, unix_seconds
from streamid_sim import demo, files, options
from streamid_sim.changes import with_sources, with_three_phases, with_ties
from streamid_sim.circuits.layouts import as_configured, with_meters
from streamid_sim.circuits.misrecording import add_wrong_phases, write_records
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.circuits.smart_meters import WILLOW, SmartMeterSimulation
from streamid_sim.faults import BadData
from streamid_sim.feeder import Feeder
from streamid_sim.messages import Format
from streamid_sim.pmu_server import PmuServer
from streamid_sim.replay import replay, replay_readings
from streamid_sim.simulation import START, Simulation
from streamid_sim.synchrophasor import Concentrator

app = application("A simulated feeder with µPMUs, to feed streamid.")

_NETWORK = (
    "The name of a pandapower network, the path of a pandapower .json or a MATPOWER .m or .mat, or a "
    "number of buses to generate."
)
_OR_CIRCUIT = f"{_NETWORK} Or an OpenDSS circuit: a .dss file, or our own {RIDGEWAY.stem!r}."
_MOST_BUSES = 2000
_MOST_STATIONS = 150

Hours = Annotated[float, Option(min=1 / 60, max=1e6, help="How long to simulate.")]
Seed = Annotated[int, Option(min=0, help="Seeds the loads, the noise and a generated feeder.")]
Noise = Annotated[float, Option(min=1e-9, max=0.1, help="A frame's noise, per unit and in radians.")]
Unloaded = Annotated[
    float, Option(min=0, max=1, help="Share of a generated feeder's inner buses without load.")
]
Cables = Annotated[float, Option(min=0, max=1, help="Share of a generated feeder's lines that are cables.")]
Loops = Annotated[int, Option(min=0, help="How many ties to close, between random buses.")]
Sources = Annotated[
    int, Option(min=1, help="Feed the farthest buses too, until there are this many sources.")
]
Untransposed = Annotated[bool, Option("--untransposed", help="With three phases, lay the wires in a row.")]
Steady = Annotated[float, Option(min=0, max=1, help="The share of the unmetered load that is constant.")]


@app.command()
def simulate(
    network: Annotated[str, Argument(help=_OR_CIRCUIT)],
    out: Annotated[Path, Option("--output", "-o", help="The recording: .csv or .csv.gz.")],
    hours: Hours = 168,
    seed: Seed = 0,
    noise: Noise = 1e-4,
    unloaded: Unloaded = 0,
    cables: Cables = 0,
    loops: Loops = 0,
    sources: Sources = 1,
    phases: Annotated[int, Option(help="1, or 3 with unbalanced loads.")] = 1,
    untransposed: Untransposed = False,
    hidden: Annotated[list[str] | None, Option(help="A bus that has no PMU. Repeat it for more.")] = None,
    steady: Steady = 0,
    start: Annotated[str, Option(help="When the data begin: ISO 8601 or Unix seconds.")] = iso_8601(START),
    frames: Annotated[
        bool, Option("--frames", help="Write every frame, and not each minute's mean.")
    ] = False,
    frames_per_second: Annotated[int, Option(min=1, max=1000, help="The PMUs' rate.")] = 50,
    force: Annotated[bool, Option("--force", help="Overwrite files that are there already.")] = False,
    transformer_class: options.TransformerClass = 0,
    load_dependent: options.LoadDependent = False,
    spread: options.Spread = (1, 1),
    correlation: options.Correlation = 0,
    field_noise: options.FieldNoise = False,
    clocks: options.Clocks = (0, 0),
    temperature: options.Temperature = 0,
    switches: options.Switches = None,
    faults: options.Faults = None,
    spikes: options.Spikes = 0,
    sags: options.Sags = 0,
    missing: options.Missing = 0,
    loss: options.Loss = 0,
    metered_capacitors: options.MeteredCapacitors = False,
    poor_clocks: options.PoorClocks = 1,
    gaps: options.Gaps = 0,
    meters: options.Meters = None,
    line_meters: options.LineMeters = 0,
    metered: options.Metered = 0,
    layout: options.Layout = None,
    wrong_lengths: options.WrongLengths = 0,
    wrong_lines: options.WrongLines = None,
) -> None:
    """Write a recording, and beside it the true model (.truth.json) and a configuration (.toml).

    If errors are planted in the records, those are written beside it too (.records.dss).
    """
    _require_csv(out)
    truth, config = files.beside(out, ".truth.json"), files.beside(out, ".toml")
    factors = dict(map(options.parse_wrong_line, wrong_lines or ()))
    records = files.beside(out, ".records.dss") if wrong_lengths or factors else None
    written = [path for path in (out, truth, config, records) if path]
    if layout and layout.resolve() == config.resolve():
        raise InputError(f"{layout}: it would be overwritten; give the recording another name")
    _require_new(() if force else written)
    timing = frames_per_second, _minute(start)
    if loss and not frames:
        raise InputError("--loss is for single frames; give --frames")
    if not 0 < spread[0] <= spread[1] < 1e3:
        raise InputError(f"--spread: expected two factors above zero, the smaller first, but found {spread}")
    common = round(hours * 60), seed, noise, *timing, tuple(hidden or ())
    noises = {"spread": spread, "correlation": correlation, "field_noise": field_noise}
    instruments = options.instruments(
        transformer_class, clocks, poor_clocks, load_dependent=load_dependent, **noises
    )
    switchings = tuple(map(options.parse_switching, switches or ()))
    bad_data = BadData(spikes, sags, missing, loss, tuple(map(options.parse_fault, faults or ())), gaps)
    places = [
        *(as_configured(load_config(layout)) if layout else ()),
        *map(options.parse_meter, meters or ()),
    ]
    simulation: Simulation | CircuitSimulation
    if circuit := _circuit(network, unloaded, cables, loops, sources - 1, untransposed, steady):
        simulation = CircuitSimulation(
            circuit,
            *common,
            instruments,
            switchings,
            metered_capacitors=metered_capacitors,
            temperature=temperature,
        )
        simulation = replace(with_meters(simulation, places, line_meters, metered), bad_data=bad_data)
        buses, letters, phases = simulation.buses, simulation.phases, 3
    elif places or line_meters or metered or records:
        raise InputError(
            f"{network}: meters are placed, and records are written, only for an OpenDSS circuit"
        )
    else:
        feeder = _changed(
            _feeder(network, seed, unloaded, cables), seed, loops, sources, phases, untransposed
        )
        simulation = Simulation(feeder, *common, steady, instruments, switchings, temperature, bad_data)
        buses, letters = simulation.truth.buses, ()
    pieces = _with_progress(simulation.frames() if frames else simulation.means(), simulation)
    try:
        if circuit and records:
            write_records(circuit, records, wrong_lengths, seed, factors)
        files.write_recording(out, buses, pieces, averaged=not frames, phases=phases, letters=letters)
        if isinstance(simulation, CircuitSimulation):
            files.write_circuit(truth, simulation)
        else:
            files.write_truth(truth, simulation.truth, simulation.gains)
        files.write_config(
            config, simulation.settings() | ({"records": {"file": records.name}} if records else {})
        )
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot be written: {error.strerror}") from None
    print(f"Wrote {', '.join(map(str, written[:-1]))} and {written[-1]}", file=sys.stderr)


@app.command("smart-meters")
def smart_meters(
    circuit: Annotated[str, Argument(help=f"An OpenDSS circuit: a .dss file, or our own {WILLOW.stem!r}.")],
    out: Annotated[Path, Option("--output", "-o", help="The readings: .csv or .csv.gz.")],
    days: Annotated[int, Option(min=1, max=400, help="How long to simulate.")] = 14,
    interval: Annotated[int, Option(min=1, max=60, help="The minutes that each reading is a mean of.")] = 15,
    seed: Annotated[int, Option(min=0, help="Seeds the loads, the meters and the wrong records.")] = 0,
    noise: Annotated[float, Option(min=0, max=0.1, help="The noise of each voltage, per unit.")] = 1e-3,
    meter_class: Annotated[float, Option("--class", min=0, max=5, help="The meters' accuracy class.")] = 1,
    volt_step: Annotated[float, Option(min=0, help="The voltages are rounded to this many volts.")] = 0.1,
    gaps: Annotated[float, Option(min=0, max=1, help="The share of the readings that are missing.")] = 0.01,
    metered: Annotated[float, Option(min=0, max=1, help="The share of the loads that have a meter.")] = 1,
    wrong_phases: Annotated[
        float,
        Option(min=0, max=1, help="The share of the connections that the records have on another phase."),
    ] = 0,
    wrong_lengths: options.WrongLengths = 0,
    wrong_lines: options.WrongLines = None,
    start: Annotated[str, Option(help="When the data begin: ISO 8601 or Unix seconds.")] = iso_8601(START),
    force: Annotated[bool, Option("--force", help="Overwrite files that are there already.")] = False,
) -> None:
    """Write the readings of a smart meter at each load, and beside them the records (.records.dss)."""
    _require_csv(out)
    records, factors = (
        files.beside(out, ".records.dss"),
        dict(map(options.parse_wrong_line, wrong_lines or ())),
    )
    _require_new(() if force else (out, records))
    master, first = WILLOW if circuit == WILLOW.stem else Path(circuit), _minute(start)
    meters = interval, noise, meter_class, volt_step, gaps, metered
    simulation = SmartMeterSimulation(master, days * 1440, seed, *meters, first - first % (60 * interval))
    try:
        write_records(master, records, wrong_lengths, seed, factors)
        true = add_wrong_phases(records, simulation.names, wrong_phases, seed)
        files.write_readings(out, simulation.times, simulation.columns())
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot be written: {error.strerror}") from None
    print(f"Wrote {out} and {records}", file=sys.stderr)
    for name, phase in sorted(true.items()):
        print(f"{name} is really on phase {phase}; the records have another phase")


@app.command("replay")
def replay_command(
    source: Annotated[
        str, Argument(help=f"A recording (.csv, .csv.gz), or a network to simulate. {_OR_CIRCUIT}")
    ],
    config: Annotated[Path, Option("--config", "-c", help="The daemon's configuration.")] = Path(
        "config.toml"
    ),
    speed: Annotated[str, Option(help="A multiple of real time, or 'max': the daemon's own pace.")] = "1",
    form: Annotated[Format, Option("--format", help="The format of the messages.")] = Format.PACKED,
    hours: Hours = 168,
    seed: Seed = 0,
    noise: Noise = 1e-4,
    unloaded: Unloaded = 0,
    cables: Cables = 0,
    loops: Loops = 0,
    sources: Sources = 1,
    untransposed: Untransposed = False,
    steady: Steady = 0,
    start: Annotated[str | None, Option(help="When a simulation begins; by default, this minute.")] = None,
    flagged: Annotated[float, Option(min=0, max=1, help="The share of frames whose status word is bad.")] = 0,
    transformer_class: options.TransformerClass = 0,
    clocks: options.Clocks = (0, 0),
    poor_clocks: options.PoorClocks = 1,
    gaps: options.Gaps = 0,
    switches: options.Switches = None,
    late: Annotated[
        float, Option(min=0, max=1000, help="Hours for which each smart meter may hold its readings back.")
    ] = 0,
) -> None:
    """Publish a recording, or a live simulation, over MQTT. The configuration says where the meters are."""
    settings, multiple = load_config(config, daemon=True), _speed(speed)
    flaws: dict[str, Any] = {
        "instruments": options.instruments(transformer_class, clocks, poor_clocks),
        "switchings": tuple(map(options.parse_switching, switches or ())),
        "bad_data": BadData(gaps=gaps),
    }
    meters = dict[str, MeterReadings]()
    if source.lower().endswith((".csv", ".gz")):
        if transformer_class or any(clocks) or gaps or switches:
            raise InputError(
                f"{source}: a recording is sent as it is, without --class, --clocks, --gaps or --switch"
            )
        meters = (recording := Recording([Path(source)], settings)).meters.readings
        settings = settings.without(meters.keys()).pmus
        pieces = _recorded(recording, settings) if recording.buses or not meters else iter(())
    elif circuit := _circuit(source, unloaded, cables, loops, sources - 1, untransposed, steady):
        timing = _whole_rate(settings, config), _minute(start or str(time.time()))
        pieces = _of_circuit(
            CircuitSimulation(circuit, round(hours * 60), seed, noise, *timing, **flaws), settings
        )
    else:
        feeder, phases = _feeder(source, seed, unloaded, cables), settings.feeder.phases
        feeder = _changed(feeder, seed, loops, sources, phases, untransposed)
        for_recording(settings, feeder.buses, phases, source)
        timing = _whole_rate(settings, config), _minute(start or str(time.time()))
        hidden = tuple(bus for bus in feeder.buses if bus not in settings.bus_names)
        simulation = Simulation(feeder, round(hours * 60), seed, noise, *timing, hidden, steady, **flaws)
        columns = [simulation.truth.buses.index(bus) for bus in settings.bus_names]
        pieces = (Rows(rows.time, rows.polar[:, columns], rows.weight) for rows in simulation.frames())
    with progress_bar() as progress:
        task = progress.add_task("Publishing", total=None)
        of_pmus = replay(pieces, settings, multiple, form, flagged) if settings.buses else ()
        for reached in heapq.merge(of_pmus, replay_readings(meters, settings, multiple, late * 3600)):
            progress.update(task, description=f"Published up to {iso_8601(int(reached))}")


@app.command()
def serve(
    network: Annotated[str, Argument(help=_NETWORK)],
    listen: Annotated[str, Option(help="A host and port.")] = "127.0.0.1:4712",
    udp: Annotated[bool, Option("--udp", help="Use UDP in place of TCP.")] = False,
    id_: Annotated[int, Option("--id", min=0, max=65535, help="The IDCODE that it answers to.")] = 1,
    integer: Annotated[bool, Option("--integer", help="Phasors of 16 bits, in place of floats.")] = False,
    rectangular: Annotated[bool, Option("--rectangular", help="Send rectangular phasors.")] = False,
    speed: Annotated[float, Option(min=1e-3, help="A multiple of real time.")] = 1,
    hours: Hours = 168,
    seed: Seed = 0,
    noise: Noise = 1e-4,
    phases: Annotated[int, Option(help="1, or 3 with unbalanced loads.")] = 1,
    frames_per_second: Annotated[int, Option(min=1, max=1000, help="The PMUs' rate.")] = 50,
    start: Annotated[str | None, Option(help="When the data begin; by default, this minute.")] = None,
) -> None:
    """Act as a concentrator by IEEE C37.118, with a station for each bus."""
    if _circuit(network):
        raise InputError(f"{network}: this command takes no OpenDSS circuit; `replay` does")
    feeder = _changed(_feeder(network, seed, 0, 0), seed, 0, 1, phases, False)
    if len(feeder.buses) > _MOST_STATIONS:
        raise InputError(f"{network}: a CFG-2 frame has room for {_MOST_STATIONS} such stations")
    simulation = Simulation(
        feeder, round(hours * 60), seed, noise, frames_per_second, _minute(start or str(time.time()))
    )
    device = Concentrator.of(feeder, frames_per_second, id=id_, integer=integer, rectangular=rectangular)
    try:
        server = PmuServer(device, host_and_port(listen), udp=udp)
    except (OSError, ValueError) as error:
        raise InputError(f"--listen: cannot listen on {listen!r}: {error}") from None
    with closing(server):
        print(
            f"Serving {len(feeder.buses)} stations on {'UDP' if udp else 'TCP'} port {server.port}",
            file=sys.stderr,
        )
        server.serve(simulation.frames(), speed)


@app.command("demo")
def demo_command(
    minutes: Annotated[int, Option(min=5, help="The minutes of data to replay, within 80 s.")] = 240,
    seed: Seed = 0,
    page: Annotated[Path, Option(help="Where to save the status page at the end.")] = Path(
        "demo-report.html"
    ),
) -> None:
    """Watch the daemon find errors in a feeder's records, from ten simulated PMUs."""
    demo.demo(minutes, seed, page, output())


def _require_csv(path: Path) -> None:
    if not path.name.endswith((".csv", ".csv.gz")):
        raise InputError(f"{path}: the name of a recording must end in .csv or .csv.gz")


def _require_new(paths: Iterable[Path]) -> None:
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]}: it exists already; choose another name, or give --force")


def _recorded(recording: Recording, settings: Config) -> Iterator[Rows]:
    require_phases(settings.feeder.phases, recording.phases, recording.origin)
    for_recording(settings, recording.buses, recording.phases, recording.origin)

    def rows() -> Iterator[Rows]:
        with recording.read(settings) as (_, pieces):
            yield from pieces

    return rows()


def _circuit(network: str, *of_networks: float) -> Path | None:
    """If that names one. `of_networks` are the options that it cannot take."""
    if not (network.lower().endswith((".dss", ".txt")) or network == RIDGEWAY.stem):
        return None
    if any(of_networks):
        raise InputError(
            f"{network}: an OpenDSS circuit is taken as it is, without --unloaded, --cables, --loops, "
            "--sources, --untransposed or --steady"
        )
    return RIDGEWAY if network == RIDGEWAY.stem else Path(network)


def _of_circuit(simulation: CircuitSimulation, settings: Config) -> Iterator[Rows]:
    """Return the frames of the configured meters."""
    require_phases(settings.feeder.phases, 3, str(simulation.path))
    simulation = replace(simulation, meters=as_configured(settings))
    columns = [simulation.buses.index(name) for name in settings.bus_names]
    return (Rows(rows.time, rows.polar[:, columns], rows.weight) for rows in simulation.frames())


def _feeder(network: str, seed: int, unloaded: float, cables: float) -> Feeder:
    # These load pandapower, which takes seconds and is not needed for an OpenDSS circuit or a recording.
    from streamid_sim.generated import generate_feeder
    from streamid_sim.networks import load_feeder

    if not network.isdecimal():
        if unloaded or cables:
            raise InputError("--unloaded and --cables are for a generated feeder; give a number of buses")
        return load_feeder(network)
    if not 2 <= int(network) <= _MOST_BUSES:
        raise InputError(f"a generated feeder has from 2 to {_MOST_BUSES} buses, not {network}")
    return generate_feeder(int(network), seed, unloaded=unloaded, cables=cables)


def _changed(feeder: Feeder, seed: int, loops: int, sources: int, phases: int, untransposed: bool) -> Feeder:
    if phases not in (1, 3):
        raise InputError(f"--phases: expected 1 or 3, but found {phases}")
    if untransposed and phases == 1:
        raise InputError("--untransposed is for three phases")
    feeder = with_sources(with_ties(feeder, loops, seed), sources)
    return feeder if phases == 1 else with_three_phases(feeder, seed, transposed=not untransposed)


def _minute(text: str) -> int:
    with suppress(ValueError):
        if 0 <= (seconds := unix_seconds(text)) < LAST_TIME:
            return int(seconds // 60 * 60)
    raise InputError(f"--start: expected ISO 8601 or Unix seconds, but found {text!r}")


def _speed(text: str) -> float | None:
    if text == "max":
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"--speed: expected a number above zero, or 'max', but found {text!r}")


def _whole_rate(settings: Config, path: Path) -> int:
    if settings.frame_rate % 1:
        raise InputError(f"{path}: feeder.frames_per_second: the simulator needs a whole number")
    return int(settings.frame_rate)


def _with_progress(pieces: Iterable[Rows], simulation: Simulation | CircuitSimulation) -> Iterator[Rows]:
    with progress_bar() as progress:
        task = progress.add_task("Simulating", total=simulation.minutes * 60 * simulation.frames_per_second)
        for rows in pieces:
            yield rows
            progress.advance(task, rows.weight.sum())


def main() -> None:
    # As an exception, so that the demo stops what it has started.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    launch(app)
