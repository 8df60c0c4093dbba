"""The options that every transform shares, and the one place that checks them."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

import jax
import numpy as np

from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import Array, PyTree, is_tracer
from jaxsimplex._kernels.checks import is_noise_level, is_positive
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.sparsity import Sparsity

MAX_ORDER = 16

_OF_A_BOX = [
    "executor",
    "journal",
    "on_error",
    "progress",
    "remember",
    "result_shape",
    "timeout",
    "vectorized",
    "workers",
]


class Options(TypedDict, total=False):
    """The keyword options of every transform. `radius`, `scale`, `bounds`, `noise` may be traced.

    *Per coordinate* means a pytree prefix of the argument that `argnums` names, or of the tuple
    of them, with leaves that broadcast. Under `argnums=None` that needs a function of one
    argument. A scalar is always accepted.

    Attributes:
        order: From 1 to 16; 2 by default. The error is O(radius ** order), for
            `order * (n + 1)` evaluations.
        ratio: The radii are `radius * (1, ratio, ratio**2, ...)`. The default, -1, gives
            `radius * (1, -1, 1/2, -1/2, ...)`. Not 0 or 1.
        radius: The step size, absolute and positive: a scalar, or per coordinate. By default about
            `eps ** (1 / (order + 1)) * max(abs(x), scale)`, where `eps` is the precision of the
            narrowest float that x is seen to pass through.
        scale: The typical size of x, for the automatic radius: a scalar, or per coordinate.
            A checked traced function takes it from x. Else it is 0.1 by default when `fun` has
            float64's precision, and 1 otherwise.
        orientation: -1 (the default) or 1, as in `arms`.
        stencil: `"regular"` (the default), or `"coordinate"` to move one coordinate at a time.
        bounds: `(lower, upper)`, each a scalar, per coordinate, or None. No point outside is
            evaluated, and the order is kept. A coordinate with equal bounds gets gradient 0.
            A dict may leave keys out, and may also hold a pair for each key.
            A `scipy.optimize.Bounds`, or SciPy's pair for each coordinate, runs over the
            flattened argument. For two coordinates, a list of tuples is a pair for each, and a
            tuple of lists is `(lower, upper)`. Any other 2 × 2 is refused if it could be either.
        noise: The standard deviation of the error in one value of `fun`: a scalar, or a prefix
            of the output. It widens the automatic radius and enters `Estimate.error`.
        chunk_size: The most points evaluated at once. By default it is chosen for speed,
            within a fixed memory budget. Setting it makes a traced function run in full at every
            vertex; else the vertices share what work they can, which may be far faster.
        mesh: A `jax.sharding.Mesh` whose devices share the vertices. Not for a black box.
        adapt: True by default: check the values and, where they fail, evaluate again with better
            radii. A `radius` that you gave is never changed. False gives the plain simplex
            gradient, which compiles sooner but may be wrong without a warning.
        rtol: Evaluate more points along each coordinate until the estimated relative error is
            below this or stops falling. Second derivatives get order 4.
        sparsity: Which outputs depend on which inputs: a concrete boolean array, or the stored
            entries of a SciPy sparse matrix, of shape (all outputs, all inputs), flattened in
            pytree order. The other entries of the Jacobian are exactly 0, and inputs that share
            no output move together.
    """

    order: int
    ratio: float
    radius: PyTree
    scale: PyTree
    orientation: int
    stencil: Literal["regular", "coordinate"]
    bounds: PyTree
    noise: PyTree
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    adapt: bool | None
    rtol: float | None
    sparsity: Any


def check_numbers(name: str, tree: PyTree, holds: Callable[[Array], Array], wanted: str) -> None:
    """Check the leaves of an option that are concrete. Traced ones give NaN later."""
    for leaf in jax.tree.leaves(tree):
        array = checks.real_array(name, leaf)
        if not is_tracer(array):
            array = array.astype(np.float64)
            if (bad := array[~holds(array)]).size:
                raise ValueError(f"{name}={bad[0]:g} is not allowed. Use {wanted}.")


def _check_order(order: Any) -> int:
    if not checks.is_integer(order):
        raise TypeError(f"order={order!r} is not a Python integer. Use one from 1 to {MAX_ORDER}.")
    if not 1 <= order <= MAX_ORDER:
        raise ValueError(f"order={order} is out of range. Use an order from 1 to {MAX_ORDER}.")
    return int(order)


def _check_ratio(ratio: Any) -> float:
    if not isinstance(ratio, numbers.Real):
        raise TypeError(f"ratio={ratio!r} is not a Python number. Use one such as -1 or 0.5.")
    if ratio in (0, 1) or not math.isfinite(ratio):
        raise ValueError(
            f"ratio={ratio} gives no distinct radii to extrapolate from. "
            "Use a finite ratio other than 0 and 1, such as -1 or 0.5."
        )
    return float(ratio)


def _check_stencil(stencil: Any) -> str:
    if stencil not in ("regular", "coordinate"):
        raise ValueError(f"stencil={stencil!r} is unknown. Use 'regular' or 'coordinate'.")
    return str(stencil)


@dataclasses.dataclass(frozen=True)
class FlatBounds:
    """Bounds as SciPy gives them: over all coordinates in a row, or one number for all."""

    lower: Array
    upper: Array


def _is_limit(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def as_pairs(bounds: Any) -> FlatBounds | None:
    """Read `bounds` as SciPy's (lower, upper) for each coordinate, if it has that form."""
    if not isinstance(bounds, tuple | list) or not bounds:
        return None
    for pair in bounds:
        is_row = len(bounds) != 2 and getattr(pair, "shape", None) == (2,)
        if not is_row and not (isinstance(pair, tuple | list) and len(pair) == 2):
            return None
        if not all(map(_is_limit, pair)):
            return None
    lower = [-np.inf if low is None else low for low, _ in bounds]
    upper = [np.inf if high is None else high for _, high in bounds]
    return FlatBounds(checks.real_array("bounds", lower), checks.real_array("bounds", upper))


