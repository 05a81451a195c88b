"""The demo: an embedded broker, the real daemon, and a fast replay of a feeder of our own."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console

from streamid.circuit.modes import POSITIVE_MODE, as_modes
from streamid.config.schema import Config
from streamid.errors import InputError, UnreachableError
from streamid.estimate import Estimate
from streamid.estimation.solver.algebra import pairs
from streamid.outputs.files import write_result
from streamid.outputs.page.render import report
from streamid.outputs.page.sources import stored_status
from streamid.outputs.table import event_text, measured, print_differences, print_verdict, table, taps_text
from streamid_sim.circuits.scoring import score
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.messages import Format
from streamid_sim.monitor import Monitor, wait_until
from streamid_sim.replay import replay
from streamid_sim.simulation import START
from streamid_sim.switching import Switching
from streamid_sim.testbed import embedded_broker, running_testbed

_LONGEST_REPLAY_SECONDS = 80
"""A slow machine replays less, and still ends in time."""
_LOOK_SECONDS = 0.2
_MISRECORDED = "bus2=ridge linecode=trunk length=2.4", "bus2=ridge linecode=trunk length=3"
_AFTERNOON = START + 15 * 3600
_SWITCHINGS = Switching(130.5, "close", ("spare", "school")), Switching(130.5, "open", ("square", "market"))


def demo(minutes: int, seed: int, page: Path, console: Console) -> None:
    # One more minute, since only later frames close a sample.
    simulation = CircuitSimulation(RIDGEWAY, minutes + 1, seed, start=_AFTERNOON, switchings=_SWITCHINGS)
    console.print(f"Starting a broker and the daemon, for {len(simulation.buses)} PMUs on a made-up feeder.")
    with (
        _faulty_records() as records,
        running_testbed(simulation.settings() | {"records": records}, embedded_broker) as testbed,
    ):
        config, monitor = testbed.config, testbed.monitor
        console.print(f"Open its status page, while this runs: http://{config.http.listen}/", style="bold")
        console.print(
            "The daemon finds the circuit from the data, and holds the utility's records against it.\n"
            f"Replaying {minutes} minutes at {config.frame_rate:g} frames a second, at its own pace.\n"
            "In the third hour a tie closes and a switch opens. The daemon is told of neither.\n"
        )
        console.print(f"{'Minutes':>7}  {'Wrong':>5}  {'Median error':>12}  {'Taps':>11}  Verdict")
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

    _print_comparison(estimate, simulation.until(_minutes(estimate)), console)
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
    with TemporaryDirectory() as folder:
        path = Path(folder, RIDGEWAY.name)
        path.write_text(RIDGEWAY.read_text(encoding="utf-8").replace(*_MISRECORDED), encoding="utf-8")
        yield {"file": str(path), "as_prior": False}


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


def _progress_row(estimate: Estimate, simulation: CircuitSimulation) -> str:
    result = score(estimate, simulation.until(_minutes(estimate)))
    taps = ", ".join(taps_text(own) for own in estimate.elements if own.kind == "regulator")
    error = f"{100 * result.median:.3f} %" if result.errors else ""
    return f"{_minutes(estimate):7}  {len(result.wrong):5}  {error:>12}  {taps:>11}  {estimate.verdict}"


def _print_comparison(estimate: Estimate, simulation: CircuitSimulation, console: Console) -> None:
    lines = (own for own in simulation.solved.branches if own.ohms is not None and own.closed)
    truth, rows = {frozenset(own.ends): own.ohms for own in lines}, []
    for own in (own for own in estimate.elements if own.in_service):
        true = truth.get(frozenset((own.from_bus, own.to_bus)))
        r, x = ("", "") if true is None else (f"{part:.4f}" for part in pairs(as_modes(true))[POSITIVE_MODE])
        found = measured(own.r_ohm, own.r_sigma), measured(own.x_ohm, own.x_sigma)
        rows.append([own.from_bus, own.to_bus, f"{own.kind} {own.phases}", found[0], r, found[1], x])
    console.print(
        table(("From", "To", "Element", "R found (Ω)", "R true", "X found (Ω)", "X true"), rows, names=3)
    )
