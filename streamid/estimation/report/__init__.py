"""The fifth step: turns a checked circuit into the estimate, with bus names and ohms."""
