"""Prepares the samples for the search, allowing for noise, gains, clocks and voltage levels."""
