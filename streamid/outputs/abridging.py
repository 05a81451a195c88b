"""Shortens the estimate of a feeder with thousands of meters, for people and for MQTT."""

from msgspec.structs import replace

from streamid.estimate import Admittance, Estimate

MAX_ROWS = 200
"""The most entries in each list of an abridged estimate."""


def abridged(estimate: Estimate) -> Estimate:
    """Return the estimate with its lists cut short if the feeder was fitted in zones, or else unchanged.

    What differs from the records comes first. There are no buses and no admittance matrix.
    """
    if not estimate.solve.zones:
        return estimate
    wrong = {frozenset((each.from_bus, each.to_bus)) for each in estimate.differences or ()}
    named = {note.bus for note in estimate.notes} | {each.load for each in estimate.differences or ()}
    lines = sorted(estimate.lines, key=lambda line: frozenset((line.from_bus, line.to_bus)) not in wrong)
    elements = sorted(estimate.elements, key=lambda each: (not each.differs, each.standing == "unmeasured"))
    # Each kind gets its turn, so that a thousand wrong phases do not hide one wrong line.
    turns, counts = dict[int, int](), dict[str, int]()
    for k, difference in enumerate(estimate.differences or ()):
        turns[k] = counts[difference.kind] = counts.get(difference.kind, 0) + 1
    chosen = sorted(sorted(turns, key=turns.__getitem__)[:MAX_ROWS])
    return replace(
        estimate,
        buses=(),
        admittance=Admittance(row=(), col=(), g=(), b=()),
        lines=tuple(lines[:MAX_ROWS]),
        elements=tuple(elements[:MAX_ROWS]),
        shunts=estimate.shunts[:MAX_ROWS],
        sensors=tuple(sorted(estimate.sensors, key=lambda sensor: sensor.bus not in named)[:MAX_ROWS]),
        meters=tuple(sorted(estimate.meters, key=lambda meter: meter.name not in named)[:MAX_ROWS]),
        groups=estimate.groups[:MAX_ROWS],
        positions={},
        differences=estimate.differences and tuple(estimate.differences[k] for k in chosen),
    )


def abridging_text(estimate: Estimate) -> str:
    """Return a sentence that says that the tables are cut short, or nothing if they are whole."""
    if not estimate.solve.zones:
        return ""
    return (
        f"With {len(estimate.meters):,} meters, no table or chart has more than {MAX_ROWS} rows. "
        "The JSON has them all, and `streamid export --to changes` lists all the differences."
    )
