"""The model as the optimiser sees it: weighted residuals, in the coordinates of the search."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxsimplex._adapt.verdict import Alarm, Cause
from jaxsimplex._derive.jacobian import Relay, first_derivative
from jaxsimplex._derive.rows import FLOAT64, RowSampler
from jaxsimplex._fit.problem import Problem
from jaxsimplex._host.task import ContractError
from jaxsimplex._plan.options import Method
from jaxsimplex._plan.problem import CENTRE, PROBE, ArraySpec, CallArrays, VectorLayout
from jaxsimplex._plan.program import Evaluations, Evaluator
from jaxsimplex._plan.requests import JacobianRequest

_MISFIT = "result_shape declares"


def in_terms_of_fit(failure: str) -> str:
    """Reword the first line of a box's failure, since `fit` has no `fun` and no `result_shape`."""
    line = re.sub(r"^fun\b", "model", failure.splitlines()[0])
    return line.replace(_MISFIT, "observed has").split(". ")[0] if _MISFIT in line else line


class OutOfRunsError(Exception):
    """The next points would go past `max_runs`."""


class Point(NamedTuple):
    """A place of the search, and the model's predictions there, each over its sigma."""

    u: np.ndarray
    values: Evaluations
    residuals: np.ndarray
    chi2: float


class Slopes(NamedTuple):
    """The Jacobian of the residuals at a `point`, its error, and the noise of each residual."""

    point: Point
    jacobian: np.ndarray
    error: np.ndarray
    noise: np.ndarray


