"""An estimate, for a person at a terminal."""

import math
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from streamid.errors import line_name, listing
from streamid.estimate import Element, Estimate, Event, Impedance, Line
from streamid.outputs.abridging import abridged, abridging_text
from streamid.outputs.listings import consequence_listing, element_listing, group_listing, measured
from streamid.outputs.marks import finding, tally
from streamid.textual.text import printable

_YEAR_HOURS = 8760
_COLOURS = {"good": "bold green", "provisional": "bold yellow", "poor_fit": "bold red"}


def print_estimate(estimate: Estimate, console: Console) -> None:
    """The verdict comes last, where it stays in view below a long table."""
    shown = abridged(estimate)
    has_zero = any(line.zero for line in estimate.lines)
    lines = (
        (
            line.from_bus,
            line.to_bus,
            *_ohms(line),
            *(_ohms(line.zero) if has_zero else ()),
            certainty_text(line),
            "may stand for several lines" if line.may_be_equivalent else "",
        )
        for line in shown.lines
    )
    zero = ("R0 (Ω)", "X0 (Ω)") if has_zero else ()
    console.print(table(("From", "To", "R (Ω)", "X (Ω)", *zero, "Certainty", ""), lines, names=2))
    if estimate.records or not estimate.is_plain:
        console.print(table(*element_listing(shown, is_narrow=True)))
    if estimate.records:
        console.print(f"{tally(estimate)} --json lists the unseen ones too.")
    shunts = [
        (s.bus, measured(s.g_siemens * 1e6, s.g_sigma * 1e6), measured(s.b_siemens * 1e6, s.b_sigma * 1e6))
        for s in shown.shunts
    ]
    if shunts:
        console.print(table(("Shunt at", "G (µS)", "B (µS)"), shunts, names=1))
    if estimate.groups:
        console.print(table(*group_listing(shown)))
    window, solve = estimate.window, estimate.solve
    alone = "what noise and unmetered load explain" if estimate.meters else "noise alone"
    console.print(
        f"{printable(estimate.feeder)}: {len(estimate.buses)} buses at {estimate.nominal_kv:g} kV, "
        f"{window.samples} samples from {window.start:%Y-%m-%d %H:%M} to {window.end:%Y-%m-%d %H:%M} UTC.\n"
        f"± is one standard deviation. The misfit is {estimate.misfit:.3g}, where 1 is {alone}.\n"
        f"Method {solve.method}, solver {solve.solver}, on the {solve.backend.upper()}: "
        f"stopped after step {solve.steps}, as {solve.message}."
    )
    for sentence in outlook_sentences(estimate):
        console.print(printable(sentence))
    if left_out := left_out_text(estimate):
        console.print(left_out)
    if (errors := _transformer_errors(estimate)) is not None:
        console.print(errors)
    for event in estimate.events:
        console.print(event_text(event))
    for note in estimate.notes:
        console.print(f"Note: {printable(note.message)}")
    print_differences(estimate, console)
    if text := abridging_text(estimate):
        console.print(text)
    print_verdict(estimate, console)


def print_differences(estimate: Estimate, console: Console) -> None:
    if estimate.differences is not None:
        found = "Where the records are wrong, worst first:"
        console.print(found if estimate.differences else finding(estimate))
    for difference in abridged(estimate).differences or ():
        console.print(f"  {printable(difference.message)}{'' if difference.confirmed else ' Unconfirmed.'}")
        for suspect in difference.suspects[:3]:
            console.print(f"    {100 * suspect.probability:3.0f} %  {printable(suspect.message)}")
    if (listing := consequence_listing(estimate)).text_columns < len(listing.headings):
        console.print("The effect on fault currents and voltages, as on record → as measured:")
        console.print(table(*listing))


def certainty_text(line: Line) -> str:
    return f"{math.floor(line.certainty * 1000 + 1e-3) / 10:.1f} %"


def left_out_text(estimate: Estimate) -> str:
    counts = [f"{count} {cause.replace('_', ' ')}" for cause, count in estimate.left_out.items() if count]
    return f"Samples left out: {', '.join(counts)}." if counts else ""


def event_text(event: Event) -> str:
    return f"{event.time:%Y-%m-%d %H:%M} {event.kind}: {printable(event.message)}"


def _transformer_errors(estimate: Estimate) -> str | None:
    channels = [
        (kind, sensor.bus, getattr(sensor, kind))
        for sensor in estimate.sensors
        for kind in ("voltage", "current")
    ]
    kind, bus, worst = max(channels, key=lambda channel: abs(channel[2].ratio_error))
    if not worst.ratio_sigma:
        return None
    error = measured(100 * worst.ratio_error, 100 * worst.ratio_sigma)
    return (
        f"The largest ratio error is {error} %, in the {kind} at bus {printable(bus)}. --json lists them all."
    )


def _ohms(impedance: Line | Element | Impedance | None) -> tuple[str, str]:
    if impedance is None:
        return "", ""
    return measured(impedance.r_ohm, impedance.r_sigma), measured(impedance.x_ohm, impedance.x_sigma)


def outlook_sentences(estimate: Estimate) -> Iterator[str]:
    if not (outlook := estimate.outlook) or estimate.verdict == "poor_fit":
        return
    if outlook.window_hours_needed is None or outlook.window_hours_needed > _YEAR_HOURS:
        when = "is out of reach with such data"
    elif outlook.hours_to_target is None:
        when = f"needs a longer window: {outlook.window_hours_needed:.0f} hours"
    else:
        when = f"needs {outlook.hours_to_target:.1f} more hours" if outlook.hours_to_target else "is met"
    expected, target = 100 * outlook.expected_error, 100 * outlook.target_error
    error = f"The expected error of the admittance matrix is {expected:.2g} %."
    yield f"{error} The target of {target:g} % {when}."
    lines = [line_name((line.from_bus, line.to_bus)) for line in outlook.worth_measuring]
    yield f"A field measurement of these lines would help most: {listing(lines)}."


def print_verdict(estimate: Estimate, console: Console) -> None:
    console.print(Text.assemble("Verdict: ", (estimate.verdict, _COLOURS[estimate.verdict])))
    for reason in estimate.reasons:
        console.print(f"  {reason.code}: {printable(reason.message)}")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], names: int) -> Table:
    """The first `names` columns are text, and the rest are numbers. No cell is ever cut short."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for k, heading in enumerate(headings):
        grid.add_column(heading, justify="left" if k < names else "right", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    return grid
