"""The policy for a black box, which pays for each point: only what has failed is searched."""

import numpy as np

from jaxsimplex._kernels.arrays import Array, namespace
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Neighbourhood
from jaxsimplex._stencils.stencil import Stencil, repeated_vertices, stuck_entries
from jaxsimplex._stepsize.check import Check, check_slopes, judged, length_of, share_within
from jaxsimplex._stepsize.check_second import CurvatureMiss
from jaxsimplex._stepsize.evaluator import Evaluator
from jaxsimplex._stepsize.policy import FirstRound, Vertices
from jaxsimplex._stepsize.probing import Probing, largest, sizes, smallest
from jaxsimplex._stepsize.repair import Outcome, Radii, repair, unused_inputs
from jaxsimplex._stepsize.steps import Task, find_steps
from jaxsimplex._stepsize.thresholds import MARGIN, MOST_GAIN, VISIBLE
from jaxsimplex._stepsize.verdict import tolerance


def _lost(probing: Probing, first: FirstRound) -> Check:
    """Mark what a failed vertex has spoilt. A box steps around those even when unchecked."""
    lost = np.isnan(first.jacobian if first.error is None else first.jacobian + first.error)
    no = np.zeros_like(lost[..., :1])
    return Check(0.0 * no, ~no, lost, lost & no, no, sizes(probing.nearby)[0])


def _repaired(
    probing: Probing, method: Method, first: FirstRound, check: Check, given: Array
) -> Outcome:
    outcome, error = first.outcome(probing, method.order), first.error
    radius = outcome.radius[..., None, :]
    outcome = outcome._replace(error=np.where(radius > 0, check.error / radius, 0))
    failed = check.failed if error is None else check.failed | np.isnan(error)
    check = check._replace(failed=failed & first.read(probing))
    if check.failed.any():
        outcome = repair(probing, check, outcome, given)
    if error is None:
        return outcome
    # The extra simplex has a say on the entries that stayed, but none on whether they do.
    stayed = (outcome.jacobian == first.jacobian) & ~np.isnan(error)
    error = np.where(stayed, np.fmax(error, MARGIN * outcome.error), outcome.error)
    return outcome._replace(error=error)


class ByEntry:
    """A `Policy`, in NumPy."""

    own_sizes = third_point = False

    def first_radii(
        self, evaluator: Evaluator, nearby: Neighbourhood, order: int, precision: float
    ) -> tuple[Neighbourhood, Array]:
        return nearby, 0

    def select(self, nearby: Neighbourhood, stencil: Stencil, checked: bool) -> Vertices:
        movable = ~stuck_entries(stencil).any(-1)
        repeated = repeated_vertices(stencil) if checked else None
        wanted, has_last = movable[:, None, None], stencil.corners.last is not None
        if stencil.free is not None or repeated is not None:
            free = np.ones_like(nearby.x, bool) if stencil.free is None else stencil.free
            free = np.broadcast_to(free[:, None], stencil.corners.moved.shape)
            last = free.any(-1, keepdims=True) & (True if repeated is None else ~repeated)
            wanted = wanted & np.concatenate([free, last][: 1 + has_last], -1)
        return Vertices(wanted, movable, repeated)

    def settle_slopes(self, probing: Probing, method: Method, first: FirstRound) -> Outcome:
        if spoilt := not np.isfinite(first.jacobian.sum(-1) + probing.centre).all():
            alive = np.isfinite(probing.centre)[..., None]  # If x fails there is no derivative.
            first = first._replace(jacobian=np.where(alive, first.jacobian, np.nan))
        if first.line is None:
            if spoilt or (first.error is not None and np.isnan(first.error).any()):
                outcome = _repaired(probing, method, first, _lost(probing, first), np.True_)
                return outcome._replace(causes=0 * outcome.causes)
            return first.outcome(probing, method.order) if method.error else first.bare()
        stencil, values, miss = first.stencil, first.values, first.miss(probing)
        check = check_slopes(
            probing, stencil, method.order, values, first.jacobian, first.line, miss
        )
        if not (method.error or method.reads_error or check.failed.any()):
            return first.bare()
        return _repaired(probing, method, first, check, first.given)

    def judge_curvatures(self, probing: Probing, order: int, miss: CurvatureMiss) -> Check:
        nearby, gain, size = probing.nearby, miss.gain, miss.size
        excess = np.maximum(miss.miss - VISIBLE * gain * miss.deviation, 0)
        excess = excess / np.minimum(gain / 2, MOST_GAIN)
        whole = tolerance(nearby.precision, 2, order / (order + 2))[..., None]
        whole = whole * np.fmax(miss.peak / largest(size, -1), 1)
        within = share_within(abs(nearby.x)[..., None, :], miss.radius) ** 2
        length = length_of(probing, miss.radius, miss.spread)
        check = judged(probing, size, within, excess, miss.deviation, whole, length)
        return check._replace(unseen=check.unseen & (miss.odd <= VISIBLE * check.error))

    def unused(self, probing: Probing, check: Check, noise: Array) -> Array:
        return unused_inputs(probing, check.silent, noise)[0]

    def search_curvatures(self, probing: Probing, check: Check, old: Radii) -> Radii:
        nearby = probing.nearby
        xp, needed = namespace(check.failed), check.failed
        unknown = check.unexplained[..., 0] | ~(old.noise > 0)
        noise, found, causes, _ = find_steps(
            probing, Task(needed, old.noise, unknown, check.length), 2
        )
        best, known = found.best, needed & xp.isfinite(found.best.estimate)
        # Two crosses, of twice the radius and of the radius, have the nodes of a probe.
        radius = 2 * smallest(best.radius, -2, known)[..., 0, :]
        radius = xp.where(known.any(-2), radius, nearby.radius)
        nearby = nearby.walled(radius, found.below[..., 0, :] == 0, found.above[..., 0, :] == 0)
        causes = xp.where(known, causes, old.causes)
        size = xp.where(
            known, 2 * xp.maximum(best.size, found.steepest * (abs(best.estimate) <= best.error)), 0
        )
        return Radii(nearby, noise.level, causes, size)
