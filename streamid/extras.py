"""Packages that a plain install leaves out."""

from types import ModuleType

from streamid.errors import InputError


def load_pandapower(origin: str) -> ModuleType:
    try:
        import pandapower
    except ImportError:
        raise InputError(
            f"{origin}: this needs pandapower; install streamid with its extra, as in "
            "pip install '.[pandapower]'. MATPOWER's format needs nothing more"
        ) from None
    module: ModuleType = pandapower
    return module


def load_opendss(origin: str) -> ModuleType:
    try:
        import opendssdirect
    except ImportError:
        raise InputError(
            f"{origin}: this needs OpenDSSDirect.py; install streamid with its extra, as in "
            "pip install '.[opendss]'"
        ) from None
    module: ModuleType = opendssdirect
    return module
