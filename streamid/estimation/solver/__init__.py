"""States, weights, Gauss-Newton steps and covariances, with no physics in them."""
