"""The latest samples, and their summary."""
