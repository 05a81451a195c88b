"""A pandapower network, for `pandapower.from_json`."""

import warnings
from cmath import phase
from math import degrees, nan
from pathlib import Path

from streamid.errors import line_name
from streamid.extras import load_pandapower
from streamid.outputs.exports.model import Branch, Model


def encode(model: Model, path: Path) -> bytes:
    """Each line is 1 km long, so that its ohms per kilometre are its ohms. Its rating is not known."""
    pandapower, names, kv = load_pandapower(str(path)), model.buses, model.kilovolts
    lines = [line for line in model.branches if line.ratio == 1]
    with warnings.catch_warnings(action="ignore"):  # of its own calls to pandas
        net = pandapower.create_empty_network(model.feeder, model.frequency_hz)
        net["streamid"] = {"verdict": model.verdict, "notes": [*model.preamble, *model.left_out]}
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
        for own in (line for line in model.branches if line.ratio != 1):
            pandapower.create_transformer_from_parameters(
                net, own.a, own.b, name=line_name((names[own.a], names[own.b])), **_nameplate(own, kv[own.a])
            )
        for bus, siemens in model.shunt_siemens.items():
            power = siemens * kv[bus] ** 2
            pandapower.create_shunt(net, bus, q_mvar=-power.imag, p_mw=power.real)
        return str(pandapower.to_json(net)).encode()


def _nameplate(transformer: Branch, kv: float) -> dict[str, float]:
    """For 1 MVA, since its rating is not known, and with its taps in its second voltage."""
    second = kv * abs(transformer.ratio)
    percent = 100 * transformer.ohms / second**2
    return {
        "sn_mva": 1.0,
        "vn_hv_kv": kv,
        "vn_lv_kv": second,
        "vk_percent": abs(percent),
        "vkr_percent": max(percent.real, 0),
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": -degrees(phase(transformer.ratio)),
    }
