"""Simulates feeders as they are built, with OpenDSS as the power flow."""
