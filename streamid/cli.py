"""The command `streamid`. Each command imports its own stages, so that help and errors come at once."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from streamid import __version__
from streamid.config.loading import for_recording, load_config, with_method
from streamid.config.schema import Config, Method, Solver
from streamid.ingest.recording import Recording
from streamid.outputs.table import print_estimate, printable
from streamid.terminal import application, launch, output, progress_bar

app = application("Finds a feeder's lines and their impedances from µPMU phasors.")

Recordings = Annotated[list[Path], typer.Argument(metavar="RECORDING...", help="CSV files, or gzipped.")]
ConfigOption = Annotated[Path, typer.Option("--config", "-c", help="The configuration.")]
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
    """Take frames from MQTT, and keep publishing the model."""
    settings = with_method(load_config(config, daemon=True), method, solver, "options")
    from streamid.service.daemon import serve

    serve(settings, str(config))


@app.command()
def identify(
    recordings: Recordings,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="The sensors and the window.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the estimate as JSON.")] = False,
    method: MethodOption = None,
    solver: SolverOption = None,
) -> None:
    """Estimate the model from recordings."""
    settings = with_method(load_config(config) if config else Config(), method, solver, "options")
    recording = Recording(recordings)
    settings = for_recording(settings, recording.buses, recording.phases, recording.origin)
    from streamid.offline import estimate_from_rows, with_frame_rate

    settings = with_frame_rate(settings, recording.first_times)
    with progress_bar() as progress:
        task = progress.add_task("Identifying", total=recording.size)
        rows = recording.rows(
            settings.bus_names, settings.window.wait_seconds, lambda size: progress.advance(task, size)
        )
        estimate = estimate_from_rows(rows, settings, recording.origin).estimate
    if as_json:
        for note in estimate.notes:
            print(f"Note: {printable(note.message)}", file=sys.stderr)
        sys.stdout.buffer.write(estimate.to_json().encode() + b"\n")
    else:
        print_estimate(estimate, output())


@app.command("import")
def import_(recordings: Recordings, config: ConfigOption = Path("config.toml")) -> None:
    """Fill the daemon's stored window from recordings, while the daemon is stopped."""
    settings, recording = load_config(config, daemon=True), Recording(recordings)
    from streamid.storage.importing import import_recording

    with progress_bar() as progress:
        task = progress.add_task("Importing", total=recording.size)
        try:
            done = import_recording(recording, settings, lambda size: progress.advance(task, size))
        except OSError as error:
            sys.exit(f"{settings.state.directory}: nothing was imported: {error}")
    print(
        f"Imported {done.added} samples. The state had {done.held_already} of their times already, and "
        f"{done.too_old} were too old for the window, which now holds {done.held}."
    )


@app.command()
def check(
    config: ConfigOption = Path("config.toml"),
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="How long to listen.")] = 6,
) -> None:
    """Try the configuration and the broker, and look at each PMU's frames."""
    settings = load_config(config, daemon=True)
    from streamid.service.check import check

    if not check(settings, str(config), seconds, output()):
        raise typer.Exit(1)


def main() -> None:
    launch(app)
