"""What the figures share. Each is a plain description for plotly.js, which draws it in the browser."""

import html
from typing import Any

from streamid.textual.text import printable

Figure = dict[str, Any]
Trace = dict[str, Any]

INK, GREY = "#27313b", "#8a939c"
# After Okabe and Ito, whose colours stay apart for the colour-blind.
BLUE, SKY, ORANGE, PALE, RED, PURPLE = "#0072b2", "#8fd0f5", "#d98a00", "#ffe2a6", "#d55e00", "#b0478a"
GREEN = "#009e73"
SYMBOLS = {"switch": "square", "regulator": "triangle-up", "transformer": "circle-dot"}
Point = tuple[float, float]


def label(text: str, most: int | None = None) -> str:
    """Plotly reads some tags and entities in every text."""
    text = printable(text)
    if most and len(text) > most:  # names often differ only at their ends
        text = f"{text[: (most - 1) // 2]}…{text[-(most // 2) :]}"
    return html.escape(text, quote=False)


def figure(traces: list[Trace], height: int, **layout: Any) -> Figure:
    usual = {
        "height": height,
        "margin": {"l": 60, "r": 16, "t": 36, "b": 40},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "closest",
        "uirevision": "kept",
    }
    return {"data": traces, "layout": usual | layout}


def named_axis(names: list[str], most: int = 60, **more: Any) -> dict[str, Any]:
    """For values at 0, 1, 2 and so on. Of many names it shows only some, and pointing shows the rest."""
    ticks = list(range(0, len(names), -(-len(names) // most) or 1))
    return {
        "tickvals": ticks,
        "ticktext": [label(names[k], 24) for k in ticks],
        "tickfont": {"size": 11},
        "automargin": True,
        "zeroline": False,
        "showgrid": False,
        **more,
    }


def markers(name: str, points: list[Point], texts: list[str], marker: dict[str, Any]) -> Trace:
    x, y = zip(*points, strict=True)
    shown = {"mode": "markers", "marker": marker, "cliponaxis": False, **in_legend(name)}
    return {"x": x, "y": y, "hovertext": texts, "hoverinfo": "text", **shown}


def in_legend(name: str) -> Trace:
    return {"name": name, "showlegend": bool(name)}
