"""A derivative that starts from a `StepState`, and takes the fewest points that reach 1%.

What fails gets the second check point, then its own second point, and then the search that
every box uses. NumPy only.
"""

import numpy as np

from jaxsimplex._kernels.arrays import Array, norm
from jaxsimplex._stepsize.evaluator import Sampled
from jaxsimplex._stepsize.probing import Probing, choose, sizes
from jaxsimplex._stepsize.repair import Outcome, search_slopes, unused_inputs
from jaxsimplex._stepsize.state import StepState, Tolerance, fresh_state, renewed, tolerance_for
from jaxsimplex._stepsize.steps import Task
from jaxsimplex._stepsize.thresholds import (
    CLEAR,
    CLOSE,
    COARSE,
    LIMIT,
    LOUD,
    STATIONARY,
    VISIBLE,
)
from jaxsimplex._stepsize.verdict import Cause
from jaxsimplex._stepsize.warm_points import Reading, Sample, points_for, read_sample


def _judge(
    probing: Probing, state: StepState, seen: Reading, read: Array
) -> tuple[Array, Tolerance]:
    """Return each error over that allowed. An entry that hardly counts may end at the widest."""
    length = state.length(probing.nearby)[:, None]
    allowed = tolerance_for(probing, state, np.where(read, seen.size * length, 0), seen.deviation)
    is_widest = CLOSE * seen.radius > COARSE * sizes(probing.nearby)[1][:, None]
    most = np.maximum(allowed.error, is_widest * LIMIT / VISIBLE * allowed.unit)
    score = np.fmin(seen.error * length / most, np.inf)
    return np.where(read & (seen.error != 0), score, 0), allowed


def _sampled(
    probing: Probing, state: StepState, read: Array, found: Sampled | None
) -> tuple[Sample, Reading, Array, Array]:
    """Take the state's points, unless they are `found`, and second ones where those fail.

    Also returns their reading, its scores, and the count of points.
    """
    (points, check_line), x = points_for(probing.nearby, state), probing.nearby.x[:, None]
    found, centre = found or probing.evaluator.values(points), probing.centre[:, None, :, None]
    steps = np.where(points.wanted[:, :1], points.corners.moved - x, 0)[:, :, None]
    changes, along = found.moved.swapaxes(2, 3) - centre, found.extra[:, [0, -1], :, None] - centre
    both, spent = np.full((len(along), 1, 1), found.extra.shape[1] > 1), found.spent
    sample = Sample(steps, changes, (check_line - x)[:, :, None], along, points.wanted[:, 1:], both)
    while True:
        seen = read_sample(probing, state, sample)
        score = _judge(probing, state, seen, read)[0]
        failed = score > state.slack
        elements = (failed & seen.unexplained).any((1, 2), keepdims=True) & ~sample.both
        columns = failed.any(1, keepdims=True) & ~sample.central
        if elements.any():
            more, count = probing.at(sample.line[:, 1], elements[:, 0])
            along[:, 1] = np.where(elements, more[:, 0, :, None], along[:, 1])
            sample = sample._replace(both=sample.both | elements)
        elif columns.any():
            _, more, count = probing.along_axes(steps[:, 1], columns[:, 0])
            changes[:, 1] = np.where(columns, more[:, 0], changes[:, 1])
            sample = sample._replace(central=sample.central | columns)
        else:
            return sample, seen, score, spent
        spent = spent + count


def _remeasured(
    probing: Probing, state: StepState, stale: Array, faded: Array, given: Array
) -> tuple[StepState, Array]:
    """Give the `stale` elements a fresh state, and the `faded` ones its noise. Count points."""
    length = state.length(probing.nearby)
    length = np.where(stale[:, None], np.minimum(sizes(probing.nearby)[0], LOUD * length), length)
    new, spent = fresh_state(probing, stale | faded, given, length)
    fallen = new.height / state.height
    fainter = (norm(new.noise, -1) / norm(state.noise, -1))[:, None] < fallen**0.5
    new = new._replace(fades=np.where(CLEAR * fallen < 1, fainter, state.fades), slack=state.slack)
    quieter = state._replace(noise=new.noise, level=new.level, height=new.height, fades=new.fades)
    return state.unless(faded, quieter).unless(stale, new), spent


def _outcome(
    seen: Reading, causes: Array, length: Array, noise: Array, spent: Array, searched: Array
) -> Outcome:
    found = Outcome(
        seen.slope, seen.error, causes, seen.radius[:, 0], length, noise, spent, searched
    )
    return found._replace(curvature=seen.curvature)


