"""The options of `streamid-sim` that place the meters, and that make a feeder and its sensors imperfect."""

import shlex
from pathlib import Path
from typing import Annotated, Any, cast, get_args

from typer import Option

from streamid.errors import InputError, suggestion
from streamid_sim import faults, switching
from streamid_sim.circuits.layouts import line_meter
from streamid_sim.circuits.simulation import Place
from streamid_sim.faults import SensorFault
from streamid_sim.instruments import Instruments
from streamid_sim.switching import Switching


def _share(text: str) -> object:
    return Option(min=0, max=1, help=text, rich_help_panel="Bad data")


TransformerClass = Annotated[
    float,
    Option("--class", min=0, max=10, help="The instrument transformers' class.", rich_help_panel="Sensors"),
]
LoadDependent = Annotated[
    bool, Option("--load-dependent", help="Current errors grow at light load.", rich_help_panel="Sensors")
]
Spread = Annotated[
    tuple[float, float], Option(help="The range of a factor on each bus's noise.", rich_help_panel="Sensors")
]
Correlation = Annotated[
    float, Option(min=0, max=0.999, help="The noise's correlation between frames.", rich_help_panel="Sensors")
]
FieldNoise = Annotated[
    bool,
    Option("--field-noise", help="Use real µPMUs' noise, and not --noise.", rich_help_panel="Sensors"),
]
Clocks = Annotated[
    tuple[float, float],
    Option(help="Sigmas of each clock's offset and of its jitter, in radians.", rich_help_panel="Sensors"),
]
PoorClocks = Annotated[
    float,
    Option(
        min=0,
        max=1,
        help="The share of the PMUs whose clocks err as --clocks says.",
        rich_help_panel="Sensors",
    ),
]
_LAYOUT, _RECORDS = "Meters on an OpenDSS circuit", "Records of an OpenDSS circuit"
Meters = Annotated[
    list[str] | None,
    Option(
        "--meter",
        help="'BUS' for a meter of its injection, 'BUS toward OTHER' for one on a line, or 'BUS voltage' for "
        "one with no current. Repeat it for more.",
        rich_help_panel=_LAYOUT,
    ),
]
LineMeters = Annotated[
    int, Option(min=0, help="So many meters on lines that are drawn at random.", rich_help_panel=_LAYOUT)
]
Metered = Annotated[
    float,
    Option(
        min=0,
        max=1,
        help="The share of the buses that get a meter, drawn at random.",
        rich_help_panel=_LAYOUT,
    ),
]
Layout = Annotated[
    Path | None,
    Option(
        "--config", "-c", help="Put the meters where this configuration has them.", rich_help_panel=_LAYOUT
    ),
]
WrongLengths = Annotated[
    float,
    Option(
        min=0,
        max=1,
        help="The relative standard deviation of each length on record.",
        rich_help_panel=_RECORDS,
    ),
]
WrongLines = Annotated[
    list[str] | None,
    Option(
        "--wrong-line",
        help="'LINE FACTOR': that line is so many times as long on record. Repeat it for more.",
        rich_help_panel=_RECORDS,
    ),
]
Temperature = Annotated[
    float,
    Option(min=0, max=100, help="The lines' daily swing, in kelvin either way.", rich_help_panel="The grid"),
]
MeteredCapacitors = Annotated[
    bool,
    Option(
        "--metered-capacitors",
        help="Put an OpenDSS circuit's capacitors behind PMUs.",
        rich_help_panel="The grid",
    ),
]
Switches = Annotated[
    list[str] | None,
    Option(
        "--switch",
        help="'MINUTE open A B', or close A B, impedance A B FACTOR, capacitor BUS KVAR, tap FACTOR, or "
        "regulator A B FACTOR. Repeat it for more.",
        rich_help_panel="The grid",
    ),
]
Faults = Annotated[
    list[str] | None,
    Option(
        "--fault",
        help="'FROM[-TO] KIND BUS', in minutes. KIND is silent, frozen, reversed or swapped; or, with a last "
        "number, current_scale, voltage_scale, clock (µs a minute) or jump (mrad). Repeat it for more.",
        rich_help_panel="Bad data",
    ),
]
Spikes = Annotated[float, _share("The share of minutes with a spike.")]
Sags = Annotated[float, _share("The share of minutes with a short circuit.")]
Missing = Annotated[float, _share("The share of minutes with an empty cell.")]
Gaps = Annotated[float, _share("The share of the minutes in which each PMU is silent.")]
Loss = Annotated[float, _share("The share of its frames that each PMU loses. It needs --frames.")]


