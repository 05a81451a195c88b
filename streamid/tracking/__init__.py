"""Checks each sample as it comes, sorts the window into epochs, and reports what changed."""
