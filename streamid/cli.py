"""The command `streamid`. Each command imports its own stages, so that help and errors come at once."""

import atexit
import gc
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streamid import __version__
from streamid.config.loading import load_config, with_method, with_phases
from streamid.config.schema import Config, Method, Solver
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.ingest.layout import Pmus, with_meters
from streamid.ingest.recording import Recording
from streamid.outputs.table import print_estimate
from streamid.terminal import application, launch, output, progress_of
from streamid.textual.text import printable

if TYPE_CHECKING:
    from streamid.tracking.flows import Flows

app = application("Finds a feeder's lines and their impedances from PMUs, smart meters and SCADA.")

Recordings = Annotated[list[Path], typer.Argument(metavar="RECORDING...", help="CSV files, or gzipped.")]
ConfigOption = Annotated[Path, typer.Option("--config", "-c", help="The configuration.")]
RecordsOption = Annotated[
    Path | None,
    typer.Option(help="The utility's model, of OpenDSS, pandapower or MATPOWER, to compare with."),
]
MethodOption = Annotated[Method | None, typer.Option(help="'map' by default; the others are the paper's.")]
SolverOption = Annotated[
    Solver | None, typer.Option(help="'newton' by default; the others solve the paper's Laplace MAP.")
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamid {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    config: ConfigOption = Path("config.toml"),
    method: MethodOption = None,
    solver: SolverOption = None,
) -> None:
    """Take frames and readings from MQTT, and keep publishing the model."""
    settings = with_method(load_config(config, daemon=True), method, solver, "options")
    from streamid.records.loading import with_records_for_daemon
    from streamid.service.daemon import serve

    serve(with_records_for_daemon(settings), str(config))


@app.command()
def identify(
    recordings: Recordings,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="The configuration.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the estimate as JSON.")] = False,
    records: RecordsOption = None,
    method: MethodOption = None,
    solver: SolverOption = None,
    states: Annotated[
        Path | None, typer.Option(help="A CSV file to write, with every bus's voltages in every sample.")
    ] = None,
) -> None:
    """Estimate the model from recordings."""
    settings = with_method(load_config(config) if config else Config(), method, solver, "options")
    if states:
        from streamid.outputs.files import check_destination

        check_destination(states, filter(None, [*recordings, config, records]))
    estimate, flows = _identified(recordings, settings, records)
    if as_json:
        for note in estimate.notes:
            print(f"Note: {printable(note.message)}", file=sys.stderr)
        sys.stdout.buffer.write(estimate.to_json().encode() + b"\n")
    else:
        print_estimate(estimate, output())
    if states:
        _write_states(states, estimate, flows, settings.estimator.threads)


def _write_states(path: Path, estimate: Estimate, flows: "Flows | None", threads: int) -> None:
    from threadpoolctl import threadpool_limits

    from streamid.outputs.files import write_result
    from streamid.outputs.voltage_table import voltage_table

    if not flows:
        raise InputError(f"{path}: not written, since no model has been fitted to all of these samples")
    with threadpool_limits(threads):
        write_result(
            path, voltage_table(flows, has_phases=any(sensor.phase for sensor in estimate.sensors)), ()
        )


@app.command()
def plan(
    records: Annotated[Path, typer.Argument(help="The utility's model, of OpenDSS, pandapower or MATPOWER.")],
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", help="The meters. By default config.toml, if there is one."),
    ] = None,
    add: Annotated[int, typer.Option(min=0, max=100, help="How many more meters to propose.")] = 0,
    smart_meters: Annotated[
        bool, typer.Option("--smart-meters", help="Take every load on record to have a smart meter.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
) -> None:
    """Say which sections the meters will measure, and how well. It needs no data."""
    import msgspec
    from threadpoolctl import threadpool_limits

    from streamid.outputs.plan_table import print_plan
    from streamid.planning.meters import with_planned_meters
    from streamid.planning.plan import plan
    from streamid.records.opendss.reading import SUFFIXES

    path = config or Path("config.toml")
    settings = with_phases(
        load_config(path) if config or path.exists() else Config(),
        3 if records.suffix.lower() in SUFFIXES else 1,
    )
    with threadpool_limits(settings.estimator.threads):
        found = plan(with_planned_meters(settings, records, at_every_load=smart_meters), add)
    if as_json:
        sys.stdout.buffer.write(msgspec.json.encode(found) + b"\n")
    else:
        print_plan(found, add, output())


@app.command("import")
def import_(recordings: Recordings, config: ConfigOption = Path("config.toml")) -> None:
    """Fill the daemon's stored window from recordings, while the daemon is stopped."""
    settings = load_config(config, daemon=True)
    recording = Recording(recordings, settings)
    from streamid.storage.importing import import_recording

    with progress_of("Importing") as on_progress:
        try:
            done = import_recording(recording, settings, on_progress)
        except OSError as error:
            sys.exit(f"{settings.state.directory}: nothing was imported: {error}")
    if done.samples:
        added, held_already, too_old, held = done.samples
        print(
            f"Imported {added} samples. The state had {held_already} of their times already, and "
            f"{too_old} were too old for the window, which now holds {held}."
        )
    if done.readings:
        added, held_already, too_old, held = done.readings
        print(
            f"Imported {added} readings of meters without angles. The state had {held_already} of their "
            f"times already, and {too_old} were too old for the window, which now holds {held}."
        )


@app.command()
def check(
    config: ConfigOption = Path("config.toml"),
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="How long to listen.")] = 6,
) -> None:
    """Try the configuration and the broker, and look at each PMU's frames."""
    settings = load_config(config, daemon=True)
    from streamid.records.loading import with_records_for_daemon
    from streamid.service.check import check

    if not check(with_records_for_daemon(settings), str(config), seconds, output()):
        raise typer.Exit(1)


