"""Builds a circuit that agrees with the data of a few meters, for a feeder that has no records."""
