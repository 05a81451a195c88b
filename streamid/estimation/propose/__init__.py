"""The second step: which circuits are worth fitting. Each proposer hands over a `Proposal`."""
