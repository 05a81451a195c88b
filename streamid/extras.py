"""Packages that a plain install leaves out."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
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
        with keeping_the_folder():
            import opendssdirect
    except ImportError:
        raise InputError(
            f"{origin}: this needs OpenDSSDirect.py; install streamid with its extra, as in "
            "pip install '.[opendss]'"
        ) from None
    module: ModuleType = opendssdirect
    return module


@contextmanager
def keeping_the_folder() -> Iterator[None]:
    """Let OpenDSS start, and then return to the working folder, from which it moves the process.

    It crashes in a folder that cannot be reached by its path, so it then starts from the root.
    """
    here = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
    try:
        if not os.access(os.path.realpath("."), os.X_OK):
            os.chdir("/")
        yield
    finally:
        os.fchdir(here)
        os.close(here)
