"""How to evaluate: in tiles on a device, or in NumPy on the host."""
