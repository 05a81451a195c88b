"""Summary to estimate: pure functions on arrays. docs/method.md gives the whole picture."""
