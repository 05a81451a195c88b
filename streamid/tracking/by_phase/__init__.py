"""Follows a feeder with laterals, switches or regulators, by the circuit that has been fitted to it."""
