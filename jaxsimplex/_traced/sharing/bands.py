"""Which coordinates can reach each entry of each array in a function.

Every rule may overstate the reach, which costs time, but must never understate it, which gives a
wrong gradient. An operation that has no rule mixes all coordinates.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array
from jaxsimplex._traced.sharing.graph import Graph, Node, Step, propagate, scan_state

ELEMENTWISE = frozenset(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp complex conj convert_element_type copy cos cosh cospi
    digamma div eq erf erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma igammac
    imag integer_pow is_finite le lgamma log log1p log2 log2p1 logistic lt max min mul ne neg not
    one_minus_square or polygamma polynomial pow real regularized_incomplete_beta rem round rsqrt
    select_n sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor
    zeta""".split()  # noqa: SIM905
)
REDUCTIONS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum")
MOVES = frozenset(
    ["broadcast_in_dim", "concatenate", "pad", "reshape", "slice", "split", "squeeze", "transpose"]
)
FULL_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))

# A band that still grows after so many turns of a loop is given up, to keep tracing quick.
_MOST_TURNS = 256


class Band(NamedTuple):
    """Entry j along `axis` depends on coordinates `stride * j + first` to `stride * j + last`.

    Attributes:
        wraps: Whether those are counted modulo n, as after a `roll`.
        affine: Whether the entries are affine in the coordinates.
    """

    axis: int
    stride: int
    first: int
    last: int
    wraps: bool = False
    affine: bool = True

    @property
    def width(self) -> int:
        return self.last - self.first + 1

    def shifted(self, coordinates: int) -> "Band":
        return self._replace(first=self.first + coordinates, last=self.last + coordinates)

    def reaches(self, coordinate: Array, entries: Array, n: int) -> Array:
        offset = coordinate - (self.stride * entries + self.first)
        offset = offset % n if self.wraps else offset
        return (offset >= 0) & (offset < self.width)


class Unbanded(enum.Enum):
    """An array that no coordinate reaches, or that any may reach anywhere."""

    FIXED = enum.auto()
    MIXED = enum.auto()


FIXED, MIXED = Unbanded
Reach = Band | Unbanded


def leaf_reach(shape: tuple[int, ...], offset: int) -> Reach:
    """Return the reach of an input whose entries are the coordinates from `offset` on."""
    axis = next((axis for axis, size in enumerate(shape) if size > 1), None)
    if axis is None:
        return MIXED
    stride = math.prod(shape[axis + 1 :])
    return Band(axis, stride, offset, offset + stride - 1)


def union(reaches: Sequence[Reach], n: int) -> Reach:
    bands = [reach for reach in reaches if isinstance(reach, Band)]
    if MIXED in reaches or len({(band.axis, band.stride) for band in bands}) > 1:
        return MIXED
    if not bands:
        return FIXED
    turns = [round((bands[0].first - band.first) / n) for band in bands]
    bands = [band.shifted(n * turn) for band, turn in zip(bands, turns, strict=True)]
    return bands[0]._replace(
        first=min(band.first for band in bands),
        last=max(band.last for band in bands),
        wraps=any(turns) or any(band.wraps for band in bands),
        affine=all(band.affine for band in bands),
    )


# Each rule is given a step and the band of operand k, and returns that operand's part in a result.
def _elementwise(step: Step, k: int, band: Band) -> Reach:
    same_length = step.inputs[k].aval.shape[band.axis] == step.outputs[0].aval.shape[band.axis]
    return band if same_length else MIXED


def _broadcast(step: Step, k: int, band: Band) -> Reach:
    axis = step.params["broadcast_dimensions"][band.axis]
    same_length = step.inputs[k].aval.shape[band.axis] == step.outputs[0].aval.shape[axis]
    return band._replace(axis=int(axis)) if same_length else MIXED


def _without(axes: Sequence[int], band: Band) -> Reach:
    if band.axis in axes:
        return MIXED
    return band._replace(axis=band.axis - sum(int(axis) < band.axis for axis in axes))