@app.command()
def bridge(
    addresses: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ADDRESS]...", help="Devices to ask, as tcp://HOST:4712 or udp://HOST:4713."),
    ] = None,
    config: ConfigOption = Path("config.toml"),
    list_: Annotated[bool, typer.Option("--list", help="List the devices' channels, and stop.")] = False,
    print_config: Annotated[
        bool, typer.Option("--print-config", help="Print a configuration to start from, and stop.")
    ] = False,
    ids: Annotated[
        list[int] | None,
        typer.Option("--id", min=0, max=65535, help="The IDCODE; one, or one for each address."),
    ] = None,
) -> None:
    """Take frames from PMUs by IEEE C37.118, and publish them over MQTT."""
    from streamid.bridge import discovery, service

    if not (addresses or list_ or print_config):
        service.serve(load_config(config, daemon=True), str(config))
        return
    if addresses:
        asked = discovery.addressed(addresses, ids or [])
    else:
        configured = service.targets(load_config(config), str(config))
        asked = [(target, id_) for target, streams in configured.items() for id_ in streams]
    devices = [discovery.ask(*device) for device in asked]
    if print_config:
        sys.stdout.buffer.write(discovery.starting_configuration(devices).encode())
    else:
        for device in devices:
            discovery.print_channels(device, output())


@app.command()
def export(
    estimate: Annotated[
        Path, typer.Argument(metavar="ESTIMATE.json", help="From `identify --json`, or /estimate.")
    ],
    to: Annotated[
        Literal["pandapower", "matpower", "opendss", "csv", "changes"], typer.Option(help="The format.")
    ],
    out: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")],
) -> None:
    """Write an estimate's model for another tool."""
    from streamid.outputs.exports.formats import exported
    from streamid.outputs.exports.model import Model
    from streamid.outputs.files import read_estimate, write_result
    from streamid.textual.text import printable

    model = read_estimate(estimate, Model)
    if (
        to not in ("csv", "changes")
        and not (model.circuit or model.records)
        and any(own.changes_level for own in model.elements)
    ):
        raise InputError(
            f"{estimate}: its buses are at several voltage levels, with junctions between them that have "
            "no PMU. Its `elements` have them, and --to csv lists the lines"
        )
    content, left_out = exported(model, to, out)
    write_result(out, content, [estimate, *map(Path, filter(None, [model.records]))])
    for sentence in left_out:
        print(printable(sentence), file=sys.stderr)
    if model.verdict != "good":
        print("Warning: this model is not known to be good.", *model.preamble[1:], sep="\n", file=sys.stderr)


@app.command()
def report(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="Estimates (.json), or recordings. By default, the daemon's stored state.",
        ),
    ] = None,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="The configuration.")] = None,
    records: RecordsOption = None,
    out: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("report.html"),
) -> None:
    """Write the status page as one file."""
    from streamid.outputs.files import read_estimate, write_result
    from streamid.outputs.page import render, sources

    settings = (
        load_config(config or Path("config.toml"), daemon=not files) if config or not files else Config()
    )
    if files and any(path.suffix.lower() != ".json" for path in files):
        estimate, flows = _identified(files, settings, records)
        status = replace(
            sources.status_of([estimate], settings), state=flows.last_of_estimate() if flows else None
        )
    else:
        estimates = [read_estimate(path, Estimate) for path in files or ()]
        status = sources.status_of(estimates, settings) if estimates else sources.stored_status(settings)
        status = sources.with_differences(status, records)
    write_result(out, render.report(status), filter(None, [*(files or ()), config, records]))
    print(f"Wrote {out}", file=sys.stderr)


def _identified(paths: list[Path], settings: Config, records: Path | None) -> tuple[Estimate, "Flows | None"]:
    recording = Recording(paths, settings)
    pmus, listed = Pmus(recording.buses, recording.phases), set(settings.bus_names)
    settings, recording.meters = with_meters(settings, pmus, recording.meters, recording.origin, records)
    from streamid.offline import estimate_from_recording
    from streamid.records.loading import with_records

    settings = with_records(settings, records, listed=listed)
    with progress_of("Identifying") as on_progress:
        return estimate_from_recording(recording, settings, on_progress)


def main() -> None:
    # Loading Numba and SciPy makes many objects that last, and looking through those for garbage is slow.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    launch(app)
