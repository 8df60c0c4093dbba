"""The search that a failed check starts, run to its end for one point, and a choice of stencil."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsimplex._adapt.digits import SPREAD
from jaxsimplex._adapt.findings import VISIBLE, Search, is_rough
from jaxsimplex._adapt.mending import Suspicion, investigate
from jaxsimplex._adapt.noise import LINE_POINTS, PIECES, measure_line, roughness
from jaxsimplex._adapt.probing import Probing
from jaxsimplex._adapt.quartic import NODES
from jaxsimplex._adapt.search import Aim
from jaxsimplex._kernels.arrays import Array, epsilon, own_arithmetic
from jaxsimplex._plan.ladder import ladder
from jaxsimplex._plan.problem import PROBE, CallArrays
from jaxsimplex._plan.radius import given_radii, locate
from jaxsimplex._plan.requests import JacobianRequest
from jaxsimplex._plan.sampling import Points, Sampler
from jaxsimplex._plan.solve import Values, solve
from jaxsimplex._plan.stencil import Stencil, build_stencil, check_moves, settle

EVALUATIONS_PER_COORDINATE, EXTRA_EVALUATIONS = 30, 50

_AIM = Aim(rounds=12, reach=np.inf, floor=1e-29, start=1e-4, settles=False)

# The lines on which an adaptive solver changes its steps, as shares of the function's length.
_WIDE_LINES = (0.5, 0.05)

# The errors of a solver's steps add up, while its jitter is that of the few steps that change.
_BIAS_OVER_JITTER = 10

# What stays of a line's noise on a piece of it: at most for a ripple, at least for a jump.
_RIPPLE, _JUMP = 0.01, 0.2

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

    def __init__(self, request: JacobianRequest, row: CallArrays, sampler: Sampler) -> None:
        self._request, self._row, self._spent = request, row, 1
        results, precision = sampler.centre(True, None)
        if sampler.float32 is not None:
            precision = max(precision, epsilon(np.float32))
        site = locate(request, row, sampler.dtype, precision, results)
        site = site._replace(x=settle(site.x[:, None], site, sampler.float32)[:, 0])
        centre = request.outputs.join(results, sampler.dtype)
        self._probing = Probing(sampler, site, centre, precision)
        self._free = np.broadcast_to(sum(site.room()) > 0, site.x.shape)[0]
        self._given_noise = request.outputs.join(row.noise, sampler.dtype, np.nan) + 0 * centre

        n, order = request.inputs.size, request.order
        self._budget = EVALUATIONS_PER_COORDINATE * n + EXTRA_EVALUATIONS
        self._reserve = (2 if order <= 4 else 1) * order * (n + 1)

    @own_arithmetic()
    def measure(self, stencil: str | None) -> Measurement:
        """Measure, and choose a stencil unless one is given."""
        site, name = self._probing.site, self._request.method.stencil
        layout = self._stencil(name, site.radius[0])
        check_moves(self._request.inputs, site, layout, self._probing.sampler.float32)
        if not np.isfinite(self._probing.centre).all():
            trouble = "fun is not finite at the point itself. Calibrate where it is."
            noise = np.zeros(self._request.outputs.size)
            return Measurement(noise, site.radius[0], name, self._spent, [trouble])
        search, noise = self._search(self._given_noise)
        if not self._free.any():
            return Measurement(noise[0], site.radius[0], name, self._spent, [])
        jitters = np.False_
        if (wide := self._wide_noise(search, noise)) is not None:
            louder, lengths = wide
            search, found = self._search(louder, lengths / 3)
            jitters, noise = louder > noise, found
            noise = np.where(jitters, _BIAS_OVER_JITTER * noise, noise)
        trial = self._check(search, stencil)
        troubles, caveat = self._troubles(search, trial), ""
        if jitters.any():
            caveat = (
                " That noise shows only over wide steps, as an adaptive solver's error does. "
                "Tighten its tolerance for more digits."
            )
        if self._flat(search).any():
            caveat += (
                f" No change shows above the noise along {self._named(self._flat(search))}. "
                "Pass scale if fun does depend on that, over larger steps."
            )
        noise = np.where(np.isnan(self._given_noise), noise, self._given_noise)
        return Measurement(noise[0], trial.radius, trial.stencil, self._spent, troubles, caveat)

    def _search(self, noise: np.ndarray, first: Array = np.inf) -> tuple[Search, np.ndarray]:
        """Search all coordinates. Where `noise` is NaN it is measured."""
        unknown, none = np.isnan(noise), np.zeros_like(noise)
        needed = np.ones_like(unknown)[..., None] & self._free
        suspicion = Suspicion(needed, np.nan_to_num(noise), unknown, none, none > 0)
        left = self._budget - self._reserve - self._spent
        found = investigate(self._probing, suspicion, _AIM, left, first)
        self._spent += int(found.spent[0])
        # Coordinates that were done before a slope showed on stairs took the values for exact.
        best, stair = found.search.entries, found.search.stair
        climbs = (stair > 0) & (best.noise >= SPREAD * stair) & (abs(best.slope) > best.error)
        if unknown.any() and climbs.any():
            return self._search(found.noise, first)
        return found.search, found.noise

    def _wide_noise(self, search: Search, noise: np.ndarray) -> tuple[Array, Array] | None:
        """Return the noise on longer lines, if it is far louder there, and their lengths.

        An adaptive solver is smooth for as long as it takes the same steps, but with a slope that
        is wrong. Its error shows as noise only where the steps change.
        """
        probing, radii = self._probing, search.radii
        if is_rough(search, probing.size).any() or self._failed(search).any():
            return None
        size = np.where(probing.own_size > 0, probing.own_size, 1)
        length = np.fmin(
            (radii.second_order * np.sqrt(2 * np.maximum(radii.signal, 1)))[:, 0], size / 3
        )
        # Beyond its own length any function looks like noise, but none louder than its swing.
        swing = 5 * np.nansum(abs(search.entries.slope) * length[:, None], -1)
        swing += 5 * np.nansum(
            search.entries.bend / search.entries.radius * length[:, None] ** 2, -1
        )
        # A size far above 1 is often an origin, and then a share of it means nothing.
        scales = [(0.02 * size, swing)] if (length < 0.01 * size).any() and size.max() < 100 else []
        spare = self._budget - self._reserve - NODES * len(self._free)
        for lengths, least in [*scales, *((share * length, 0) for share in _WIDE_LINES)]:
            if self._spent + 2 * LINE_POINTS > spare:
                break
            louder, loudest = np.isnan(self._given_noise), np.zeros_like(noise)
            for back in (False, True):  # On both sides, since one kink nearby is no noise.
                line = measure_line(probing, lengths, np.ones(1, bool), back)
                self._spent += LINE_POINTS
                loudest = np.maximum(loudest, line.noise)
                louder &= line.noise > 30 * np.maximum(noise, probing.precision * line.extent)
                if not back and np.all(least == 0):
                    louder &= ~self._is_ripple(lengths, np.where(louder, loudest, np.nan)[0], spare)
                if not louder.any():
                    break
            louder &= (loudest > least) & ((least == 0) | (loudest < 0.03 * abs(probing.centre)))
            if louder.any():
                return np.where(louder, loudest, noise), lengths
            if np.all((loudest > 0) & (least == 0)):
                break
        return None

    def _is_ripple(self, lengths: Array, noise: Array, spare: int) -> Array:
        """Look closer where `noise` is not NaN: a ripple turns smooth, a change of step not."""
        start, width, shares = 0.0, 1.0, np.full((len(noise), 1), np.nan)
        while np.isfinite(noise).any() and self._spent + PIECES * LINE_POINTS < spare:
            self._spent += PIECES * LINE_POINTS + 1
            shares = roughness(self._probing, lengths, start, width) / noise[:, None]
            worst, width = np.nan_to_num(shares).max(0), width / PIECES
            start += width * worst.argmax()
            if not _RIPPLE <= worst.max() < _JUMP or width < 1 / PIECES:
                break
        return shares.max(-1) < _RIPPLE

    def _failed(self, search: Search) -> Array:
        """Mark the coordinates along which no probe was finite."""
        return self._free & np.isnan(search.radii.radius[0, 0])

    def _flat(self, search: Search) -> Array:
        """Mark the coordinates that changed the function by no more than its noise."""
        return self._free & ~(search.radii.signal[0, 0] > VISIBLE)

    def _radius_for(self, search: Search, order: int) -> Array:
        best, cap = search.radii, 0.1 * self._probing.size
        radius = best.first_order if order == 1 else best.second_order
        if order > 2:
            # The function varies over a length of about radius * sqrt(signal).
            widening = np.sqrt(np.maximum(best.signal, 1)) ** (1 - 3 / (order + 1))
            radius = np.clip(radius * widening / 2, radius, np.maximum(radius, cap))
        radius = np.where((best.signal == 0) & (radius > cap), cap, radius)
        return np.where(np.isnan(radius[0, 0]), self._probing.site.radius[0], radius[0, 0])

    def _stencil(self, name: str, radius: np.ndarray) -> Stencil:
        method = dataclasses.replace(self._request.method, stencil=name)
        site = self._probing.site._replace(radius=radius[None])
        return build_stencil(method, site, False, self._probing.sampler.float32)

    def _candidates(
        self, search: Search, stencil: str | None, trials: list[_Trial]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield stencils and radii to try, for as long as the `trials` so far leave a reason."""
        method, usual = self._request.method, self._probing.site.radius[0]
        multiples = abs(ladder(method.order, method.ratio, True, usual.dtype).multiples)
        given = given_radii(self._request.inputs, self._row)

        def allowed(radius: np.ndarray) -> Array:
            floored = np.maximum(radius, 8 * self._probing.grain[0] / multiples.min())
            return np.where(given, usual, floored)

        radius = self._radius_for(search, method.order) / multiples[: method.order].max()
        yield stencil or "regular", allowed(radius)
        if not stencil and trials[0].score > 1:
            yield "coordinate", allowed(radius)
        for attempt in range(3):
            best = min(trials, key=lambda trial: trial.score)
            if np.all(given) or best.score <= _PASS / 3:
                return
            # The score is truncation over noise: shrink to where the two would balance.
            factor = best.score ** (-1 / (method.order + 1)) if best.score < np.inf else 1 / 32
            smaller = best.radius * factor ** (1 + attempt / 2)
            if best.stencil == "regular" and attempt == 0:
                # Mixed derivatives punish the large radii of coordinates that are straight alone.
                smaller = np.minimum(radius, np.maximum(smaller, usual))
            yield best.stencil, allowed(smaller)

    def _check(self, search: Search, stencil: str | None) -> _Trial:
        """Try radii on the stencils that would use them, against the slopes of the probes."""
        probing, order, entries = self._probing, self._request.order, search.entries
        known = self._free & ~self._failed(search)
        slope, error = entries.slope[0][:, known], entries.error[0][:, known] / 2
        trials: list[_Trial] = []
        for name, radius in self._candidates(search, stencil, trials):
            layout = self._stencil(name, radius)
            if trials and self._spent + order * (len(radius) + 1) > self._budget:
                break
            if not trials:
                gain = abs(layout.ladder.weights / layout.step_and_lean()[0]).sum(-2)
                predicted = (gain * entries.noise[0])[:, known] + error
            moved, last, count = probing.sampler.values(Points(layout.corners, role=PROBE))
            self._spent += int(count[0])
            values = Values(moved, last, probing.centre)
            jacobian = solve(layout, order, values, probing.precision, 0.0).jacobian
            miss, width = abs(jacobian[0][:, known] - slope), radius[known]
            score = np.nan_to_num((miss / predicted).max(initial=0), nan=np.inf)
            relative = (miss * width).max(initial=0) / (abs(slope) * width).max(initial=0)
            trials.append(_Trial(float(score), name, radius, float(relative)))
        # Below a score of 1 the probes cannot tell stencils apart, and the default wins.
        return min(trials, key=lambda trial: (max(trial.score, 1), trial.stencil != "regular"))

    def _named(self, marks: np.ndarray) -> str:
        names = [self._request.inputs.entry_name(int(j)) for j in np.flatnonzero(marks)[:4]]
        return ", ".join(names[:3]) + (" and more" if len(names) > 3 else "")

    def _troubles(self, search: Search, trial: _Trial) -> list[str]:
        named, troubles = self._named, []
        if (failed := self._failed(search)).any():
            troubles.append(
                f"fun is not finite near the point along {named(failed)}, at any radius "
                "tried. Pass bounds that keep it in its domain."
            )
        if (rough := is_rough(search, self._probing.size)[0, 0]).any():
            troubles.append(
                f"fun has a kink or a jump along {named(rough)}: no radius made it look "
                "smooth. Calibrate at another point, use smooth, or pass noise if it is rounded."
            )
        if not troubles and self._flat(search)[self._free].all():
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
