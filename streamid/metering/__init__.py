"""Meters and their channels: where each meter is in a circuit, what it reads, and how accurately."""
