"""The status page, and the same as one file. See docs/guides/results.md."""