def _searched(
    probing: Probing, state: StepState, seen: Reading, read: Array, needed: Array
) -> tuple[Reading, Outcome]:
    """Search the `needed` entries, until they are within half of what the state allows."""
    nearby, noise, length = probing.nearby, seen.deviation, state.length(probing.nearby)
    own, usual = sizes(nearby)
    # Under loud noise nothing shows, and nothing would stay the same.
    hidden = VISIBLE * noise * (noise <= LIMIT * abs(probing.centre[..., None]))
    silent = (abs(seen.slope) * seen.radius <= hidden).all(1) & needed.any(1)
    unused, spent = unused_inputs(probing, silent, noise[..., 0])
    nothing = seen._replace(slope=0, error=0, size=0, curvature=0, radius=COARSE * usual[:, None])
    seen = choose(unused, nothing, seen)

    certain = seen._replace(size=np.fmax(seen.size - seen.error, 0))
    enough = _judge(probing, state, certain, read)[1].error / length[:, None] * state.slack / CLOSE
    task = Task(needed & ~unused, noise[..., 0], np.zeros((1, 1), bool), length)
    old = _outcome(seen, 0 * needed, length, task.noise, spent, silent.any(-1))
    new = search_slopes(probing, task, old, length + np.inf, enough)

    radius = new.radius[:, None]
    size = np.fmax(abs(new.jacobian), STATIONARY * new.curvature * radius * (new.causes == 0))
    size = np.where(needed, size, seen.size)
    seen = Reading(new.jacobian, new.error, size, new.curvature, radius, noise, seen.unexplained)
    # A length grows only as far as a probe has shown the function to be smooth.
    most = np.maximum(np.minimum(own, length), new.radius / COARSE)
    length = np.where(new.length == length, length, np.minimum(new.length, most))
    return seen, new._replace(length=np.where(unused[:, 0], usual, length))


def _next_state(
    probing: Probing, state: StepState, seen: Reading, read: Array, length: Array, spent: Array
) -> StepState | None:
    """Take the radii of the element that took most points, and the order that most need."""
    nearby = probing.nearby
    usable = read.any((1, 2)) & np.isfinite(np.where(read, seen.slope, 0)).all((1, 2))
    if not usable.any():
        return None
    curvature = np.where(
        np.isnan(seen.curvature),
        state.curvature / state.length(nearby)[:, None] ** 2,
        seen.curvature,
    )
    drift = np.where(np.isnan(seen.curvature).any(1), state.drift, 0)
    state = state._replace(drift=drift).over(nearby, length)
    length = state.length(nearby)[:, None]
    steep = np.where(read, abs(seen.slope) * length, 0)
    steep = probing.columns.judged_with(steep)
    state = state._replace(curvature=np.where(read, curvature * length**2, 0))
    state = renewed(state, _judge(probing, state, seen, read)[1], steep, seen.deviation)
    votes = state.central[usable].mean(0, keepdims=True)
    hardest = int(np.argmax(np.where(usable, spent, -1)))
    return state.of_element(hardest)._replace(central=votes > 1 / 2)


def warm_start(
    probing: Probing,
    state: StepState | None,
    sampled: Sampled | None,
    read: Array,
    given: Array,
    order: int | None,
) -> tuple[Outcome, StepState | None]:
    """Return the entries that are marked `read`, and the next state.

    `sampled` holds the values at the points of `state`, if there is one. `given` is the user's
    noise, and `order` the user's order.
    """
    nearby, centre = probing.nearby, probing.centre
    alive = np.isfinite(centre) & np.isfinite(nearby.x).all(-1, keepdims=True)
    spent, measured = 0, np.zeros(len(centre), bool)
    if state is None:
        first = int(np.argmax(alive.any(-1)))
        elements = alive.any(-1) & (np.arange(len(centre)) == first)
        state, spent = fresh_state(probing, elements, given, sizes(nearby)[0])
        state, measured = state.of_element(first), elements & (state.noise > given).any(-1)
    state = state.moved_to(nearby).at_order(order)
    sample, seen, score, count = _sampled(probing, state, read, sampled)
    failed, spent = score > state.slack, spent + count

    # Where the values contradict the state, noise may have set in, or x may have leapt.
    is_flat = (seen.slope == 0).all(-1, keepdims=True)
    stale = (failed & (seen.unexplained | is_flat)).any((1, 2)) & ~measured
    # Noise that has faded with the values would save a search, or the second points.
    fall = np.where(sample.central.any((1, 2)), CLEAR**2, np.inf)
    faded = np.where(failed.any((1, 2)), CLEAR, fall) * norm(centre, -1) < state.height[:, 0]
    faded = faded & (state.noise > given).any(-1) & ~state.fades[:, 0] & read.any((1, 2))
    if (stale | faded).any():
        state, count = _remeasured(probing, state, stale, faded, given)
        seen, spent = read_sample(probing, state, sample), spent + count
        score = _judge(probing, state, seen, read)[0]
        failed = score > state.slack

    causes, length = np.array(Cause.NOISE), state.length(nearby)
    if (columns := failed.any(1, keepdims=True)).any():
        seen, found = _searched(probing, state, seen, read, columns & read)
        causes, length = np.where(columns, found.causes, causes), found.length
        spent = spent + found.spent
        score = _judge(probing, state, seen, read)[0]
    causes = causes * ((score > 1) | (causes > Cause.NOISE))
    jacobian = np.where(alive[..., None] & np.isfinite(seen.slope), seen.slope, np.nan)
    causes, searched = np.where(np.isnan(jacobian), 0, causes), columns.any(2, keepdims=True)

    # Where the limit is out of reach, a search at every step would only confirm that.
    slack = np.where(searched, CLEAR * score.max((1, 2), keepdims=True), state.slack)
    slack = np.where(causes.any((1, 2), keepdims=True), np.clip(slack, 1, LOUD), 1)
    state, seen = state._replace(slack=slack), seen._replace(slope=jacobian)
    noise = np.fmax(state.noise_at(centre), probing.rounding(abs(centre)))
    searched = searched[:, 0, 0] | measured | stale | faded
    outcome = _outcome(seen, causes, length, noise, spent, searched)
    return outcome, _next_state(probing, state, seen, read, length, spent)
