"""A plan of meters, for a terminal."""

import json

from rich.console import Console

from streamid.outputs.abridging import MAX_ROWS
from streamid.outputs.table import table
from streamid.planning.plan import Layout, Plan
from streamid.textual.text import printable

_HEADINGS = "From", "To", "Phases", "Elements", "R (Ω)", "X (Ω)", "Error after a day", "After a week"
_ASSUMED = (
    "The errors are those expected of R + jX, if the loads are as on record and change as households do. "
    "Where a week is no better than a day, the instrument transformers' class sets the limit."
)


def print_plan(plan: Plan, asked: int, console: Console) -> None:
    if plan.now.sections or plan.now.notes:
        _print_layout(plan.now, console)
    for layout in plan.proposed:
        assert layout.added
        keys = {
            "name": layout.added.name,
            "bus": layout.added.bus,
            "toward": layout.added.toward,
            "phases": layout.phases,
        }
        rows = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items() if value]
        heading = f"[[meter]]   # with it, {_percent(layout.covered)} of the lines' impedance is measured"
        console.print("\n" + "\n".join(map(printable, [heading, *rows])), markup=False)
    if plan.proposed:
        console.print("\nWith these meters too:")
        _print_layout(plan.proposed[-1], console)
    if len(plan.proposed) < asked:
        console.print("No further meter would add much.")
    console.print(
        _ASSUMED if plan.now.sections or plan.proposed else "Meters at two buses at least are needed."
    )


def _percent(share: float) -> str:
    return f"{100 * share:.{1 if 0 < share < 0.1 else 0}f} %"


def _print_layout(layout: Layout, console: Console) -> None:
    rows = (
        (
            *(
                own.from_bus,
                own.to_bus,
                own.phases,
                str(own.elements),
                f"{own.r_ohm:.4g}",
                f"{own.x_ohm:.4g}",
            ),
            *(
                f"{100 * error:.2g} %" if error else "not measured"
                for error in (own.error_after_a_day, own.error_after_a_week)
            ),
        )
        for own in layout.sections[:MAX_ROWS]
    )
    console.print(table(_HEADINGS, rows, names=3))
    if len(layout.sections) > MAX_ROWS:
        console.print(
            f"These are the first {MAX_ROWS} of {len(layout.sections)} sections. --json lists them all."
        )
    for note in layout.notes[:MAX_ROWS]:
        console.print(f"Note: {printable(note.message)}", markup=False)
    console.print(f"The sections that are measured hold {_percent(layout.covered)} of the lines' impedance.")
