"""The utility's model, as the estimator gets it."""

from collections.abc import Mapping

from streamid.circuit.circuit import Circuit


class Baseline:
    """Equal to itself alone, so that what is derived from it can be cached."""

    def __init__(self, circuit: Circuit, places: Mapping[str, int]) -> None:
        self.circuit = circuit
        self.places = places
        """Among its buses, of the configured ones that are on record."""
