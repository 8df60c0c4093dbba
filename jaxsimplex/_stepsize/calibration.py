"""The search that a failed check starts, run to its end for one point, and a choice of stencil."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsimplex._kernels.arrays import Array, epsilon, own_arithmetic
from jaxsimplex._stencils.ladder import ladder
from jaxsimplex._stencils.method import Method
from jaxsimplex._stencils.point import Point, locate
from jaxsimplex._stencils.solve import Values, solve
from jaxsimplex._stencils.stencil import Stencil, build_stencil, check_moves, settle
from jaxsimplex._stepsize.columns import Columns
from jaxsimplex._stepsize.evaluator import PROBE, Evaluator, Points
from jaxsimplex._stepsize.noise import Noise
from jaxsimplex._stepsize.probing import Probing, largest, least_step, sizes, smallest
from jaxsimplex._stepsize.quartic import CENTRAL, best_radius
from jaxsimplex._stepsize.search import Aim, Search
from jaxsimplex._stepsize.steps import Steps, Task, find_steps
from jaxsimplex._stepsize.thresholds import (
    CLEAR,
    COARSE,
    EACH,
    HOPELESS,
    LEAP,
    LOUD,
    MARGIN,
    REACH,
    STRIDE,
    VISIBLE,
    WHOLE,
    WIDE,
)
from jaxsimplex._stepsize.verdict import Cause

EVALUATIONS_PER_COORDINATE, EXTRA_EVALUATIONS = 30, 50


class Measurement(NamedTuple):
    """`noise` is `(m,)` and `radius` is `(n,)`. There are no `troubles` when all went well."""

    noise: np.ndarray
    radius: np.ndarray
    stencil: str
    evaluations: int
    troubles: list[str]
    caveat: str = ""


class _Trial(NamedTuple):
    """A stencil's miss of the probes' slopes: in predicted errors, and beside the largest slope."""

    score: float
    stencil: str
    radius: np.ndarray
    relative_error: float


class Calibrator:
    """Measures a function at one point. `noise` is the user's, and NaN where it is unknown."""

    @own_arithmetic()
    def __init__(self, evaluator: Evaluator, point: Point, method: Method, noise: Array) -> None:
        self._point, self._method, self._spent = point, method, 1
        _, centre, precision = evaluator.centre()
        if evaluator.float32 is not None:
            precision = max(precision, epsilon(np.float32))
        nearby = locate(point, method, precision, centre)
        nearby = nearby._replace(x=settle(nearby.x[:, None], nearby, evaluator.float32)[:, 0])
        self._probing = Probing(evaluator, nearby, centre, precision, Columns())
        self._free = np.broadcast_to(sum(nearby.room()) > 0, nearby.x.shape)[0]
        self._given_noise = noise + 0 * centre
        self._budget = EVALUATIONS_PER_COORDINATE * point.inputs.size + EXTRA_EVALUATIONS
        self._trial_cost = method.order * (point.inputs.size + 1)

    @own_arithmetic()
    def measure(self, stencil: str | None) -> Measurement:
        """Measure, and choose a stencil unless one is given."""
        probing, name = self._probing, self._method.stencil
        usual = probing.nearby.radius[0]
        layout = self._stencil(name, usual)
        check_moves(self._point.inputs, probing.nearby, layout, probing.evaluator.float32)
        if not np.isfinite(probing.centre).all():
            trouble = "fun is not finite at the point itself. Calibrate where it is."
            return Measurement(np.zeros(probing.centre.size), usual, name, self._spent, [trouble])
        unknown = np.isnan(self._given_noise)
        steps = self._search(unknown)
        noise, found = steps.noise, steps.found
        level = np.where(
            unknown, np.maximum(noise.level, probing.rounding(abs(probing.centre))), noise.level
        )
        if not self._free.any():
            return Measurement(level[0], usual, name, self._spent, [])
        trial, caveat = self._best_trial(found, stencil), ""
        if noise.stepped.any():
            caveat = (
                " That noise shows only over wide steps, as an adaptive solver's error does. "
                "Tighten its tolerance for more digits."
            )
        elif (noise.width < WIDE / STRIDE / MARGIN).any():
            caveat = (
                " fun varies far faster than the size of x suggests. If it is an adaptive solver, "
                "those slopes may be its error's: tighten its tolerance."
            )
        if self._flat(found).any():
            caveat += (
                f" No change shows above the noise along {self._named(self._flat(found))}. "
                "Pass scale if fun does depend on that, over larger steps."
            )
        troubles = self._troubles(found, steps.causes[0], trial)
        if troubles and noise.stepped.any():
            troubles.append(caveat.strip())
        return Measurement(level[0], trial.radius, trial.stencil, self._spent, troubles, caveat)

    def _search(self, unknown: Array) -> Steps:
        """Search every entry for as long as it gains, and the budget leaves two trials."""
        probing, nearby, n = self._probing, self._probing.nearby, len(self._free)
        trials = min(2 * self._trial_cost, max(self._trial_cost, self._budget // 3))

        def to_the_end(aim: Aim, noise: Noise, spent: Array) -> Aim:
            left = self._budget - self._spent - int(spent[0]) - trials - 2 * n
            # A coordinate at 0 may be of any size. Without noise, what shows far out is trusted.
            clean = np.all(noise.level <= LOUD * probing.precision * noise.size)
            reach = np.where((nearby.x == 0) & (nearby.scale == 0) & clean, np.inf, aim.reach)
            rounds = max(left // (len(CENTRAL) * n), 1)
            return aim._replace(tolerance=0 * aim.tolerance, reach=reach, rounds=rounds)

        needed = np.ones_like(unknown)[..., None] & self._free
        task = Task(needed, np.nan_to_num(self._given_noise), unknown, sizes(nearby)[0])
        steps = find_steps(probing, task, 1, to_the_end)
        self._spent += int(steps.spent[0])
        return steps

    def _failed(self, found: Search) -> Array:
        """Mark the coordinates along which no probe was finite."""
        return self._free & np.isnan(found.best.estimate[0]).any(0)

    def _flat(self, found: Search) -> Array:
        """Mark the coordinates that changed the function by no more than its noise."""
        seen = (found.best.change > CLEAR * found.best.noise) | found.limited
        return self._free & ~seen[0].any(0) & ~self._failed(found)

    def _radius_for(self, found: Search, order: int) -> Array:
        """Return the widest radius that truncates no output more than noise blurs the worst."""
        best, nearby, low = found.best, self._probing.nearby, min(order, 2)
        usual = sizes(nearby)[1]
        seen = best.change > CLEAR * best.noise
        radius = best_radius(best, low)
        # A coordinate that is straight alone may curve with others, so it stays narrow if it can.
        enough = np.maximum(nearby.radius[:, None], best.noise / (EACH * WHOLE[1] * best.size))
        radius = np.where(
            best.curvature + best.higher > VISIBLE * best.noise, radius, np.fmin(radius, enough)
        )
        blur = best.noise / (radius * best.size)
        worst = np.minimum(largest(blur, -2, seen), EACH)
        wider = radius * np.fmax(worst / blur, 1) ** (1 / low)
        if order > 2:
            # The function varies over the length at which its cubic term is as large as its slope.
            length = np.fmin(radius / np.sqrt(blur), np.maximum(radius, usual))
            wider = np.maximum(wider, radius * (length / radius) ** (1 - 3 / (order + 1)) / 2)
        radius = smallest(np.minimum(wider, np.maximum(best.radius, REACH * usual)), -2, seen)
        radius = np.where(seen.any(-2), radius[:, 0], COARSE * usual)
        return np.where(self._failed(found) | ~self._free, nearby.radius, radius)[0]

    def _stencil(self, name: str, radius: np.ndarray) -> Stencil:
        method = dataclasses.replace(self._method, stencil=name)
        nearby = self._probing.nearby._replace(radius=radius[None])
        return build_stencil(method, nearby, self._probing.evaluator.float32)

    def _candidates(
        self, found: Search, stencil: str | None, trials: list[_Trial]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield stencils and radii to try, for as long as the `trials` so far leave a reason."""
        method, nearby = self._method, self._probing.nearby
        multiples = abs(ladder(method.order, method.ratio, True, nearby.x.dtype).multiples)
        given = self._point.has_radius
        least = least_step(nearby, self._probing.evaluator.float32)[0] / multiples.min()

        def allowed(radius: np.ndarray) -> Array:
            return np.where(given, nearby.radius[0], np.maximum(radius, least))

        radius = self._radius_for(found, method.order) / multiples[: method.order].max()
        yield stencil or "regular", allowed(radius)
        if not stencil and trials[0].score > 1:
            yield "coordinate", allowed(radius)
        # Mixed derivatives punish the radii that suit a coordinate alone.
        while not np.all(given) and (best := min(trials)).score > CLEAR and trials[-1] is best:
            # The score is truncation over noise: shrink to where the two would balance.
            factor = max(best.score ** (-1 / (method.order + 1)), 1 / LEAP)
            yield best.stencil, allowed(best.radius * factor)

    def _best_trial(self, found: Search, stencil: str | None) -> _Trial:
        """Try radii on the stencils that would use them, against the slopes of the probes."""
        probing, order, best = self._probing, self._method.order, found.best
        known = self._free & ~self._failed(found)
        slope, size, error = (a[0][:, known] for a in (best.estimate, best.size, best.error))
        trials: list[_Trial] = []
        for name, radius in self._candidates(found, stencil, trials):
            layout, width = self._stencil(name, radius), radius[known]
            if self._spent + self._trial_cost > self._budget:
                return min(trials, default=_Trial(0.0, name, radius, 0.0))
            if not trials:
                gain = abs(layout.ladder.weights / layout.step_and_lean()[0]).sum(-2)
                predicted = (gain * best.noise[0])[:, known] + error / MARGIN
            sampled = probing.evaluator.values(Points(layout.corners, role=PROBE))
            self._spent += int(sampled.spent[0])
            values = Values(sampled.moved, sampled.last, probing.centre)
            jacobian = solve(layout, order, values, probing.precision, 0.0).jacobian
            miss = abs(jacobian[0][:, known] - slope)
            score = np.nan_to_num(
                np.where(miss == 0, 0, miss / predicted).max(initial=0), nan=np.inf
            )
            relative = (np.maximum(miss, predicted) * width).max(initial=0) / (size * width).max(
                initial=0
            )
            trials.append(_Trial(float(score), name, radius, float(relative)))
        # Below a score of 1 the probes cannot tell stencils apart, and the default wins.
        return min(trials, key=lambda trial: (max(trial.score, 1), trial.stencil != "regular"))

    def _named(self, marks: np.ndarray) -> str:
        names = [self._point.inputs.entry_name(int(j)) for j in np.flatnonzero(marks)[:4]]
        return ", ".join(names[:3]) + (" and more" if len(names) > 3 else "")

    def _troubles(self, found: Search, causes: Array, trial: _Trial) -> list[str]:
        named, troubles = self._named, []
        if (failed := self._failed(found)).any():
            troubles.append(
                f"fun is not finite near the point along {named(failed)}, at any radius "
                "tried. Pass bounds that keep it in its domain."
            )
        if (rough := (causes >= Cause.ROUGH).any(0) & self._free & ~failed).any():
            troubles.append(
                f"fun has a kink or a jump along {named(rough)}: no radius made it look "
                "smooth. Calibrate at another point, use smooth, or pass noise if it is rounded."
            )
        if troubles:
            return troubles
        if self._flat(found)[self._free].all():
            return [
                "fun is flat, or changes by no more than its noise, along every coordinate. "
                "Pass scale if they need larger steps, or use smooth if it jumps."
            ]
        if trial.score > LOUD and not trial.relative_error < EACH:
            return [
                f"The {trial.stencil} stencil disagrees with the probes by a relative "
                f"{trial.relative_error:.1g}. Leave radius and stencil unset, pass noise if fun "
                "is rounded inside, or pass bounds if it fails nearby."
            ]
        if trial.relative_error > HOPELESS and (causes == Cause.NOISE).any():
            return [
                f"fun is so noisy that its slopes are off by a relative {trial.relative_error:.1g} "
                "at best. Tighten its tolerance, or use smooth if it is random."
            ]
        return []
