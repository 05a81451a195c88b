"""Estimates every voltage and current of each sample, from its meters and a fitted model."""
