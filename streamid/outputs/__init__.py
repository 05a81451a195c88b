"""Estimate to the world. One module for each destination."""
