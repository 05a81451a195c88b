"""The fifth step: writes a checked circuit out, in names and ohms."""