@dataclasses.dataclass
class Residuals:
    """The coordinates are the free parameters, or 1 + log(parameter / start) under `log`.

    Attributes:
        row: The model's arguments, with an axis of rows.
        asked: The points so far. Those from a journal count, so that a fit resumes to the bit.
        noise: That of each residual, once `declare` has given it.
    """

    problem: Problem
    row: CallArrays
    evaluate: Evaluator
    max_runs: float
    bar: Any

    def __post_init__(self) -> None:
        problem, free = self.problem, self.problem.free
        self.log, self._start = problem.log[free], problem.start[free]
        self.lower, self.upper = (
            self._coordinates(b[free]) for b in (problem.lower, problem.upper)
        )
        self.asked, self._relay = 0, Relay(None)
        self.noise = self._scale = np.zeros(())
        self.best = self._last = self._first()

    def _coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.log, 1 + np.log(np.maximum(x, 0) / self._start), x)

    def parameters(self, u: np.ndarray) -> np.ndarray:
        problem, free = self.problem, self.problem.free
        x = np.broadcast_to(problem.start, (*u.shape[:-1], len(free))).copy()
        inside = np.where(self.log, self._start * np.exp(u - 1), u)
        at_lower, at_upper = problem.lower[free], problem.upper[free]
        x[..., free] = np.where(
            u <= self.lower, at_lower, np.where(u >= self.upper, at_upper, inside)
        )
        return np.asarray(np.clip(x, problem.lower, problem.upper))

    def stretch(self, u: np.ndarray) -> np.ndarray:
        """Return the derivative of each free parameter by its coordinate."""
        return np.where(self.log, self.parameters(u)[self.problem.free], 1)

    def _run(self, u: np.ndarray, role: int) -> Evaluations:
        problem, count = self.problem, len(u)
        if max(self.asked, problem.simulator.tally.stats.runs) + count > self.max_runs:
            raise OutOfRunsError
        row = self.row.with_leaves(problem.inputs.indices, problem.inputs.split(self.parameters(u)))
        found = self.evaluate(row._replace(role=np.full(count, role)), count)
        self.asked += count
        self.bar.update(count)
        values = problem.outputs.join(found.results, FLOAT64)[:, problem.present] / problem.sigma
        return Evaluations([values], [max(found.precisions)])

    def _point(self, u: np.ndarray, role: int) -> Point:
        values = self._run(u[None], role)
        residuals = values.results[0][0] - self.problem.observed / self.problem.sigma
        chi2 = float(residuals @ residuals)
        failed = not np.isfinite(chi2)
        return Point(
            u.copy(),
            values,
            residuals + np.nan if failed else residuals,
            np.inf if failed else chi2,
        )

    def _first(self) -> Point:
        try:
            point = self._point(self._coordinates(self._start), CENTRE)
        except ContractError as error:
            if _MISFIT not in str(error):
                raise
            raise ValueError(f"{in_terms_of_fit(str(error))}. Make the two alike.") from None
        except RuntimeError as error:
            if (cause := self.problem.simulator.tally.stats.last_error) is None:
                raise
            message = f"model fails at start: it{cause.removeprefix('fun')}\nStart where it works."
            raise ValueError(message) from error.__cause__ or error
        if point.chi2 == np.inf:
            raise ValueError(
                "model gives a value that is not finite at start. Start where it works."
            )
        return point

    def at(self, u: np.ndarray) -> Point:
        for known in (self._last, self.best):
            if np.array_equal(u, known.u):
                return known
        self._last = self._point(u, PROBE)
        self.best = min(self.best, self._last, key=lambda point: point.chi2)
        self.bar.set_postfix_str(f"χ² = {self.best.chi2:.6g}", refresh=False)
        return self._last

    def changes(self, point: Point, moves: np.ndarray) -> np.ndarray:
        """Return how the residuals change from `point` with each of the `moves`."""
        return np.asarray(self._run(point.u + moves, PROBE).results[0] - point.values.results[0])

    def declare(self, noise: np.ndarray) -> None:
        """Let later Jacobians allow for this `noise`, and forget what was learnt without it."""
        # Under so much noise, the search for radii would reach far past a small parameter's sign.
        self._relay, self.noise, self._scale = Relay(None), noise, abs(self.best.u)

    def _options(self, u: np.ndarray) -> CallArrays:
        """Carry a box's `radius`, `scale` and `noise` over to the search's units."""
        problem, own = self.problem, self.problem.call.row
        inputs, outputs, free = problem.inputs, problem.outputs, problem.free
        radius, given = (
            inputs.join(option, FLOAT64)[free] / self.stretch(u)
            for option in (own.radius, own.scale)
        )
        scale = np.where(self.log, 1, np.where(given > 0, given, self._scale))
        noise = outputs.join(own.noise, FLOAT64)[problem.present] / problem.sigma
        noise = np.maximum(noise, self.noise)
        bounds = (
            (self.lower, self.upper)
            if np.isfinite([self.lower, self.upper]).any()
            else (None, None)
        )
        vectors = (
            u,
            radius if radius.all() else None,
            scale if scale.all() else None,
            *bounds,
            noise if noise.any() else None,
        )
        return CallArrays(*((None if v is None else v[None],) for v in vectors))

    def slopes(self, point: Point, method: Method) -> Slopes:
        """Differentiate from what the last derivative taught, as far as `method` leaves it open."""

        def evaluate(row: CallArrays, count: int) -> Evaluations:
            return point.values if row.role is None else self._run(row.leaves[0], PROBE)

        row = self._options(point.u)
        inputs, outputs = (
            VectorLayout((0,), (ArraySpec(a.shape, FLOAT64),)) for a in (point.u, point.residuals)
        )
        request = JacobianRequest(method, outputs.specs, inputs, outputs, error=True)
        sampler = RowSampler(evaluate, row, 1, inputs, outputs)
        # The fit speaks for itself, once it knows what an error does to the parameters.
        alarm = Alarm(
            set(Cause), lambda rows, _: self.problem.simulator.tally.add(searches=int(np.sum(rows)))
        )
        answer = first_derivative(request, row, sampler, alarm, self._relay)
        self._relay.hint, found = self._relay.next, request.diagnosis_in(answer)
        return Slopes(point, answer[0][0], found.error[0][0], np.ravel(found.noise[0]))