def _reshape(step: Step, k: int, band: Band) -> Reach:
    before, after = step.inputs[k].aval.shape, step.outputs[0].aval.shape
    leading = math.prod(before[: band.axis])
    axes = [axis for axis in range(len(after)) if math.prod(after[:axis]) == leading]
    if not axes or step.params["dimensions"] is not None:
        return MIXED
    band, old, new = band._replace(axis=axes[-1]), before[band.axis], after[axes[-1]]
    if old % new == 0:
        stride = band.stride * (old // new)
        return band._replace(stride=stride, last=band.last + stride - band.stride)
    if new % old == 0 and band.stride % (new // old) == 0:
        stride = band.stride // (new // old)
        return band._replace(stride=stride, first=band.first + stride - band.stride)
    return MIXED


def _slice(step: Step, k: int, band: Band) -> Reach:
    start, strides = int(step.params["start_indices"][band.axis]), step.params["strides"]
    stride = band.stride * (1 if strides is None else int(strides[band.axis]))
    return band.shifted(band.stride * start)._replace(stride=stride)


def _pad(step: Step, k: int, band: Band) -> Reach:
    low, _, interior = step.params["padding_config"][band.axis]
    return MIXED if interior else band.shifted(-band.stride * int(low))


def _concatenate(step: Step, k: int, band: Band) -> Reach:
    if band.axis != step.params["dimension"]:
        return band
    return band.shifted(-band.stride * sum(node.aval.shape[band.axis] for node in step.inputs[:k]))


def _dot(step: Step, k: int, band: Band) -> Reach:
    contracted, batch = step.params["dimension_numbers"]
    if band.axis in batch[k]:
        return band._replace(axis=list(batch[k]).index(band.axis))
    free = _without([*contracted[k], *batch[k]], band)
    ahead = len(batch[0]) if k == 0 else step.inputs[0].aval.ndim - len(contracted[0])
    return free._replace(axis=ahead + free.axis) if isinstance(free, Band) else free


def _convolve(step: Step, k: int, band: Band) -> Reach:
    params = step.params
    signal, kernel, result = params["dimension_numbers"]
    place = list(signal).index(band.axis)
    if k == 1 or place == 1 or params["batch_group_count"] > 1:
        return MIXED
    band, i = band._replace(axis=int(result[place])), place - 2
    if place == 0:
        return band
    if params["lhs_dilation"][i] > 1:
        return MIXED
    span = (step.inputs[1].aval.shape[kernel[place]] - 1) * int(params["rhs_dilation"][i])
    band = band.shifted(-band.stride * int(params["padding"][i][0]))
    stride = band.stride * int(params["window_strides"][i])
    return band._replace(stride=stride, last=band.last + band.stride * span)


_RULES: dict[str, Callable[[Step, int, Band], Reach]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REDUCTIONS, lambda step, _, band: _without(step.params["axes"], band)),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "split": lambda step, _, band: band,
    "squeeze": lambda step, _, band: _without(step.params["dimensions"], band),
    "tile": _elementwise,
    "transpose": lambda step, _, b: b._replace(axis=list(step.params["permutation"]).index(b.axis)),
}


def _is_affine(step: Step, operands: Sequence[Reach]) -> bool:
    if step.outputs[0].aval.dtype not in FULL_FLOATS:
        return False
    if step.name in ("mul", "dot_general"):
        return FIXED in operands
    if step.name == "div":
        return operands[1] is FIXED
    return step.name in MOVES or step.name in ("add", "convert_element_type", "neg", "sub")


def _scan(step: Step, operands: Sequence[Reach], n: int, widest: int) -> list[Reach]:
    body, mixed = Graph(step.params["jaxpr"]), [MIXED] * len(step.outputs)
    if (places := scan_state(step.equation)) is None:
        return list(mixed)
    start, stop = places
    sliced = [_without([0], r) if isinstance(r, Band) else r for r in operands[stop:]]
    state, length = list(operands[start:stop]), step.params["length"]
    for turn in range(1, _MOST_TURNS + 1):
        reach = trace_reach(body, [*operands[:start], *state, *sliced], n, widest)
        results = [reach[node] for node in body.outputs]
        earlier, state = state, [union(pair, n) for pair in zip(state, results, strict=False)]
        if state == earlier or turn >= length:
            stacked = [r._replace(axis=r.axis + 1) if isinstance(r, Band) else r for r in results]
            return [*state, *stacked[stop - start :]]
    return list(mixed)


def _through(step: Step, operands: Sequence[Reach], n: int, widest: int) -> list[Reach]:
    if MIXED in operands or not all(node.aval.size for node in step.outputs if step.name in _RULES):
        return [MIXED] * len(step.outputs)
    if step.name == "scan":
        return _scan(step, operands, n, widest)
    if step.name not in _RULES:
        return [MIXED] * len(step.outputs)
    rule = _RULES[step.name]
    band = union([rule(step, k, r) for k, r in enumerate(operands) if isinstance(r, Band)], n)
    if not isinstance(band, Band):
        return [band] * len(step.outputs)
    band = band._replace(affine=band.affine and _is_affine(step, operands))
    if step.name == "split" and band.axis == step.params["axis"]:
        starts = np.cumsum([0, *step.params["sizes"][:-1]])
        return [band.shifted(band.stride * int(start)) for start in starts]
    return [band] * len(step.outputs)


def trace_reach(graph: Graph, inputs: Sequence[Reach], n: int, widest: int) -> dict[Node, Reach]:
    """Return the reach of every node. A band of more than `widest` coordinates counts as mixed."""

    def capped(nodes: Sequence[Node], reaches: Sequence[Reach]) -> list[Reach]:
        def fits(node: Node, band: Band) -> bool:
            # Offsets are computed in int32.
            span = band.stride * node.aval.shape[band.axis] + abs(band.first) + 2 * n
            return bool(band.width <= widest and span < 2**31 and node.aval.size)

        pairs = zip(nodes, reaches, strict=True)
        return [MIXED if isinstance(r, Band) and not fits(node, r) else r for node, r in pairs]

    seeds: dict[Node, Reach] = dict.fromkeys(graph.constants, FIXED)
    seeds.update(zip(graph.inputs, capped(graph.inputs, inputs), strict=True))
    rule = lambda step, operands: capped(step.outputs, _through(step, operands, n, widest))
    return propagate(graph.steps, seeds, rule, FIXED)
