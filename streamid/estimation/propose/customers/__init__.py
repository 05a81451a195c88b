"""Finds the phase, the service transformer and the sign of the power of each meter without angles."""
