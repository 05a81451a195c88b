"""Summary to estimate: pure functions on arrays. docs/method/estimator.md gives the whole picture."""
