"""`compare`: compile each method, check its answer, and time them in turns."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import psutil
from tqdm import tqdm

from jaxsimplex._compare import batch
from jaxsimplex._compare.plain import WAYS, Function, plain_jacobian
from jaxsimplex._compare.result import CHECKED, FORWARD, PLAIN, REVERSE, UNCHECKED, Comparison
from jaxsimplex._compare.timing import Compiled, Name, compiled, interleave
from jaxsimplex._kernels.arrays import PyTree
from jaxsimplex._kernels.warnings import AccuracyWarning
from jaxsimplex._traced.platforms import likely_on_cpu
from jaxsimplex._transforms.box import BoxSettings
from jaxsimplex._transforms.derivatives import jacobian
from jaxsimplex._transforms.options import Options, method_from
from jaxsimplex._transforms.wrappers import differentiable, prepare

# There are as many rounds as fit into this many seconds, and at least one.
_MOST_ROUNDS, _SECONDS = 7, 10.0


class _Trial(NamedTuple):
    """A compiled method, and what its first call gave and took."""

    program: Compiled
    result: PyTree
    seconds: float


def _methods(fun: Function, options: Mapping[str, Any]) -> dict[str, Sequence[Function]]:
    """Return the forms of each method that suits `fun`. The fastest form will count."""
    target, layer = prepare(fun, 0, options)
    if layer.options.get("adapt") is False:
        raise ValueError(
            "adapt=False leaves no checked result to compare with. Drop it: the table has a row "
            "for adapt=False anyway."
        )
    changes: list[dict[str, Any]] = [{"adapt": True}, {"adapt": False, "rtol": None}]
    checked, unchecked = (jacobian(fun, **{**options, **change}) for change in changes)
    ours = {CHECKED: [checked], UNCHECKED: [unchecked]}
    order = min(2, method_from([each.options for each in (*target.layers, layer)]).order)
    if not isinstance(target, BoxSettings):
        plain = [plain_jacobian(fun, order, way) for way in WAYS]
        return {**ours, PLAIN: plain, FORWARD: [jax.jacfwd(fun)], REVERSE: [jax.jacrev(fun)]}
    if target.simulator.remember or target.simulator.journal is not None:
        raise ValueError(
            "fun is a black box with remember or journal, so a repeated call would time look-ups "
            "instead of runs. Pass a box without them."
        )
    # A box must not be run outside its bounds, whoever asks.
    bounded = (
        differentiable(fun, argnums=0, bounds=options["bounds"]) if "bounds" in options else fun
    )
    return {**ours, PLAIN: [plain_jacobian(bounded, order)]}


def _try(method: Function, points: PyTree) -> _Trial:
    program = compiled(jax.vmap(method), points)
    # An accelerator raises when it runs out of memory. On a CPU the process would be killed.
    if likely_on_cpu(points) and program.temporary_bytes > psutil.virtual_memory().available:
        raise MemoryError(
            f"It needs {program.temporary_bytes / 1e9:,.1f} GB, more than is free. "
            "Pass fewer points."
        )
    start = time.perf_counter()
    result = jax.device_get(program.run())
    return _Trial(program, result, time.perf_counter() - start)


def _reason(error: Exception) -> str:
    """Return the first sentence of an error."""
    sentence = str(error).strip().split("\n")[0].split(". ")[0]
    return f"{sentence.rstrip('.') or type(error).__name__}."


def _times(trials: Mapping[Name, _Trial], bar: Any) -> dict[Name, float]:
    once = sum(trial.seconds for trial in trials.values())
    rounds = int(np.clip(_SECONDS / once, 1, _MOST_ROUNDS))
    bar.reset(rounds * len(trials))
    bar.set_description("timing")
    runs = {name: trial.program.run for name, trial in trials.items()}
    times = interleave(runs, rounds, warm_up=False, tick=bar.update)
    return {name: float(np.median(each)) for name, each in times.items()}


def compare(fun: Callable[..., Any], points: PyTree, **options: Unpack[Options]) -> Comparison:
    """Time the Jacobian of `fun` on a batch of points, beside the other ways to get it.

    The methods are `jacobian(fun, **options)`, the same with `adapt=False`, plain differences,
    `jax.jacfwd` and `jax.jacrev`, each under `jit(vmap(...))`. The plain differences are central,
    or forward at `order=1`, and the fastest of three ways to write them counts. Each method is
    compiled and called once, and then timed in up to seven rounds: in one if a round takes over
    five seconds. A bar on standard error shows the progress.

    Args:
        fun: A function of one point that JAX can trace, or a `blackbox`. It returns floats.
        points: An array, or a pytree of arrays, whose first axis runs over the points. They are
            differentiated in their own dtype and on their own device.
        **options: See `Options`.

    Returns:
        A `Comparison`, which prints as a table.

    Examples:
        >>> found = jsx.compare(jsx.blackbox(lambda x: np.sum(x**2)), np.ones((8, 3)))
        >>> print(found.difference["plain differences"] < 0.01, list(found.failures))
        True ['jax.jacfwd', 'jax.jacrev']
    """
    methods, points = _methods(fun, options), batch.check_points(points)
    forms = {(name, k): form for name in methods for k, form in enumerate(methods[name])}
    failures = dict.fromkeys([FORWARD, REVERSE], "Autodiff cannot see into a black box.")
    trials: dict[tuple[str, int], _Trial] = {}
    with (
        tqdm(total=len(forms), leave=False) as bar,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", AccuracyWarning)
        for (name, k), form in forms.items():
            bar.set_description(f"compiling {name}")
            try:
                trials[name, k] = _try(form, points)
            except Exception as error:
                if name == CHECKED:
                    error.add_note(
                        "compare calls fun on one point at a time: points[0], and so on."
                    )
                    raise
                failures[name] = _reason(error)
            if name == CHECKED:
                doubts = [str(w.message) for w in caught if w.category is AccuracyWarning]
            bar.update()
        times = _times(trials, bar)
    for other in (w for w in caught if w.category is not AccuracyWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)

    # From the slowest to the fastest, so that the fastest form of each method is kept.
    fastest = {key[0]: key for key in sorted(times, key=lambda key: -times[key])}
    best = {name: trials[fastest[name]] for name in methods if name in fastest}
    reference = best[CHECKED].result
    finite = batch.finite_points(reference)
    if not finite.all():
        doubts.append(f"It is not finite at {np.sum(~finite)} of the points, which are left out.")
    return Comparison(
        per_second={name: len(finite) / times[fastest[name]] for name in best},
        compile_seconds={name: trial.program.compile_seconds for name, trial in best.items()},
        temporary_bytes={name: trial.program.temporary_bytes for name, trial in best.items()},
        difference={n: batch.difference(t.result, reference, points) for n, t in best.items()},
        failures={name: why for name, why in failures.items() if name not in best},
        doubts=tuple(dict.fromkeys(doubts)),
        setting=batch.describe(points),
    )
