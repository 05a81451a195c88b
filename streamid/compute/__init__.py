"""What the numerical stages run on: array devices, factorisations, compiled kernels and memory."""
