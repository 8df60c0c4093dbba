"""Evaluates black boxes, in NumPy. No JAX operation may run here: it can deadlock in a callback.

`BoxProgram` is a box as a `Program`. One callback hands it a whole batch. A `Dispatcher` calls the
user's function, in this thread or on workers. The `Runner` takes in the results, and turns failures
into errors or NaN. `Simulator` holds what lasts between calls: counts, memory, workers, a journal.
"""
