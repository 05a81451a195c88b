"""The search for the topology, which finds the pairs of metered buses that are joined by lines."""
