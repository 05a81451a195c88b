"""The utility's own model of the feeder, from a file. See docs/reference/records.md."""
