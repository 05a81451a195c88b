"""What the data determine, what contradicts the model, and the verdict."""
