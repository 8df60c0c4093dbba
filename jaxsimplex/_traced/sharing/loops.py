"""A `while` loop whose slowest points go on alone, once most of a tile has finished.

Where all points take as many turns, the first stage is the whole loop.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._traced.sharing import control
from jaxsimplex._traced.sharing.control import Arrays
from jaxsimplex._traced.sharing.graph import Graph, Step, reached
from jaxsimplex._traced.sharing.lanes import mapped, with_lanes

# Each stage keeps one point in so many, and compiles the loop again.
STAGES, _THINNING = 3, 3

# Equinox asks whether any point of a `vmap` goes on. At one point these steps do nothing.
_OVER_POINTS = ("unvmap_any", "nonbatchable")


@jax.custom_batching.custom_vmap
def _crowded(going: Array) -> Array:
    return going


@_crowded.def_vmap
def _count(size: int, batched: Any, going: Array) -> tuple[Array, bool]:
    return jnp.count_nonzero(going) > size // _THINNING, False


def _at_one_point(test: Graph) -> Callable[..., Arrays]:
    """Return the test of a loop as it would be with no other point beside it."""

    def apply(step: Step, *arrays: Array) -> Arrays:
        return list(arrays) if step.name in _OVER_POINTS else step.apply(*arrays)

    asked = (node for step in test.steps if step.name in _OVER_POINTS for node in step.outputs)
    later = [step for step in test.steps if step.name not in _OVER_POINTS]
    joint = reached(later, asked)
    is_conjunction = all(step.name == "and" for step in later if joint.intersection(step.inputs))
    return control.runner(test, apply) if is_conjunction else control.runner(test)


def _in_stages(step: Step, stages: int, *arrays: Array) -> Arrays:
    """Run the loop under one `vmap`."""
    if stages == 1:
        return control.apply(step, *arrays)
    start, stop = step.params["cond_nconsts"], len(arrays) - len(step.outputs)
    test, turn = Graph(step.params["cond_jaxpr"]), control.runner(Graph(step.params["body_jaxpr"]))
    joint, single = control.runner(test), _at_one_point(test)

    def of_all(state: Arrays) -> Array:
        return joint(*arrays[:start], *state)[0]

    def of_one(state: Arrays) -> Array:
        return single(*arrays[:start], *state)[0]

    state = jax.lax.while_loop(
        lambda state: of_all(state) & _crowded(of_one(state)),
        lambda state: turn(*arrays[start:stop], *state),
        list(arrays[stop:]),
    )
    # With no points that differ, the loop above has run to its end.
    finish = jax.custom_batching.custom_vmap(lambda going, *arrays: list(arrays[stop:]))

    @finish.def_vmap
    def rule(size: int, batched: Sequence[bool], going: Array, *arrays: Array) -> Any:
        state, flags = list(arrays[stop:]), list(batched[1 + stop :])

        def go_on() -> Arrays:
            slow = jnp.argsort(~going)[: size // _THINNING]
            picked = [a[slow] if flag else a for a, flag in zip(arrays, batched[1:], strict=True)]
            ended = mapped(functools.partial(_in_stages, step, stages - 1), batched[1:])(*picked)
            parts = zip(state, ended, flags, strict=True)
            return [old.at[slow].set(new) if flag else new[0] for old, new, flag in parts]

        return jax.lax.cond(going.any(), go_on, lambda: state) if batched[0] else state, flags

    return finish(of_all(state) & of_one(state), *arrays[:stop], *state)  # type: ignore[no-any-return]


def apply(step: Step, *arrays: Array) -> Arrays:
    """Do a step that lies in no other loop, with the values that `Step.apply` gives."""
    plain = functools.partial(control.apply, step)
    if step.name != "while":
        return plain(*arrays)
    return with_lanes(plain, functools.partial(_in_stages, step, STAGES))(*arrays)
