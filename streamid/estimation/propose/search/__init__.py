"""Finds which of the metered buses are joined."""
