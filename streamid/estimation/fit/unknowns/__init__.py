"""What is unknown in each sample: a meter's clock, a regulator's tap, a missing value, the temperature.

Each of these moves the residuals in a known direction, by an amount that has a known variance. The amount is
read from the residuals and taken out of the sample, and the noise allows for what may be left in that
direction.
"""
