"""The paper's own methods, which fit every pair of buses."""
