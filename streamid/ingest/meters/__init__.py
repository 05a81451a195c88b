"""Reads the files of meters without angles: smart meters and SCADA."""
