"""The demo: an embedded broker, the real daemon, and a fast replay of a few meters on a feeder of our own."""

import time
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from rich.console import Console

from streamid.circuit.modes import POSITIVE_MODE, as_modes
from streamid.config.schema import Config
from streamid.errors import InputError, UnreachableError
from streamid.estimate import Estimate, Line
from streamid.outputs.files import write_result
from streamid.outputs.listings import measured
from streamid.outputs.page.render import report
from streamid.outputs.page.sources import stored_status
from streamid.outputs.table import event_text, print_differences, print_verdict, table
from streamid_sim.circuits.simulation import CircuitSimulation
from streamid_sim.circuits.town import METERS, SECTIONS, write_town
from streamid_sim.instruments import Instruments
from streamid_sim.messages import Format
from streamid_sim.monitor import Monitor, wait_until
from streamid_sim.replay import replay
from streamid_sim.simulation import START
from streamid_sim.switching import Switching
from streamid_sim.testbed import embedded_broker, running_testbed

_LONGEST_REPLAY_SECONDS = 80
"""A slow machine replays less, and still ends in time."""
_LOOK_SECONDS = 0.2
_TOO_LONG = {"a2": 1.6, "a3": 1.6}
_AFTERNOON = START + 15 * 3600
_SWITCHINGS = (Switching(180.5, "close", ("a8", "b6")),)


def demo(minutes: int, seed: int, page: Path, console: Console) -> None:
    with TemporaryDirectory() as folder:
        # One more minute, since only later frames close a sample.
        simulation = CircuitSimulation(
            write_town(Path(folder, "town.dss")),
            minutes + 1,
            seed,
            start=_AFTERNOON,
            instruments=Instruments(transformer_class=0.5),
            switchings=_SWITCHINGS,
            meters=METERS,
        )
        _show(simulation, write_town(Path(folder, "records.dss"), _TOO_LONG), page, console)


def _show(simulation: CircuitSimulation, records: Path, page: Path, console: Console) -> None:
    console.print(f"Starting a broker and the daemon, for {len(simulation.buses)} PMUs on a made-up feeder.")
    settings = simulation.settings() | {"records": {"file": str(records)}}
    with running_testbed(settings, embedded_broker) as testbed:
        config, monitor = testbed.config, testbed.monitor
        console.print(f"Open its status page, while this runs: http://{config.http.listen}/", style="bold")
        console.print(
            "The PMUs are on a few lines, and most loads have none. Two lines are 60 % too long on record.\n"
            f"Replaying {simulation.minutes - 1} minutes at {config.frame_rate:g} frames a second.\n"
            "After three hours a tie closes. The daemon is told of none of this.\n"
        )
        console.print(f"{'Minutes':>7}  {'Median error':>12}  {'Differences':>11}  Verdict")
        shown = None
        for estimate in _estimates(simulation, config, monitor):
            news = estimate.events[len(shown.events) if shown else 0 :]
            for event in news:
                console.print(f"  {event_text(event)}", style="bold")
            if shown is None or news or estimate.window.samples >= 1.25 * shown.window.samples:
                console.print(_progress_row(shown := estimate, simulation))
        if estimate is not shown:
            console.print(_progress_row(estimate, simulation))
        counted, status = monitor.metrics(), stored_status(config)

    _print_comparison(estimate, simulation, console)
    dropped = sum(value for name, value in counted.items() if name.startswith("frames_dropped_total"))
    console.print(
        f"{counted['frames_total']:,.0f} frames went through MQTT, and {dropped:,.0f} were dropped."
    )
    print_differences(estimate, console)
    try:
        write_result(page, report(status), ())
        console.print(f"The status page, as it was at the end: {page.absolute().as_uri()}", soft_wrap=True)
    except InputError as error:
        console.print(str(error))
    print_verdict(estimate, console)


def _estimates(simulation: CircuitSimulation, config: Config, monitor: Monitor) -> Iterator[Estimate]:
    """The daemon's estimate from time to time during the replay, and its last."""
    began = looked = time.monotonic()
    frames = takewhile(lambda _: time.monotonic() < began + _LONGEST_REPLAY_SECONDS, simulation.frames())
    for _ in replay(frames, config, None, Format.PACKED):
        if time.monotonic() > looked + _LOOK_SECONDS:
            looked = time.monotonic()
            if estimate := monitor.estimate():
                yield estimate
    wait_until(lambda: not monitor.metrics()["solving"], "the last solve")
    if (estimate := monitor.estimate()) is None:
        raise UnreachableError("the daemon has made no estimate")
    yield estimate


def _minutes(estimate: Estimate) -> int:
    return round((estimate.window.end.timestamp() - _AFTERNOON) / 60)


def _sections(estimate: Estimate, simulation: CircuitSimulation) -> Iterator[tuple[Line, complex]]:
    """Yield each section that has a meter at both of its ends, with its true impedance."""
    for line in estimate.lines:
        if (line.from_bus, line.to_bus) in SECTIONS:
            yield line, complex(as_modes(simulation.ohms_between(line.from_bus, line.to_bus))[POSITIVE_MODE])


def _progress_row(estimate: Estimate, simulation: CircuitSimulation) -> str:
    errors = [abs(complex(own.r_ohm, own.x_ohm) / true - 1) for own, true in _sections(estimate, simulation)]
    # Until there are enough samples, the sections are only those on record.
    error = "" if estimate.differences is None else f"{100 * median(errors):.2f} %"
    return f"{_minutes(estimate):7}  {error:>12}  {len(estimate.differences or ()):11}  {estimate.verdict}"


def _print_comparison(estimate: Estimate, simulation: CircuitSimulation, console: Console) -> None:
    rows = [
        [
            *(line.from_bus, line.to_bus),
            *(measured(line.r_ohm, line.r_sigma), f"{true.real:.4f}"),
            *(measured(line.x_ohm, line.x_sigma), f"{true.imag:.4f}"),
        ]
        for line, true in _sections(estimate, simulation)
    ]
    console.print(table(("From", "To", "R found (Ω)", "R true", "X found (Ω)", "X true"), rows, names=2))
