"""OpenDSS's own answers, for tests to hold ours against."""

import numpy as np
from opendssdirect import dss


def solved(path, *commands):
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Commands([f'redirect "{path}"', "set tolerance=1e-9 maxiterations=100", "solve", *commands])
    return engine


def fault_amperes(path, bus, phases="abc"):
    """The largest current of a three-phase fault and of an earth fault, with no load and the taps held."""

    def amperes(nodes):
        place = f"bus1={bus}.{'.'.join(map(str, nodes))} phases={len(nodes)} r=1e-7"
        engine = solved(path, "set controlmode=off", "batchedit load..* enabled=no", f"new fault.f {place}")
        engine.Command("solve")
        engine.Circuit.SetActiveElement("fault.f")
        return np.abs(np.array(engine.CktElement.Currents()).view(complex)).max()

    nodes = ["abc".index(phase) + 1 for phase in phases]
    return amperes(nodes) if len(nodes) == 3 else None, max(amperes([node]) for node in nodes)
