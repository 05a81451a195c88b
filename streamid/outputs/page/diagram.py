"""The feeder as a diagram, with what has changed, what is in doubt and what the records have wrong."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamid.errors import line_name
from streamid.estimate import Estimate
from streamid.outputs.listings import measured, taps_text
from streamid.outputs.page.layout import Place, lay_out
from streamid.outputs.page.plotting import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    PURPLE,
    RED,
    SKY,
    SYMBOLS,
    Figure,
    Trace,
    figure,
    in_legend,
    label,
    markers,
)
from streamid.outputs.page.status import Ends, Status, ends_of

_LANE_PIXELS, _LETTER_PIXELS, _LONGEST_NAME = 38, 7.2, 16
_BOWS = np.array([(0, 0.25), (0.25, 0), (0, -0.25), (-0.25, 0), (0, 0.7), (0.7, 0), (-0.7, 0), (0, -0.7)])
_CLEARANCE = 0.3
"""Both in columns and lanes. A line takes the first bow that passes all other buses by that much."""
_LATERALS: dict[str, dict[str, Any]] = {
    phases: {"color": colour, "width": 1.5 * len(phases), "dash": "solid" if len(phases) == 1 else "5px,2px"}
    for own, colour in ((("a", "ab"), RED), (("b", "bc"), GREEN), (("c", "ac"), BLUE))
    for phases in own
}
_Path = list[tuple[float, float]]


def places_of(estimate: Estimate) -> dict[str, Place]:
    index = {name: k for k, name in enumerate(estimate.buses)}
    lines = [(index[line.from_bus], index[line.to_bus]) for line in estimate.lines]
    sources = [index[name] for name in estimate.sources] or [a for a, _ in lines[:1]]
    return {estimate.buses[bus]: place for bus, place in lay_out(len(index), lines, sources).items()}


def diagram(status: Status, estimate: Estimate) -> Figure:
    """It keeps room for each name, and so may be wider than the page."""
    places = places_of(estimate)
    columns, lanes = (np.max([place[:2] for place in places.values()], axis=0) + 1).tolist()
    halves = [_LETTER_PIXELS * min(len(bus), _LONGEST_NAME) / 2 for bus in estimate.buses]
    pairs = zip(map(places.__getitem__, estimate.buses), halves, strict=True)
    step = max((half + halves[place.parent] for place, half in pairs if place.parent is not None), default=0)
    edge = round(max(halves))
    hidden = {"visible": False}
    return figure(
        [*_lines(status, estimate, places), *_buses(status, estimate, places)],
        _LANE_PIXELS * (lanes + 1) + 44,
        margin={"l": edge, "r": edge, "t": 40, "b": 4},
        xaxis=hidden | {"range": [-0.3, columns - 0.7]},
        yaxis=hidden | {"range": [lanes - 0.1, -1.1]},
        showlegend=True,
        meta={"least_width": round(columns * max(step + 8, 26)) + 2 * edge},
    )


def _lines(status: Status, estimate: Estimate, places: dict[str, Place]) -> Iterator[Trace]:
    lines = {ends_of(line): line for line in estimate.lines}
    paths = {
        ends: _path([places[str(bus)] for bus in ends], places, estimate.buses, ends in lines)
        for ends in [*lines, *status.changes, *status.differences]
        if len(ends) == 2 and ends <= places.keys()
    }

    def drawn(name: str, chosen: Iterable[Ends], **style: Any) -> Iterator[Trace]:
        if points := [point for ends in chosen if ends in paths for point in (*paths[ends], (None, None))]:
            x, y = zip(*points, strict=True)
            yield {"x": x, "y": y, "mode": "lines", "line": style, "hoverinfo": "skip", **in_legend(name)}

    elements = {ends_of(own): own for own in estimate.elements if ends_of(own) in lines and own.in_service}
    doubtful, idle = {ends for ends, line in lines.items() if status.is_doubtful(line)}, status.idle
    equivalent = {ends for ends, line in lines.items() if line.may_be_equivalent} - doubtful
    yield from drawn("Changed", status.changes, color=SKY, width=10)
    yield from drawn("", [e for e in lines if e in doubtful], color=PALE, width=10)
    plain = [ends for ends in lines if ends not in doubtful | equivalent | idle]
    laterals = {
        ends: own.phases for ends, own in elements.items() if estimate.has_laterals and len(own.phases) < 3
    }
    yield from drawn("Line", [e for e in plain if e not in laterals], color=INK, width=2 + bool(laterals))
    for phases, style in _LATERALS.items():
        yield from drawn(
            f"Phase{'s' * len(phases[1:])} {phases}", [e for e in plain if laterals.get(e) == phases], **style
        )
    yield from drawn("Idle spur", [e for e in lines if e in idle], color=GREY, width=1.5)
    yield from drawn("May be an equivalent", [e for e in lines if e in equivalent], color=GREY, width=2)
    yield from drawn("Doubtful", [e for e in lines if e in doubtful], color=ORANGE, width=3, dash="6px,3px")
    yield from drawn("Open", [e for e in paths if e not in lines], color=INK, width=1.5, dash="2px,4px")

    def text(ends: Ends) -> str:
        said = [own.message for own in (status.changes.get(ends), status.differences.get(ends)) if own]
        if line := lines.get(ends):
            r, x = measured(line.r_ohm, line.r_sigma), measured(line.x_ohm, line.x_sigma)
            said[:0] = [line_name((line.from_bus, line.to_bus)), f"R {r} Ω, X {x} Ω"]
        if (own := elements.get(ends)) and not estimate.is_plain:
            taps = f", taps {taps_text(own)}" * (own.kind == "regulator")
            said.insert(1, f"{own.kind.capitalize()} on {own.phases}{taps}")
        return "<br>".join(map(label, said))

    for kind, symbol in SYMBOLS.items():
        if chosen := [ends for ends, own in elements.items() if own.kind == kind]:
            marker = {"symbol": symbol, "size": 11, "color": "#fff", "line": {"color": INK, "width": 2}}
            yield markers(
                kind.capitalize(), [_middle(paths[ends]) for ends in chosen], list(map(text, chosen)), marker
            )

    for name, differs, marker in (
        ("", False, {"color": INK, "opacity": 0, "size": 12}),
        ("Differs from the records", True, {"color": PURPLE, "symbol": "diamond", "size": 11}),
    ):
        if chosen := [ends for ends in paths if (ends in status.differences) == differs]:
            yield markers(name, [_middle(paths[ends]) for ends in chosen], list(map(text, chosen)), marker)


def _buses(status: Status, estimate: Estimate, places: dict[str, Place]) -> Iterator[Trace]:
    troubles = {pmu.bus: pmu.trouble for pmu in status.pmus if pmu.trouble}
    for name, chosen, marker in (
        ("", list(places), {"color": INK, "size": 6}),
        ("Source", estimate.sources, {"color": INK, "symbol": "square", "size": 12}),
        (
            "Near load without a PMU",
            estimate.unmetered_load,
            {"color": ORANGE, "symbol": "triangle-down", "size": 12},
        ),
        ("PMU in trouble", list(troubles), {"color": RED, "symbol": "x", "size": 12}),
    ):
        if buses := [bus for bus in chosen if bus in places]:
            texts = ["<br>".join(map(label, filter(None, (bus, troubles.get(bus))))) for bus in buses]
            trace = markers(name, [places[bus][:2] for bus in buses], texts, marker)
            names = {"text": [label(bus, _LONGEST_NAME) for bus in buses], "textposition": "top center"}
            yield trace if name else trace | names | {"mode": "markers+text", "textfont": {"size": 11}}


def _path(ends: list[Place], places: dict[str, Place], buses: tuple[str, ...], is_closed: bool) -> _Path:
    """Square for a line of the tree, and bowed for any other, so that it hides none."""
    near, far = sorted(ends, key=lambda place: place[:2])
    if is_closed and far.parent is not None and places[buses[far.parent]] == near:
        return [near[:2], (near.column, far.lane), far[:2]]
    share = np.linspace(0, 1, 16)[:, None]
    curves = (1 - share) * near[:2] + share * far[:2] + 4 * share * (1 - share) * _BOWS[:, None]
    others = np.array([place[:2] for place in places.values() if place not in ends] or [(-9, -9)])
    clearance = np.linalg.norm(curves[:, :, None] - others, axis=-1).min(axis=(1, 2))
    along_a_line = (_BOWS[:, 1] == 0) & (near.lane == far.lane) | (_BOWS[:, 0] == 0) & (
        near.column == far.column
    )
    best = int(np.where(along_a_line, -1, np.minimum(clearance, _CLEARANCE)).argmax())
    return list(map(tuple, curves[best].round(3).tolist()))


def _middle(path: _Path) -> tuple[float, float]:
    (x0, y0), (x1, y1) = path[len(path) // 2 :][:2]
    return (x0 + x1) / 2, (y0 + y1) / 2
