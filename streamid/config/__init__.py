"""The configuration: what it holds, and how it is read."""
