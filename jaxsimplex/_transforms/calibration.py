"""`calibrate`: options that suit one function, found by measuring it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from jaxsimplex._core.bounds import confine
from jaxsimplex._core.numpy_evaluator import FLOAT64, NumpyEvaluator
from jaxsimplex._kernels.arrays import PyTree, is_traced
from jaxsimplex._stencils.layout import VectorLayout
from jaxsimplex._stepsize.calibration import Calibrator
from jaxsimplex._transforms.arguments import check_argnums
from jaxsimplex._transforms.binding import bind
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.conventions import one_for_each_pair
from jaxsimplex._transforms.options import Options
from jaxsimplex._transforms.wrappers import prepare


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What `calibrate` found.

    Attributes:
        noise: The standard deviation of the error in one value, in the structure of the output.
        radius: A radius for each coordinate, in the structure of the argument.
        stencil: The stencil on which those radii did best.
        evaluations: The number of points at which `fun` was evaluated.
        ok: Whether the search found radii that it trusts.
        message: What was found or, if not `ok`, why not and what to do.
        options: For `grad(fun, **options)`, `blackbox` and the others: `noise`, `radius`,
            `stencil`, `argnums`, and the options that were passed to `calibrate`.
    """

    noise: PyTree
    radius: PyTree
    stencil: str
    evaluations: int
    ok: bool
    message: str
    options: dict[str, Any]


def _plain(layout: VectorLayout, vector: np.ndarray, extreme: str) -> list[Any]:
    arrays = one_for_each_pair(layout.split(vector), layout, extreme)
    return [array if array.ndim else float(array) for array in arrays]


def calibrate(
    fun: Callable[..., Any],
    *args: Any,
    argnums: int | Sequence[int] = 0,
    **options: Unpack[Options],
) -> Calibration:
    """Measure the noise of `fun` near `args`, and find a radius for each coordinate.

    This is the search that a box starts when its check fails, run to its end. Call it once,
    outside `jit`, and reuse the result near that point. It is deterministic, and
    spends at most 30 evaluations a coordinate plus 50. An exception at one of its trial points
    counts as a failed point. A `noise`, `radius` or `stencil` that you pass is kept.

    Args:
        fun: A function that JAX can trace, or a `blackbox`. It may return any pytree.
        *args: The point, and the other arguments of `fun`.
        argnums: The arguments that will be differentiated.
        **options: Those that the derivative will use. See `Options`.

    Returns:
        A `Calibration`. Check its `ok`.

    Examples:
        >>> rounded = jsx.blackbox(lambda x: np.round(np.exp(x), 5))
        >>> calibration = jsx.calibrate(rounded, 1.0)
        >>> print(calibration.ok, f"{jsx.grad(rounded, **calibration.options)(1.0):.2f}")
        True 2.72
    """
    target, layer = prepare(fun, check_argnums(argnums), options)
    # Concrete arguments stay concrete, even if the caller is being traced.
    with jax.core.eval_context():
        call = None if is_traced((args, options)) else bind(target, layer, args, {}, wraps=False)
        if call is None or is_traced(call.element):
            raise TypeError(
                "calibrate got a traced value, but it decides step by step on concrete ones. "
                "Call it once outside jit, vmap and grad, and pass its options in."
            )
        program, rules = call.program, call.rules
        inputs = VectorLayout.of(program.leaves, call.chosen)
        outputs = VectorLayout.of_floats(program.results)
        if not outputs.size:
            raise TypeError("fun returns no real float to measure. Cast its result to float.")
        stencil_is_given = any("stencil" in each.options for each in (*target.layers, layer))
        float32 = program.float32(inputs)
        element, _ = confine(
            call.element, program.leaves, rules.checked, program.receives, strict=True
        )
        with program.probing(element, inputs) as (element, evaluate):
            evaluator = NumpyEvaluator(evaluate, element, 1, inputs, outputs, float32=float32)
            point, known = (
                element.point(inputs, outputs, FLOAT64),
                outputs.join(element.noise, FLOAT64, np.nan),
            )
            calibrator = Calibrator(evaluator, point, rules.method, known)
            found = calibrator.measure(rules.method.stencil if stencil_is_given else None)

    if isinstance(target, BoxSettings):
        target.simulator.tally.add(searches=1)
    radius = jax.tree.unflatten(call.chosen_structure, _plain(inputs, found.radius, "min"))
    levels = dict(zip(outputs.indices, _plain(outputs, found.noise, "max"), strict=True))
    supply = (levels.get(i) for i in range(len(program.results)))
    noise = jax.tree.unflatten(
        call.primary, [next(supply) if a else None for a in call.output.is_array]
    )
    message = " ".join(found.troubles) or (
        f"Settled on the {found.stencil} stencil, with noise up to {found.noise.max():.1e} and "
        f"radii from {found.radius.min():.1e} to {found.radius.max():.1e}.{found.caveat}"
    )
    findings = {"noise": noise, "radius": radius, "stencil": found.stencil}
    merged = {"argnums": argnums, **options, **findings}
    for name in findings.keys() & options.keys():
        given = options[name]  # type: ignore[literal-required]
        if not any(part is None for part in jax.tree.leaves(given, lambda part: part is None)):
            merged[name] = given
    return Calibration(
        noise, radius, found.stencil, found.evaluations, not found.troubles, message, merged
    )
