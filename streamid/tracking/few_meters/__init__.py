"""Follows a feeder that has few meters."""
