"""The demo: an embedded broker, the real daemon, and a fast replay of the 33-bus feeder."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from tempfile import NamedTemporaryFile

import pandapower
import pandapower.networks
from rich.console import Console

from streamid.config.schema import Config
from streamid.errors import InputError, UnreachableError
from streamid.estimate import Estimate
from streamid.outputs.files import write_result
from streamid.outputs.page.render import report
from streamid.outputs.page.sources import stored_status
from streamid.outputs.table import event_text, measured, print_differences, print_verdict, table
from streamid_sim.feeder import Feeder
from streamid_sim.messages import Format
from streamid_sim.monitor import Monitor, wait_until
from streamid_sim.networks import load_feeder
from streamid_sim.replay import replay
from streamid_sim.scoring import score, true_lines
from streamid_sim.simulation import START, Simulation
from streamid_sim.switching import Switching
from streamid_sim.testbed import embedded_broker, running_testbed

_LONGEST_REPLAY_SECONDS = 80
"""A slow machine replays less, and still ends in time."""
_LOOK_SECONDS = 0.2
_MISRECORDED_LINE = 8
_AFTERNOON = START + 15 * 3600
_SWITCHINGS = Switching(75.5, "close", ("24", "28")), Switching(85.5, "open", ("27", "28"))


def demo(minutes: int, seed: int, page: Path, console: Console) -> None:
    # One more minute, since only later frames close a sample.
    simulation = Simulation(
        load_feeder("case33bw"), minutes + 1, seed, start=_AFTERNOON, switchings=_SWITCHINGS
    )
    feeder = simulation.feeder
    console.print(f"Starting a broker and the daemon, for {len(feeder.buses)} PMUs on {feeder.name}.")
    with (
        _faulty_records() as records,
        running_testbed(simulation.settings() | {"records": records}, embedded_broker) as testbed,
    ):
        config, monitor = testbed.config, testbed.monitor
        console.print(f"Open its status page, while this runs: http://{config.http.listen}/", style="bold")
        console.print(
            "The daemon finds the lines unaided, and only then holds the utility's records against them.\n"
            f"Replaying {minutes} minutes at {config.frame_rate:g} frames a second, at its own pace.\n"
            "In the second hour a tie closes, and then a line opens. The daemon is told of neither.\n"
        )
        console.print(f"{'Minutes':>7}  {'Lines right':>11}  {'Invented':>8}  {'Error of Y':>10}  Verdict")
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

    _print_comparison(estimate, simulation.truth_at(_minutes(estimate)), console)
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


@contextmanager
def _faulty_records() -> Iterator[dict[str, object]]:
    """The feeder before the switching, with one line too long."""
    net = pandapower.networks.case33bw()
    net.line.loc[_MISRECORDED_LINE, "length_km"] *= 1.25
    with NamedTemporaryFile(suffix=".json") as file:
        pandapower.to_json(net, file.name)
        yield {"file": file.name, "as_prior": False}


def _estimates(simulation: Simulation, config: Config, monitor: Monitor) -> Iterator[Estimate]:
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


def _progress_row(estimate: Estimate, simulation: Simulation) -> str:
    feeder = simulation.truth_at(_minutes(estimate))
    result, lines = score(estimate, feeder), len(feeder.lines)
    right = f"{lines - result.missed} of {lines}"
    error = f"{100 * result.error:.3f} %"
    return f"{_minutes(estimate):7}  {right:>11}  {result.invented:8}  {error:>10}  {estimate.verdict}"


def _print_comparison(estimate: Estimate, feeder: Feeder, console: Console) -> None:
    truth, rows = true_lines(feeder), []
    for line in estimate.lines:
        true = truth.pop(frozenset((line.from_bus, line.to_bus)), None)
        r, x = ("invented",) * 2 if true is None else (f"{true.real:.5f}", f"{true.imag:.5f}")
        found = measured(line.r_ohm, line.r_sigma), measured(line.x_ohm, line.x_sigma)
        rows.append([line.from_bus, line.to_bus, found[0], r, found[1], x])
    rows += [
        [*sorted(ends), "missed", f"{z.real:.5f}", "missed", f"{z.imag:.5f}"] for ends, z in truth.items()
    ]
    console.print(table(("From", "To", "R found (Ω)", "R true", "X found (Ω)", "X true"), rows, names=2))
