"""Draws a circuit around meters without angles from their readings alone, for a feeder that has no records.

More load at one meter lowers the voltage at another by the impedance that their paths from the source share.
`changes.py` prepares the readings, and `sensitivity.py` measures those shared impedances. `phases.py` sorts
the meters by phase, `tree.py` finds the junctions, and `drawing.py` turns all that into a circuit, which then
stands in for the records.
"""
