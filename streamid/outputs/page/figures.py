"""The charts: the lines with their error bars, the admittance matrix, their history, and the transformers."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from streamid.arrays import Floats
from streamid.errors import line_name
from streamid.estimate import Estimate
from streamid.outputs.listings import measured
from streamid.outputs.page.circuit_map import circuit_map
from streamid.outputs.page.diagram import diagram, places_of
from streamid.outputs.page.plotting import BLUE, PURPLE, RED, Figure, Trace, figure, label, named_axis
from streamid.outputs.page.profile import voltage_profile
from streamid.outputs.page.status import Status, ends_of

_PARTS = (("R", RED, -0.15), ("X", BLUE, 0.15))
"""With the colour of each, and its shift, which keeps the two apart."""
_SIGMAS = 2
_STEPS = [float(f"{step}e{power}") for power in range(-9, 10) for step in (1, 3)]
_LOG_TICKS = {"tickvals": _STEPS, "ticktext": [f"{step:g}" for step in _STEPS]}


def figures(status: Status) -> dict[str, Any]:
    """By the ids of their places on the page. The history is drawn for one line at a time."""
    if not (estimate := status.estimate):
        return {"figures": {}}
    drawn = {"diagram": (circuit_map if estimate.has_whole_circuit else diagram)(status, estimate)}
    if status.shown is estimate:
        drawn["heat-map"] = _heat_map(estimate)
    estimate = status.shown or estimate
    drawn["error-bars"] = _error_bars(status, estimate)
    if status.state:
        drawn["profile"] = voltage_profile(status.state)
    if is_calibrated(estimate):
        drawn["calibration"] = _calibration(estimate)
    return {"figures": drawn, "history": _history(status, estimate)}


def is_calibrated(estimate: Estimate) -> bool:
    return any(sensor.voltage.ratio_sigma or sensor.current.ratio_sigma for sensor in estimate.sensors)


def _error_bars(status: Status, estimate: Estimate) -> Figure:
    """Good error bars are smaller than their dots, so a second panel gives their size."""
    lines = estimate.lines
    names = [line_name((line.from_bus, line.to_bus)) for line in lines]
    values = np.array([(line.r_ohm, line.x_ohm, line.r_sigma, line.x_sigma) for line in lines]).reshape(-1, 4)
    records = [getattr(status.differences.get(ends_of(line)), "recorded", None) for line in lines]
    traces = []
    for k, (part, colour, shift) in enumerate(_PARTS):
        ohms, sigma = values[:, k], values[:, k + 2]
        dots = _dots(part, colour, shift, names, ohms, sigma, "Ω")
        share = 100 * _SIGMAS * sigma / np.hypot(*values[:, :2].T).clip(1e-12)
        traces += [dots, dots | {"y": share.tolist(), "error_y": None, "yaxis": "y2", "showlegend": False}]
        if any(records):
            marks = {"color": PURPLE, "symbol": "diamond-open", "size": 9}
            on_record = [record and (record.r_ohm, record.x_ohm)[k] for record in records]
            shown = {"name": "On record, where it differs", "legendgroup": "records", "showlegend": not k}
            traces.append(
                {"x": dots["x"], "y": on_record, "mode": "markers", "marker": marks, "hoverinfo": "y"} | shown
            )
    return figure(
        traces,
        500,
        xaxis=named_axis(names, anchor="y2", tickangle=-60, range=[-1, len(names)]),
        yaxis={"title": {"text": "Ω"}, "domain": [0.38, 1], "rangemode": "tozero"},
        yaxis2={"title": {"text": "Error bar, % of |Z|"}, "domain": [0, 0.3], "type": "log", **_LOG_TICKS},
    )


def _heat_map(estimate: Estimate) -> Figure:
    names = list(places_of(estimate))
    order = [estimate.buses.index(name) for name in names]
    size = np.abs(estimate.admittance.to_array(len(names)))[np.ix_(order, order)]
    row, column = np.nonzero(size)
    powers = np.log10(size[row, column])
    trace = {
        "type": "heatmap",
        "x": column.tolist(),
        "y": row.tolist(),
        "z": powers.round(3).tolist(),
        "text": [
            f"{label(names[a])}, {label(names[b])}: {size[a, b]:.4g} S"
            for a, b in zip(row, column, strict=True)
        ],
        "hoverinfo": "text",
        "hoverongaps": False,
        "colorscale": "Viridis",
        "reversescale": True,
        "colorbar": {
            "title": {"text": "|Y| (S)"},
            "tickvals": np.log10(_STEPS).tolist(),
            "ticktext": _LOG_TICKS["ticktext"],
            "thickness": 14,
        },
    }
    return figure(
        [trace],
        int(np.clip(16 * len(names) + 140, 460, 900)),
        xaxis=named_axis(names, 40, constrain="domain", tickangle=-90),
        yaxis=named_axis(names, 40, constrain="domain", scaleanchor="x", autorange="reversed"),
        plot_bgcolor="#f4f6f8",
    )


def _calibration(estimate: Estimate) -> Figure:
    names = [" ".join(filter(None, (sensor.bus, sensor.phase))) for sensor in estimate.sensors]
    traces = []
    for kind, (_, colour, shift) in zip(("voltage", "current"), _PARTS, strict=True):
        channels = [getattr(sensor, kind) for sensor in estimate.sensors]
        ratio, ratio_sigma, phase, phase_sigma = np.array(
            [(own.ratio_error, own.ratio_sigma, own.phase_error, own.phase_sigma) for own in channels]
        ).T
        traces.append(_dots(kind.title(), colour, shift, names, 100 * ratio, 100 * ratio_sigma, "%"))
        lower = _dots(kind.title(), colour, shift, names, 1000 * phase, 1000 * phase_sigma, "mrad")
        traces.append(lower | {"yaxis": "y2", "showlegend": False})
    return figure(
        traces,
        420,
        xaxis=named_axis(names, anchor="y2", tickangle=-60, range=[-1, len(names)]),
        yaxis={"title": {"text": "Ratio error, %"}, "domain": [0.54, 1]},
        yaxis2={"title": {"text": "Phase error, mrad"}, "domain": [0, 0.46]},
    )


def _dots(
    part: str, colour: str, shift: float, names: list[str], value: Floats, sigma: Floats, unit: str
) -> Trace:
    return {
        "name": part,
        "legendgroup": part,
        "x": (np.arange(len(names)) + shift).tolist(),
        "y": value.tolist(),
        "error_y": {"array": (_SIGMAS * sigma).tolist(), "thickness": 1, "width": 3 * (len(names) < 100)},
        "mode": "markers",
        "marker": {"color": colour, "size": 6 if len(names) < 100 else 4},
        "hovertext": [
            f"{label(name)}<br>{part} {measured(*own)} {unit}"
            for name, *own in zip(names, value, sigma, strict=True)
        ],
        "hoverinfo": "text",
    }


def _history(status: Status, estimate: Estimate) -> dict[str, Any]:
    """A figure without values, and each line's R, X and error bars to put in it. Changed lines come first."""
    points = status.history
    names = {ends_of(line): (line.from_bus, line.to_bus) for line in estimate.lines}
    # Of the lines that are gone, only those that an event names: the others were guesses.
    names |= {
        ends: (str(own.from_bus), str(own.to_bus))
        for ends, own in status.changes.items()
        if ends not in names
    }
    order = sorted(names, key=lambda ends: (ends not in status.changes, ends not in status.differences))
    place = {tuple(sorted(names[ends])): k for k, ends in enumerate(order)}
    values = np.full((len(order) + 1, 4, len(points)), np.nan)
    for k, point in enumerate(points):
        values[[place.get(pair, -1) for pair in point.lines], :, k] = point.values.reshape(-1, 4)
    values[:, 2:] *= _SIGMAS
    times = [_clock(point.time) for point in points]
    symbols = ["circle" if point.verdict == "good" else "circle-open" for point in points]
    traces = [
        {
            "name": part,
            "x": times,
            "yaxis": f"y{k}",
            "mode": "lines+markers",
            "line": {"color": colour, "width": 1},
            "marker": {"symbol": symbols, "size": 6},
            "error_y": {"thickness": 1, "width": 0},
            "showlegend": False,
        }
        for k, (part, colour, _) in zip(("", 2), _PARTS, strict=True)
    ]
    empty = figure(
        traces,
        380,
        xaxis={
            "type": "date",
            "anchor": "y2",
            "title": {"text": "End of the window, UTC"},
            "automargin": True,
        },
        yaxis={"title": {"text": "R, Ω"}, "domain": [0.54, 1], "automargin": True},
        yaxis2={"title": {"text": "X, Ω"}, "domain": [0, 0.46], "automargin": True},
    )
    if len(points) == 1:  # or the axis would span two milliseconds
        empty["layout"]["xaxis"]["range"] = [_clock(points[0].time + seconds) for seconds in (-3600, 3600)]
    lines = [
        {"name": line_name(names[ends]), "values": values[k].round(9).tolist()}
        for k, ends in enumerate(order)
    ]
    return {"figure": empty, "lines": lines}


def _clock(time: float) -> str:
    """As text, since Plotly would show a number in the reader's own time zone."""
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
