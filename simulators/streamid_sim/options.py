"""The options of `streamid-sim simulate` that make a feeder and its sensors imperfect."""

import shlex
from typing import Annotated, cast, get_args

from typer import Option

from streamid.errors import InputError, suggestion
from streamid_sim import faults, switching
from streamid_sim.faults import SensorFault
from streamid_sim.switching import Switching


def _share(text: str) -> object:
    return Option(min=0, max=1, help=text, rich_help_panel="Bad data")


TransformerClass = Annotated[
    float, Option("--class", min=0, max=10, help="Of the instrument transformers.", rich_help_panel="Sensors")
]
LoadDependent = Annotated[
    bool, Option("--load-dependent", help="Current errors grow at light load.", rich_help_panel="Sensors")
]
Spread = Annotated[
    tuple[float, float], Option(help="The range of a factor on each bus's noise.", rich_help_panel="Sensors")
]
Correlation = Annotated[
    float, Option(min=0, max=0.999, help="Of the noise, between frames.", rich_help_panel="Sensors")
]
FieldNoise = Annotated[
    bool,
    Option("--field-noise", help="As real µPMUs have it, in place of --noise.", rich_help_panel="Sensors"),
]
Clocks = Annotated[
    tuple[float, float],
    Option(help="Sigmas of each clock's offset and of its jitter, in radians.", rich_help_panel="Sensors"),
]
Temperature = Annotated[
    float,
    Option(min=0, max=100, help="The lines' daily swing, in kelvin either way.", rich_help_panel="The grid"),
]
MeteredCapacitors = Annotated[
    bool,
    Option(
        "--metered-capacitors",
        help="Of an OpenDSS circuit: they are behind the PMUs.",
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
