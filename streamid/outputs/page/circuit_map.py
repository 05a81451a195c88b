"""The utility's whole circuit, with the meters, and with what they say of each element."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamid.errors import line_name
from streamid.estimate import Element, Estimate
from streamid.outputs.listings import measured
from streamid.outputs.marks import Mark, mark
from streamid.outputs.page.layout import lay_out
from streamid.outputs.page.plotting import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    SYMBOLS,
    Figure,
    Point,
    Trace,
    figure,
    in_legend,
    label,
    markers,
)
from streamid.outputs.page.status import Status, ends_of

_STYLES: dict[Mark, dict[str, Any]] = {
    Mark.UNSEEN: {"color": "#b5b5b5", "width": 1.5},
    Mark.IN_DOUBT: {"color": ORANGE, "width": 3},
    Mark.IN_SUM: {"color": GREEN, "width": 2.5},
    Mark.CONFIRMED: {"color": GREEN, "width": 5},
    Mark.SUSPECT: {"color": RED, "width": 5, "dash": "5px,3px"},
    Mark.WRONG: {"color": RED, "width": 7},
}
_HEIGHT, _MOST_NAMED = 680, 60
_MOST_POINTED = 3000
"""With more elements than this, only those that differ from the records have a tooltip."""
_TOUCHING = 0.06
"""Of the map's size."""
_EARTH = 180, 90
"""Positions within these, and less than a degree across, are longitudes and latitudes."""


def circuit_map(status: Status, estimate: Estimate) -> Figure:
    places = _on_record(estimate) if estimate.positions else _laid_out(estimate)
    to_scale = {"scaleanchor": "x", "scaleratio": _north_over_east(estimate)} if estimate.positions else {}
    return figure(
        [*_elements(status, estimate, places), *_meters(status, estimate, places)],
        _HEIGHT,
        margin={"l": 20, "r": 20, "t": 40, "b": 10},
        xaxis={"visible": False},
        yaxis={"visible": False, **to_scale},
        showlegend=True,
        meta={"least_width": 600},
    )


def _on_record(estimate: Estimate) -> dict[str, Point]:
    """A bus that the records do not place is drawn at its neighbour."""
    places, beside = dict(estimate.positions), dict[str, list[str]]()
    for element in estimate.elements:
        beside.setdefault(element.from_bus, []).append(element.to_bus)
        beside.setdefault(element.to_bus, []).append(element.from_bus)
    for bus in (queue := list(places)):
        for other in (other for other in beside.get(bus, ()) if other not in places):
            places[other] = places[bus]
            queue.append(other)
    return places


def _north_over_east(estimate: Estimate) -> float:
    points = np.array(list(estimate.positions.values()))
    is_on_earth = np.all(np.abs(points) < _EARTH) and np.ptp(points, axis=0).max() < 1 < np.abs(points).max()
    return float(1 / np.cos(np.radians(points[:, 1].mean()))) if is_on_earth else 1.0


def _laid_out(estimate: Estimate) -> dict[str, Point]:
    index = {
        bus: k
        for k, bus in enumerate(
            dict.fromkeys(bus for own in estimate.elements for bus in (own.from_bus, own.to_bus))
        )
    }
    lines = [(index[own.from_bus], index[own.to_bus]) for own in estimate.elements if own.in_service]
    places = lay_out(len(index), lines, sorted({a for a, _ in lines} - {b for _, b in lines}))
    return {bus: (places[k].column, -places[k].lane) for bus, k in index.items()}


