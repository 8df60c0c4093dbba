"""A program with files as a plain function. This room imports no other, and no JAX."""
