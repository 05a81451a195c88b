"""Bytes to frames. One module for each format; bad input stops here."""
