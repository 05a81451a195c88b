"""A pandapower network, saved by `pandapower.to_json`."""

import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from streamid.config.baseline import Branch
from streamid.errors import InputError
from streamid.extras import load_pandapower
from streamid.records.case import FROM, STATUS, TO, Case, CaseBus, R, X, slack_nodes
from streamid.text import read_text


def read_case(path: Path, names: Collection[str]) -> Case:
    """`names` are those that may show the file's code page."""
    pandapower, text = load_pandapower(str(path)), read_text(path, names=names)
    from pandapower.converter.pypower import to_ppc

    try:
        with warnings.catch_warnings(action="ignore"):  # of its own calls to pandas
            net = pandapower.from_json_string(text, convert=True)
            if not isinstance(net, pandapower.pandapowerNet):
                raise ValueError("it holds something else")
            tables = to_ppc(net, False, "pi", init="flat", check_connectivity=False, mode="pf")
    except Exception as error:  # the reader raises whatever it happens to hit
        raise InputError(f"{path}: not a network that pandapower can read: {error!s:.200}") from None
    node = net._pd2ppc_lookups["bus"]
    buses = [
        CaseBus("" if missing else str(name).strip(), str(index), int(node[index]), float(kv))
        for index, name, missing, kv in zip(
            net.bus.index, net.bus["name"], net.bus["name"].isna(), net.bus["vn_kv"], strict=True
        )
    ]
    branches = [
        Branch(int(row[FROM]), int(row[TO]), complex(row[R], row[X]), bool(row[STATUS]))
        for row in tables["branch"].real
    ]
    return Case(float(tables["baseMVA"]), buses, [*branches, *_open_lines(net)], slack_nodes(tables["bus"]))


def _open_lines(net: Any) -> Iterator[Branch]:
    """pandapower's own tables leave them out, or end them at a node of their own."""
    node, switch = net._pd2ppc_lookups["bus"], net.switch
    opened = switch["element"][(switch["et"] == "l") & ~switch["closed"].astype(bool)]
    for line in net.line[~net.line["in_service"].astype(bool) | net.line.index.isin(opened)].itertuples():
        ohms = complex(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / line.parallel
        per_unit = ohms * net.sn_mva / net.bus["vn_kv"][line.from_bus] ** 2
        yield Branch(int(node[line.from_bus]), int(node[line.to_bus]), complex(per_unit), in_service=False)