def parse_switching(text: str) -> Switching:
    time, kind, rest = _words("--switch", text, get_args(switching.Kind))
    count = {"tap": 0, "capacitor": 1}.get(kind, 2)
    if not count + (kind not in ("open", "close")) <= len(rest) <= count + (kind != "open"):
        raise InputError(f"--switch {text!r}: that is not the form of {kind!r}; see --help")
    minute, *value = (_number("--switch", text, word) for word in (time, *rest[count:]))
    if kind != "capacitor" and value and value[0] <= 0:
        raise InputError(f"--switch {text!r}: a factor must be above zero")
    return Switching(minute, cast(switching.Kind, kind), tuple(rest[:count]), *value)


def parse_fault(text: str) -> SensorFault:
    time, kind, rest = _words("--fault", text, get_args(faults.Kind))
    if len(rest) not in (1, 2):
        raise InputError(f"--fault {text!r}: expected a bus after {kind!r}, and one number at most")
    start, _, end = time.partition("-")
    numbers = (_number("--fault", text, word) for word in (start, end or "1e18", *rest[1:]))
    return SensorFault(cast(faults.Kind, kind), rest[0], *numbers)


def parse_meter(text: str) -> Place:
    match _split("--meter", text):
        case [bus]:
            return Place(bus, bus)
        case [bus, "toward", other]:
            return line_meter(bus, other)
        case [bus, "voltage"]:
            return Place(f"{bus} voltage", bus, has_current=False)
    raise InputError(f"--meter {text!r}: expected 'BUS', 'BUS toward OTHER' or 'BUS voltage'")


def parse_wrong_line(text: str) -> tuple[str, float]:
    match _split("--wrong-line", text):
        case [line, word] if (factor := _number("--wrong-line", text, word)) > 0:
            return line, factor
    raise InputError(f"--wrong-line {text!r}: expected the name of a line, and a factor above zero")


def instruments(
    transformer_class: float, clocks: tuple[float, float], poor_clocks: float, **others: Any
) -> Instruments:
    if not all(0 <= sigma <= 10 for sigma in clocks):
        raise InputError(f"--clocks: expected two sigmas from 0 to 10 radians, but found {clocks}")
    if poor_clocks < 1 and not any(clocks):
        raise InputError("--poor-clocks says how many clocks err; give --clocks to say by how much")
    offset, jitter = clocks
    return Instruments(
        transformer_class, clock_offset=offset, clock_jitter=jitter, poor_clocks=poor_clocks, **others
    )


def _split(option: str, text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:
        raise InputError(f"{option} {text!r}: a quotation is not closed") from None


def _words(option: str, text: str, kinds: tuple[str, ...]) -> tuple[str, str, list[str]]:
    try:
        time, kind, *rest = shlex.split(text)
    except ValueError:
        raise InputError(f"{option} {text!r}: expected a minute, a kind and its buses; see --help") from None
    if kind not in kinds:
        raise InputError(
            f"{option} {text!r}: {kind!r} is none of {', '.join(kinds)}{suggestion(kind, kinds)}"
        )
    return time, kind, rest


def _number(option: str, text: str, word: str) -> float:
    try:
        if abs(number := float(word)) < float("inf"):
            return number
    except ValueError:
        pass
    raise InputError(f"{option} {text!r}: {word!r} is not a number")
