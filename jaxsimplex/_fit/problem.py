"""The arguments of `fit` as vectors, checked."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsimplex._derive.rows import FLOAT64
from jaxsimplex._fit.result import named_entries
from jaxsimplex._host.simulator import Simulator
from jaxsimplex._kernels.arrays import PyTree, is_traced, partition
from jaxsimplex._kernels.pairs import to_pairs
from jaxsimplex._plan.problem import VectorLayout
from jaxsimplex._transforms.arguments import fit_to_leaf, spread
from jaxsimplex._transforms.binding import FlatCall, bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.wrappers import prepare


def _is_numbers(node: Any) -> bool:
    """Say whether a list or a plain tuple is one array. A tuple of arrays is a pytree."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(
        part is None or isinstance(part, numbers.Number) or getattr(part, "ndim", 1) == 0
        for part in node
    ):
        return True
    return type(node) is list and all(map(_is_numbers, node)) and len(set(map(len, node))) == 1


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) is list and _is_numbers(node)


def _array(name: str, leaf: Any) -> np.ndarray:
    try:
        dtype = complex if np.iscomplexobj(leaf) else float
        if hasattr(leaf, "iloc"):  # pandas has a missing value of its own.
            leaf = leaf.to_numpy(dtype, na_value=np.nan)
        return np.asarray(np.ma.filled(np.ma.array(leaf, dtype), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds {leaf!r:.80}, which is not numbers. Pass arrays.") from error


def _arrays(name: str, tree: PyTree, is_array: Callable[[Any], bool] = _is_numbers) -> PyTree:
    return jax.tree.map(lambda leaf: _array(name, leaf), tree, is_leaf=is_array)


def _parameters(start: PyTree) -> PyTree:
    """Text and flags reach the model as they are. Whole numbers are parameters like others."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, str | bytes | bool | np.bool_):
            return leaf
        if np.iscomplexobj(array := _array("start", leaf)):
            raise TypeError("start is complex. Pass its real and imaginary parts as floats.")
        return array

    return jax.tree.map(convert, start, is_leaf=_is_list_of_numbers)


def _refuse(wrong: np.ndarray, message: Callable[[int], str]) -> None:
    if wrong.any():
        raise ValueError(message(int(np.argmax(wrong))))


@dataclasses.dataclass(frozen=True)
class Problem:
    """Vectors over all parameters, and over the data that are `present`.

    Attributes:
        simulator: That of the `call`, which is the fit's own.
        rebuild: Puts an array for each parameter's leaf back into the pytree.
    """

    call: FlatCall
    simulator: Simulator
    inputs: VectorLayout
    outputs: VectorLayout
    rebuild: Callable[[Any], PyTree]
    names: list[str]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log: np.ndarray
    present: np.ndarray
    observed: np.ndarray
    sigma: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return self.lower < self.upper

    def tree(self, vector: np.ndarray) -> PyTree:
        return self.rebuild(part[()] for part in self.inputs.split(vector))

    def check(self) -> None:
        names, x, lower, upper = self.names, self.start, self.lower, self.upper
        _refuse(~np.isfinite(x), lambda j: f"start has {names[j]}={x[j]}. Give it a finite value.")
        _refuse(
            (x < lower) | (x > upper),
            lambda j: (
                f"start has {names[j]}={x[j]:g}, outside its bounds ({lower[j]:g}, "
                f"{upper[j]:g}). Start inside them, or widen them."
            ),
        )
        _refuse(
            self.log & self.free & (x <= 0),
            lambda j: (
                f"log is set for {names[j]}, but start has {x[j]:g}, which is not positive. "
                "Start it above 0, or leave it out of log."
            ),
        )

        def place(i: int) -> str:
            name = self.outputs.entry_name(int(np.flatnonzero(self.present)[i]))
            return name.replace("result", "observed", 1)

        _refuse(
            np.isinf(self.observed), lambda i: f"{place(i)} is infinite. Use NaN if it is missing."
        )
        _refuse(
            ~((self.sigma > 0) & (self.sigma < np.inf)),
            lambda i: (
                f"sigma is {self.sigma[i]:g} for {place(i)}, but must be positive and finite. "
                "To leave a value out, make it NaN in observed."
            ),
        )
        if not self.free.any():
            raise ValueError("bounds fix every parameter, so there is nothing to fit. Free one.")
        if len(self.observed) < self.free.sum():
            raise ValueError(
                f"observed has {len(self.observed)} values, fewer than the {self.free.sum()} free "
                "parameters. Add data, or fix parameters by equal bounds."
            )


def _spread(
    name: str, option: PyTree, like: PyTree, layout: VectorLayout, owner: str
) -> np.ndarray:
    parts = spread(name, option, jax.tree.structure(like), owner)
    parts = [
        p for p, x in zip(parts, jax.tree.leaves(like), strict=True) if isinstance(x, np.ndarray)
    ]
    fitted = {
        i: fit_to_leaf(name, p, s)
        for i, s, p in zip(layout.indices, layout.specs, parts, strict=True)
    }
    return np.asarray(layout.join([fitted.get(i) for i in range(max(fitted) + 1)], FLOAT64))


def _flag(flag: Any) -> np.ndarray:
    if not np.isin(flag, (0, 1)).all():
        raise TypeError(f"log holds {flag!r}, which is no flag. Use True, or a pytree of bools.")
    return np.asarray(flag, float)


def pose(
    model: Any, start: PyTree, observed: PyTree, sigma: PyTree, bounds: Any, log: PyTree
) -> Problem:
    if is_traced((start, observed, sigma, bounds)):
        raise TypeError(
            "fit got a traced value, but is no JAX transform. Call it outside jit and grad."
        )
    if not callable(model):
        raise TypeError(f"model={model!r:.80} is not callable. Pass the function, not its result.")
    start, observed = _parameters(start), _arrays("observed", observed)
    leaves, rebuild = partition(start, lambda leaf: isinstance(leaf, np.ndarray))
    if not sum(leaf.size for leaf in leaves) or not jax.tree.leaves(observed):
        raise ValueError(
            "start or observed holds no numbers, so there is nothing to fit. Pass some."
        )
    box, layer = prepare(model, 0, {"bounds": bounds})
    if not isinstance(box, BoxSettings):
        box = BoxSettings(Simulator(model, False, None, "raise", False), None, ())
    simulator = dataclasses.replace(box.simulator, on_error="raise", progress=False, remember=False)
    structs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), observed)
    box = BoxSettings(simulator, structs, box.layers)
    # The box's bounds hold beside those of the fit.
    layers = dataclasses.replace(layer, options={}), layer
    call, bounded = (bind(box, each, (start,), {}, wraps=True) for each in layers)
    inputs = VectorLayout.of(call.program.leaves, call.chosen)
    outputs = VectorLayout.of(call.program.results, range(len(call.program.results)))
    lower = np.maximum(*(inputs.join(c.row.lower, FLOAT64, -np.inf) for c in (call, bounded)))
    upper = np.minimum(*(inputs.join(c.row.upper, FLOAT64, np.inf) for c in (call, bounded)))

    data = outputs.join(list(map(to_pairs, jax.tree.leaves(observed))), FLOAT64)
    present = ~np.isnan(data)
    sigma = _arrays("sigma", 1.0 if sigma is None else sigma, _is_list_of_numbers)
    sigma = _spread("sigma", sigma, observed, outputs, "observed")
    log = _spread("log", jax.tree.map(_flag, log), start, inputs, "start") > 0
    names = [name for name, _ in named_entries(start)]
    x = inputs.join(call.row.leaves, FLOAT64)
    problem = Problem(
        call,
        simulator,
        inputs,
        outputs,
        rebuild,
        names,
        x,
        lower,
        upper,
        log,
        present,
        data[present],
        sigma[present],
    )
    problem.check()
    return problem
