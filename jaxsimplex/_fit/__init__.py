"""`fit` and its result: a client of the other rooms, with SciPy's optimiser."""
