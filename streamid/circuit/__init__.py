"""Buses, and the elements between them. A circuit knows nothing of meters."""
