"""The utility's own pandapower network, with what the meters have measured put in."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from streamid.circuit.elements import Line
from streamid.estimate import Element
from streamid.extras import load_pandapower
from streamid.outputs.exports.corrections import as_listed, corrections, preamble
from streamid.outputs.exports.model import Model
from streamid.records.pandapower_net import read_case
from streamid.textual.text import read_text


def encode(model: Model, records: Path, path: Path) -> tuple[bytes, list[str]]:
    pandapower, circuit = load_pandapower(str(records)), read_case(records, model.buses, None).circuit
    with warnings.catch_warnings(action="ignore"):  # of its own calls to pandas
        net = pandapower.from_json_string(read_text(records, names=model.buses), convert=True)
        net["streamid"] = {"verdict": model.verdict, "notes": preamble(model, records)}
        net.line["standing"] = "unmeasured"
        for element, recorded in corrections(model, circuit, records):
            table, _, index = recorded.name.partition(".")
            if element.in_service != recorded.closed:
                _switch(net, table, int(index), element.in_service)
            elif table == "line":
                _correct_line(net, int(index), element)
            elif table == "trafo" and element.differs:
                _correct_transformer(net, int(index), element, recorded)
        return str(pandapower.to_json(net)).encode(), []


def _switch(net: Any, table: str, index: int, closed: bool) -> None:
    if table == "switch":
        net.switch.loc[index, "closed"] = closed
        return
    own = (net.switch["et"] == table[0]) & (net.switch["element"] == index)
    net.switch.loc[own, "closed"] = closed
    net[table].loc[index, "in_service"] = closed or bool(own.any())


def _correct_line(net: Any, index: int, element: Element) -> None:
    per_km = net.line.loc[index, "parallel"] / net.line.loc[index, "length_km"]
    net.line.loc[index, ["r_ohm_per_km", "x_ohm_per_km"]] = element.r_ohm * per_km, element.x_ohm * per_km
    net.line.loc[index, "standing"] = element.standing
    if len(element.phases) == 3 and "r0_ohm_per_km" in net.line:
        zero = [np.sum(own) / 3 * per_km for own in (element.r_matrix_ohm, element.x_matrix_ohm)]
        net.line.loc[index, ["r0_ohm_per_km", "x0_ohm_per_km"]] = zero


def _correct_transformer(net: Any, index: int, element: Element, recorded: Line) -> None:
    percent = net.trafo.loc[index, "vk_percent"] / abs(as_listed(recorded, element))
    measured = math.hypot(element.r_ohm, element.x_ohm), max(element.r_ohm, 0)
    net.trafo.loc[index, ["vk_percent", "vkr_percent"]] = [percent * own for own in measured]
