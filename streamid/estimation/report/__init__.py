"""Writes a fitted model out in names and ohms."""
