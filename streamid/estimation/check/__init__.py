"""The fourth step: whether a fitted circuit deserves `good`. Each check has a file, listed in `checks.py`."""
