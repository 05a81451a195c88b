"""A pandapower network, for `pandapower.from_json`."""

import warnings
from math import nan
from pathlib import Path

from streamid.errors import line_name
from streamid.extras import load_pandapower
from streamid.outputs.exports.model import Model


def encode(model: Model, path: Path) -> bytes:
    """Each line is 1 km long, so that its ohms per kilometre are its ohms. Its rating is not known."""
    pandapower, names, kv, lines = load_pandapower(str(path)), model.buses, model.nominal_kv, model.branches
    with warnings.catch_warnings(action="ignore"):  # of its own calls to pandas
        net = pandapower.create_empty_network(model.feeder, model.frequency_hz)
        net["streamid"] = {"verdict": model.verdict, "notes": model.preamble}
        pandapower.create_buses(net, len(names), kv, name=list(names))
        for bus in model.source_buses:
            pandapower.create_ext_grid(net, bus)
        pandapower.create_lines_from_parameters(
            net,
            [line.a for line in lines],
            [line.b for line in lines],
            length_km=1.0,
            r_ohm_per_km=[line.ohms.real for line in lines],
            x_ohm_per_km=[line.ohms.imag for line in lines],
            c_nf_per_km=0.0,
            max_i_ka=nan,
            name=[line_name((names[line.a], names[line.b])) for line in lines],
        )
        for key in ("r_sigma", "x_sigma", "certainty"):
            values = (getattr(line.listed, key, None) for line in lines)
            net.line[key] = [nan if value is None else value for value in values]
        if model.admittance_zero:
            zero = [line.zero_ohms or complex(nan, nan) for line in lines]
            net.line["r0_ohm_per_km"] = [ohms.real for ohms in zero]
            net.line["x0_ohm_per_km"] = [ohms.imag for ohms in zero]
            net.line["c0_nf_per_km"] = 0.0
        for bus, siemens in model.shunt_siemens.items():
            pandapower.create_shunt(net, bus, q_mvar=-siemens.imag * kv**2, p_mw=siemens.real * kv**2)
        return str(pandapower.to_json(net)).encode()
