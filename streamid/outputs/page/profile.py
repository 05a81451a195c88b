"""The voltage profile: each phase's voltage against its distance from the source, with its band."""

from streamid.feeder_state import FeederState
from streamid.outputs.page.plotting import BLUE, GREEN, RED, Figure, Trace, figure, label

_COLOURS = {"a": RED, "b": BLUE, "c": GREEN}
_SIGMAS = 2


def voltage_profile(state: FeederState) -> Figure:
    traces = [trace for phase in _COLOURS for trace in _of_phase(state, phase)]
    return figure(
        traces,
        420,
        xaxis={
            "title": {"text": "Impedance of the lines from the source, Ω"},
            "zeroline": False,
            "automargin": True,
        },
        yaxis={"title": {"text": "Voltage, per unit"}, "automargin": True},
    )


def _of_phase(state: FeederState, phase: str) -> list[Trace]:
    """Return the band and the line along each element, and a dot at each bus."""
    points = {
        bus.bus: (bus.distance_ohm, bus.v_mag[k] / bus.v_base, _SIGMAS * bus.v_sigma[k] / bus.v_base)
        for bus in state.buses
        if (k := bus.phases.find(phase)) >= 0 and bus.v_mag[k]
    }
    if not points:
        return []
    band: list[tuple[float | None, float | None]] = []
    line: list[tuple[float | None, float | None]] = []
    for element in state.elements:
        if phase in element.phases and element.from_bus in points and element.to_bus in points:
            (x, y, width), (x_far, y_far, width_far) = points[element.from_bus], points[element.to_bus]
            band += [
                (x, y - width),
                (x_far, y_far - width_far),
                (x_far, y_far + width_far),
                (x, y + width),
                (None, None),
            ]
            line += [(x, y), (x_far, y_far), (None, None)]
    colour, shared = (
        _COLOURS[phase],
        {"legendgroup": phase, "showlegend": False, "hoverinfo": "skip", "mode": "lines"},
    )
    distances, volts, widths = zip(*points.values(), strict=True)
    return [
        {
            "x": [x for x, _ in band],
            "y": [y for _, y in band],
            "fill": "toself",
            "fillcolor": colour,
            "opacity": 0.15,
            "line": {"width": 0},
        }
        | shared,
        {"x": [x for x, _ in line], "y": [y for _, y in line], "line": {"color": colour, "width": 1}}
        | shared,
        {
            "name": f"Phase {phase}",
            "legendgroup": phase,
            "showlegend": any(bus.phases != "a" for bus in state.buses),
            "x": distances,
            "y": volts,
            "mode": "markers",
            "marker": {"color": colour, "size": 5},
            "hovertext": [
                f"{label(name)}: {pu:.4f} ± {width / _SIGMAS:.4f}"
                for name, pu, width in zip(points, volts, widths, strict=True)
            ],
            "hoverinfo": "text",
        },
    ]