def _check_bounds(bounds: Any) -> Any:
    """Two entries stay as they are: whether they are two pairs depends on the arguments."""
    if isinstance(bounds, Mapping):
        return {key: None if part is None else _check_bounds(part) for key, part in bounds.items()}
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = FlatBounds(*(np.ravel(side) for side in (bounds.lb, bounds.ub)))
    is_sequence = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) == 2
    if is_sequence and len(bounds) != 2:
        bounds = as_pairs(list(bounds)) or bounds
    if not isinstance(bounds, FlatBounds) and not (is_sequence and len(bounds) == 2):
        raise ValueError(
            f"bounds={bounds!r} is not a pair. Pass (lower, upper), each a scalar or per "
            "coordinate, with None or infinity for an open side; or a scipy.optimize.Bounds."
        )
    sides = (bounds.lower, bounds.upper) if isinstance(bounds, FlatBounds) else bounds
    check_numbers("bounds", sides, lambda a: ~np.isnan(a), "infinity for an open side")
    return bounds


def _check_mesh(mesh: Any) -> Any:
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh={mesh!r} is not a jax.sharding.Mesh. Make one with jax.make_mesh.")
    return mesh


def _check_option(name: str, value: Any) -> Any:
    match name:
        case "order":
            return _check_order(value)
        case "ratio":
            return _check_ratio(value)
        case "orientation":
            return checks.check_orientation(value)
        case "stencil":
            return _check_stencil(value)
        case _ if value is None:
            return None
        case "chunk_size":
            return checks.check_count(name, value)
        case "adapt" if not isinstance(value, bool | np.bool_):
            raise TypeError(f"adapt={value!r} is not a Python bool. Use True, False or None.")
        case "adapt":
            return bool(value)
        case "rtol" if is_tracer(value):
            raise TypeError("rtol is traced, but it decides which points are run. Pass a number.")
        case "rtol" if not (_is_limit(value) and 0 <= float(value) < 1):
            raise ValueError(f"rtol={value!r} is no relative error. Use a number such as 1e-10.")
        case "rtol":
            return float(value)
        case "sparsity":
            return Sparsity.of(value)
        case "mesh":
            return _check_mesh(value)
        case "bounds":
            return _check_bounds(value)
        case "noise":
            check_numbers(name, value, is_noise_level, "a finite standard deviation, 0 or more")
        case _:
            check_numbers(name, value, is_positive, f"a positive, finite {name}, or leave it unset")
    return value


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check all that can be checked before the arguments are known."""
    known = list(Options.__annotations__)
    for name in options:
        if name in _OF_A_BOX:
            raise TypeError(
                f"{name} says how a black box runs, and is no option of this transform. Pass it to "
                f"blackbox, as in jsx.grad(jsx.blackbox(fun, {name}=...))."
            )
        if name not in known:
            guess = "".join(
                f" Did you mean {m}?" for m in difflib.get_close_matches(name, known, 1)
            )
            raise TypeError(f"{name} is an unknown option.{guess} Options: {', '.join(known)}.")
    if options.get("adapt") is False and options.get("rtol") is not None:
        raise ValueError("rtol needs to adapt, but adapt=False forbids it. Drop one of the two.")
    return {name: _check_option(name, value) for name, value in options.items()}


def method_from(layers: Sequence[Mapping[str, Any]]) -> Method:
    """Gather checked options, of which the later lie over the earlier."""
    names = {field.name for field in dataclasses.fields(Method)}
    chosen: dict[str, Any] = {}
    for options in layers:
        chosen |= {name: options[name] for name in names & options.keys()}
        if options.get("rtol") is not None:
            chosen["adapt"] = True
    if chosen.get("adapt") is None:
        chosen["adapt"] = True
    return Method(
        **chosen, fixed_order="order" in chosen, reads_error=chosen.get("rtol") is not None
    )
