"""A feeder with few meters, and most of its load unmetered. See docs/meters.md."""
