"""What the PyTorch module and the JAX function share."""
