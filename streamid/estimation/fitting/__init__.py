"""Fits a circuit to what its meters have read. Every published value comes from here."""
