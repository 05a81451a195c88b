"""Finds a whole feeder from the phases of all its buses: laterals, switches, regulators and loops."""
