"""Reads the circuit that OpenDSS would solve. `reading.py` calls the steps in order."""