def _elements(status: Status, estimate: Estimate, places: dict[str, Point]) -> Iterator[Trace]:
    elements = [own for own in estimate.elements if own.from_bus in places and own.to_bus in places]

    def path(element: Element) -> list[Point]:
        near, far = places[element.from_bus], places[element.to_bus]
        return [near, far] if estimate.positions or not element.in_service else [near, (near[0], far[1]), far]

    def drawn(name: str, chosen: Sequence[Element], style: dict[str, Any]) -> Iterator[Trace]:
        if chosen:
            x, y = zip(*(point for own in chosen for point in (*path(own), (None, None))), strict=True)
            yield {"x": x, "y": y, "mode": "lines", "line": style, "hoverinfo": "skip", **in_legend(name)}

    def text(own: Element) -> str:
        said = [
            f"{own.name or own.kind.capitalize()}: {line_name((own.from_bus, own.to_bus))}, on {own.phases}",
            f"R {measured(own.r_ohm, own.r_sigma)} Ω, X {measured(own.x_ohm, own.x_sigma)} Ω",
            mark(own, estimate).capitalize() + ", open" * (not own.in_service),
        ]
        event = status.changes.get(ends_of(own))
        return "<br>".join(map(label, said + ([event.message] if event else [])))

    for kind, style in _STYLES.items():
        yield from drawn(
            kind.capitalize(),
            [own for own in elements if own.in_service and mark(own, estimate) == kind],
            style,
        )
    yield from drawn(
        "Open",
        [own for own in elements if not own.in_service],
        {"color": INK, "width": 1.5, "dash": "2px,4px"},
    )
    # Hundreds of service transformers would bury the findings, so the unseen ones then get no symbol.
    unseen = Counter(own.kind for own in elements if mark(own, estimate) == Mark.UNSEEN)

    def symbol_of(element: Element) -> str:
        is_crowded = unseen[element.kind] > _MOST_NAMED and mark(element, estimate) == Mark.UNSEEN
        return "line" if is_crowded else element.kind

    pointed = (
        elements
        if len(elements) <= _MOST_POINTED or not estimate.solve.zones
        else [e for e in elements if e.differs]
    )
    for name in ("line", *SYMBOLS):
        if chosen := [own for own in pointed if symbol_of(own) == name]:
            middles = [((a[0] + b[0]) / 2, (a[1] + b[1]) / 2) for a, b in (path(own)[-2:] for own in chosen)]
            edges = {"color": [RED if own.differs else INK for own in chosen], "width": 1.5}
            marker = (
                {"symbol": SYMBOLS[name], "size": 8, "color": "#fff", "line": edges}
                if name in SYMBOLS
                else {"color": INK, "opacity": 0, "size": 8}
            )
            yield markers(name.capitalize() * (name in SYMBOLS), middles, list(map(text, chosen)), marker)


def _meters(status: Status, estimate: Estimate, places: dict[str, Point]) -> Iterator[Trace]:
    troubles, at_bus = {pmu.bus: pmu.trouble for pmu in status.pmus if pmu.trouble}, dict[str, list[str]]()
    for meter in (own for own in estimate.meters if own.bus in places):
        toward, trouble = f", toward {meter.toward}" * bool(meter.toward), troubles.get(meter.name)
        at_bus.setdefault(meter.bus, [f"Bus {meter.bus}"]).append(
            meter.name + toward + f": {trouble}" * bool(trouble)
        )
    troubled = {meter.bus for meter in estimate.meters if meter.name in troubles}
    size = 11 if len(at_bus) <= _MOST_NAMED else 4
    for name, chosen, marker in (
        ("Meter", list(at_bus), {"color": BLUE, "size": size, "line": {"color": "#fff", "width": size / 7}}),
        (
            "Meter in trouble",
            [bus for bus in at_bus if bus in troubled],
            {"color": RED, "symbol": "x", "size": 12},
        ),
    ):
        if chosen:
            trace = markers(
                name,
                [places[bus] for bus in chosen],
                ["<br>".join(map(label, at_bus[bus])) for bus in chosen],
                marker,
            )
            if name != "Meter" or len(chosen) > _MOST_NAMED:
                yield trace
                continue
            yield trace | {
                "mode": "markers+text",
                "text": [label(bus, 16) for bus in chosen],
                "textposition": _sides([places[bus] for bus in chosen], places),
            }


def _sides(points: list[Point], places: dict[str, Point]) -> list[str]:
    """Each name goes on the side away from the nearest other, if that is near enough to touch it."""
    here, near = np.array(points) @ [1, 1j], _TOUCHING * np.ptp([*places.values()], axis=0).max()
    apart = here[:, None] - here + np.diag([np.inf] * len(here))
    nearest = apart[np.arange(len(here)), np.abs(apart).argmin(axis=1)]
    return ["top left" if abs(own) < near and own.real < 0 else "top right" for own in nearest]
