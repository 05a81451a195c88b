"""The reference where load has no meter: the usual steps of the currents, and those that switches make."""
