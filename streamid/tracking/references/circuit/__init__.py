"""The reference for laterals, regulators and transformers: a circuit that is fitted phase by phase."""
