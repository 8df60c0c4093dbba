"""Measuring a function near one point: its noise, a radius for each coordinate, and a stencil."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.noise import interpolate, noise_level
from jaxsimplex._adapt.sampler import FLOAT64, Sampler
from jaxsimplex._adapt.search import NODES, RadiusSearch
from jaxsimplex._kernels.arrays import Array, epsilon
from jaxsimplex._kernels.simplex import Corners
from jaxsimplex._plan.ladder import ladder
from jaxsimplex._plan.problem import PROBE, CallArrays, JacobianRequest
from jaxsimplex._plan.program import Evaluator
from jaxsimplex._plan.radius import Neighbourhood, locate
from jaxsimplex._plan.solve import Values, solve
from jaxsimplex._plan.stencil import Stencil, build_stencil, check_moves, settle

EVALUATIONS_PER_COORDINATE, EXTRA_EVALUATIONS = 30, 50

_POSITIONS = np.array([0, 0.113, 0.257, 0.361, 0.509, 0.631, 0.743, 0.887, 1])

# Lines for measuring noise, as (length relative to x, length where x is 0). The first is short,
# since a coordinate at 0 may have any scale. The longer ones are for rounded results, and the last
# takes every small coordinate to have the scale 1.
_LONGER_LINES = ((1e-5, 1e-14), (1e-3, 1e-7), (3e-2, 3e-3), (0.3, 0.1), (3e-2, None))
_SHORTER_LINES = ((1e-8, 1e-17), (1e-11, 1e-20), (1e-13, 1e-23))

_MAX_ROUNDS = 12

# A stencil passes when it is within this many predicted errors of the probes' slopes.
_PASS = 30.0


class Measurement(NamedTuple):
    """`noise` is `(m,)` and `radius` is `(n,)`. There are no `troubles` when all went well."""

    noise: np.ndarray
    radius: np.ndarray
    stencil: str
    evaluations: int
    troubles: list[str]
    caveat: str = ""


class _Trial(NamedTuple):
    score: float
    stencil: str
    radius: np.ndarray
    relative_error: float


class Calibrator:
    """Measures the one confined row `row`, for the method of `request`."""

    def __init__(
        self, evaluate: Evaluator, request: JacobianRequest, row: CallArrays, float32: Array
    ) -> None:
        self._request, self._row, self._float32 = request, row, float32
        inputs, outputs = request.inputs, request.outputs
        results, precisions = evaluate(row, 1)
        self._precision = max(precisions[i] for i in outputs.indices)
        if float32 is not None:
            self._precision = max(self._precision, epsilon(np.float32))
        self._centre = outputs.join(results, FLOAT64)[0]
        site = locate(request, row, FLOAT64, self._precision, results)
        self._site = Neighbourhood(*(None if vector is None else vector[0] for vector in site))
        self._x = settle(self._site.x[None], self._site, float32)[0]
        self._site = self._site._replace(x=self._x)
        self._scale = inputs.join(row.scale, FLOAT64).reshape(-1)
        self._size = np.maximum(abs(self._x), np.where(self._scale > 0, self._scale, 1))
        self._sampler = Sampler(evaluate, row, 1, inputs, outputs, PROBE)
        self._budget = EVALUATIONS_PER_COORDINATE * inputs.size + EXTRA_EVALUATIONS
        narrow = np.zeros(inputs.size, bool) if float32 is None else float32
        self._ulp = np.maximum(
            np.where(narrow, epsilon(np.float32), epsilon()) * abs(self._x), 1e-30
        )

    @property
    def _spent(self) -> int:
        return 1 + int(self._sampler.evaluations[0])

    def measure(self, stencil: str | None) -> Measurement:
        """Measure, and choose a stencil unless one is given."""
        inputs, method = self._request.inputs, self._request.method
        check_moves(
            inputs, self._site, self._stencil(method.stencil, self._site.radius), self._float32
        )
        if not np.isfinite(self._centre).all():
            trouble = "fun is not finite at the point itself. Calibrate where it is."
            noise = np.zeros_like(self._centre)
            return Measurement(noise, self._site.radius, method.stencil, self._spent, [trouble])
        noise = self._noise()
        search = self._search(noise)
        if search.best is None:  # Every coordinate is fixed.
            return Measurement(noise, self._site.radius, method.stencil, self._spent, [])
        trial = self._check(search, stencil)
        troubles, caveat = self._troubles(search, trial), ""
        if search.flat().any():
            caveat = (
                f" No change shows above the noise along {self._named(search.flat())}. "
                "Pass scale if fun does depend on that, over larger steps."
            )
        return Measurement(noise, trial.radius, trial.stencil, self._spent, troubles, caveat)

    def _noise_on_line(self, relative: float, at_zero: float | None) -> np.ndarray:
        size = np.maximum(abs(self._x), self._scale)
        step = (
            relative * self._size
            if at_zero is None
            else np.where(size > 0, relative * size, at_zero)
        )
        step *= np.random.default_rng(0).uniform(0.5, 1, len(step))
        if self._site.lower is not None:
            below, above = self._x - self._site.lower, self._site.upper - self._x
            step = np.where(above >= below, np.minimum(step, above), -np.minimum(step, below))
        points = settle(self._x + _POSITIONS[1:, None] * step, self._site, self._float32)
        values = self._sampler.values(np.zeros(len(points), int), lambda tile: points[tile])
        return noise_level(_POSITIONS, np.vstack([self._centre, values]))

    def _noise(self) -> Array:
        outputs = self._request.outputs
        given = outputs.join(self._row.noise, FLOAT64, np.nan).reshape(-1)
        if not np.isnan(given).any():
            return np.asarray(given)
        noise = self._noise_on_line(*_LONGER_LINES[0])
        if (noise > 0).any() or np.isnan(noise).any():
            # What looks like loud noise may be a smooth function that the line is too long for.
            for shorter in _SHORTER_LINES:
                doubtful = ~(noise <= 1e-3 * abs(self._centre))
                if not doubtful.any():
                    break
                again = self._noise_on_line(*shorter)
                changed = doubtful & (again > 0) & ~(again > noise / 100)
                noise = np.where(changed, again, noise)
                if not changed.any() and not np.isnan(again).any():
                    break
        for line in _LONGER_LINES[1:]:
            if not (noise == 0).any() or self._spent + len(_POSITIONS) >= EXTRA_EVALUATIONS:
                break
            noise = np.where(noise == 0, self._noise_on_line(*line), noise)
        noise = np.fmax(noise, self._precision / 4 * abs(self._centre))
        return np.where(np.isnan(given), noise, given)

    def _search(self, noise: np.ndarray) -> RadiusSearch:
        n, method = len(self._x), self._request.method
        with np.errstate(all="ignore"):
            relative = np.fmax.reduce(noise / abs(self._centre), initial=self._precision)
        relative = min(relative, 1e-2)
        size = np.maximum(abs(self._x), self._scale)
        guess = relative ** (1 / 3) * np.where(size > 0, size, 1)
        search = RadiusSearch(
            self._site._replace(radius=guess),
            size=self._size,
            smallest=16 * self._ulp,
            goal=max(1e5, 10 * relative ** (-2 / 3)),
        )
        reserve = (2 if method.order <= 4 else 1) * method.order * (n + 1)
        for _ in range(_MAX_ROUNDS):
            affordable = (self._budget - reserve - self._spent) // NODES
            search.active &= np.cumsum(search.active) <= affordable
            if not search.active.any():
                break
            self._probe(search, noise)
        return search

    def _probe(self, search: RadiusSearch, noise: np.ndarray) -> None:
        moved = settle(self._x + search.offsets(), self._site, self._float32)
        values = self._sampler.on_corners(Corners(self._x, moved, None), search.active)[0]
        values = values.swapaxes(0, 1)
        with np.errstate(all="ignore"):
            fit = interpolate(((moved - self._x) / search.radius).T, values - self._centre)
            # Far from the centre, or from 0, a value is rounded more coarsely than was measured.
            shift = abs(fit.coefficients[:, 0] * (self._x / search.radius)[:, None])
            rounding = self._precision / 4 * (abs(values).max(1) + shift)
        # An output that is 0 here must not ask for a radius that ruins the others.
        floor = max(self._precision**1.5 * abs(self._centre).max(), np.finfo(float).tiny)
        search.update(fit, np.maximum(np.maximum(noise, rounding), floor))

    def _stencil(self, name: str, radius: np.ndarray) -> Stencil:
        method = dataclasses.replace(self._request.method, stencil=name)
        return build_stencil(method, self._site._replace(radius=radius), False, self._float32)

    def _candidates(
        self, search: RadiusSearch, stencil: str | None, trials: list[_Trial]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield stencils and radii to try, for as long as the `trials` so far leave a reason."""
        method, inputs = self._request.method, self._request.inputs
        multiples = abs(ladder(method.order, method.ratio, True, FLOAT64).multiples)
        given = inputs.per_entry([self._row.radius[i] is not None for i in inputs.indices])

        def allowed(radius: np.ndarray) -> Array:
            floored = np.maximum(radius, 8 * self._ulp / multiples.min())
            return np.where(given, self._site.radius, floored)

        radius = search.radius_for(method.order) / multiples[: method.order].max()
        names = [stencil] if stencil else ["coordinate", "regular"]
        yield from ((name, allowed(radius)) for name in names)
        for attempt in range(3):
            best = min(trials, key=lambda trial: trial.score)
            if given.all() or best.score <= _PASS / 3:
                return
            # The score is truncation over noise: shrink to where the two would balance.
            factor = best.score ** (-1 / (method.order + 1)) if best.score < np.inf else 1 / 32
            smaller = best.radius * factor ** (1 + attempt / 2)
            if best.stencil == "regular" and attempt == 0:
                # Mixed derivatives punish the large radii of coordinates that are straight alone.
                smaller = np.minimum(radius, np.maximum(smaller, self._site.radius))
            yield best.stencil, allowed(smaller)

    @np.errstate(all="ignore")
    def _check(self, search: RadiusSearch, stencil: str | None) -> _Trial:
        """Try radii on the stencils that would use them, against the slopes of the probes."""
        assert search.best is not None
        order, known = self._request.method.order, search.free & ~search.failed()
        slope = search.best.slope[known]
        trials: list[_Trial] = []
        for name, radius in self._candidates(search, stencil, trials):
            layout = self._stencil(name, radius)
            if trials and self._spent + order * (len(radius) + 1) > self._budget:
                break
            if not trials:
                gain = abs(layout.ladder.weights / layout.step_and_lean()[0]).sum(0)
                predicted = (gain[:, None] * search.best.noise + search.best.slope_error)[known]
            values = self._sampler.on_corners(layout.corners, np.array(True))[0]
            jacobian = solve(
                layout, order, Values.of(layout, values, self._centre), self._precision, 0.0
            ).jacobian
            miss, width = abs(jacobian.T[known] - slope), radius[known, None]
            score = np.nan_to_num((miss / predicted).max(initial=0), nan=np.inf)
            relative = (miss * width).max(initial=0) / (abs(slope) * width).max(initial=0)
            trials.append(_Trial(float(score), name, radius, float(relative)))
        # Below a score of 1 the probes cannot tell stencils apart, and the default wins.
        return min(trials, key=lambda trial: (max(trial.score, 1), trial.stencil != "regular"))

    def _named(self, marks: np.ndarray) -> str:
        names = [self._request.inputs.entry_name(int(j)) for j in np.flatnonzero(marks)[:4]]
        return ", ".join(names[:3]) + (" and more" if len(names) > 3 else "")

    def _troubles(self, search: RadiusSearch, trial: _Trial) -> list[str]:
        named, troubles = self._named, []
        if search.failed().any():
            troubles.append(
                f"fun is not finite near the point along {named(search.failed())}, at any radius "
                "tried. Pass bounds that keep it in its domain."
            )
        if search.rough().any():
            troubles.append(
                f"fun has a kink or a jump along {named(search.rough())}: no radius made it look "
                "smooth. Calibrate at another point, use smooth, or pass noise if it is rounded."
            )
        if not troubles and search.flat()[search.free].all():
            troubles.append(
                "fun is flat, or changes by no more than its noise, along every coordinate. "
                "Pass scale if they need larger steps, or use smooth if it jumps."
            )
        if not troubles and trial.score > _PASS and not trial.relative_error < 1e-4:
            troubles.append(
                f"The {trial.stencil} stencil disagrees with the probes by a relative "
                f"{trial.relative_error:.1g}. Leave radius and stencil unset, pass noise if fun "
                "is rounded inside, or pass bounds if it fails nearby."
            )
        return troubles
