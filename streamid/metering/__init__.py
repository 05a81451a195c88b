"""Meters and their channels: where each stands in a circuit, what it reads, and how well."""
