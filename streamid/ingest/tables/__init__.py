"""CSV files as people and historians save them. See docs/reference/recordings.md."""
