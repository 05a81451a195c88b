"""The numerical methods of the estimator: linear algebra, Gauss-Newton steps and learned variances.

Nothing in this package depends on the physics of a grid.
"""
