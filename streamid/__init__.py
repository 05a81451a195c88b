"""Identifies a feeder's lines and impedances from µPMU phasors.

The names here are the public interface. Every submodule is private.
"""

from importlib.metadata import version

from streamid.api import denoise, fisher_information, identify, identify_readings
from streamid.errors import InputError
from streamid.estimate import Estimate, Line, Reason, Shunt

__version__ = version("streamid")
__all__ = [
    "Estimate",
    "InputError",
    "Line",
    "Reason",
    "Shunt",
    "__version__",
    "denoise",
    "fisher_information",
    "identify",
    "identify_readings",
]
