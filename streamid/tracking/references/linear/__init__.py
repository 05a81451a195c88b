"""The reference that needs no topology: linear relations between the channels, learned by regression."""
