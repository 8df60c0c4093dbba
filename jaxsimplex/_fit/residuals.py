"""The model as the search sees it: weighted residuals at coordinates, within a budget of runs."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsimplex._fit.data import Data
from jaxsimplex._fit.parameters import Parameters
from jaxsimplex._transforms.points import Evaluator


class OutOfRunsError(Exception):
    """The next points would go past `max_runs`."""


class Point(NamedTuple):
    """(prediction - observed) / sigma at `u`. Where the model fails they are NaN, and χ² is ∞."""

    u: np.ndarray
    residuals: np.ndarray
    chi2: float


def _squares(vector: np.ndarray) -> float:
    """Sum them without NumPy's BLAS, whose threads would fight with those of SciPy's own."""
    return float(np.einsum("i,i", vector, vector))


class Residuals:
    """Evaluates the start at once, and keeps the `best` of all points."""

    def __init__(
        self, evaluate: Evaluator, parameters: Parameters, data: Data, max_runs: float, bar: Any
    ) -> None:
        self.evaluate, self.parameters, self.data = evaluate, parameters, data
        self._max_runs, self._bar, self._asked = max_runs, bar, 0
        self.best = Point(parameters.start, np.array(np.nan), np.inf)
        self.at([parameters.start])
        self._data_size = math.sqrt(_squares(data.values / data.sigma))

    def variation(self, point: Point) -> float:
        """Return the norm of the predictions about their mean, each over its sigma."""
        predictions = point.residuals * self.data.sigma + self.data.values
        mean = np.average(predictions, weights=(self.data.sigma.min() / self.data.sigma) ** 2)
        return math.sqrt(_squares((predictions - mean) / self.data.sigma))

    def size(self, point: Point) -> float:
        """Return a bound on the norm of the predictions, each over its sigma."""
        return float(self._data_size + np.sqrt(point.chi2))

    def at(self, coordinates: list[np.ndarray]) -> list[Point]:
        """Run points side by side. One outside the bounds fails without a run."""
        parameters = self.parameters
        points = [Point(u.copy(), np.array(np.nan), np.inf) for u in coordinates]
        inside = [
            k
            for k, u in enumerate(coordinates)
            if all((parameters.lower <= u) & (u <= parameters.upper))
        ]
        # Points that a journal answers count too, so that a resumed fit stops at the same place.
        if max(self._asked, self.evaluate.runs) + len(inside) > self._max_runs:
            raise OutOfRunsError
        if not inside:
            return points
        x = np.array([parameters.values(coordinates[k])[parameters.is_float] for k in inside])
        for k, row in zip(inside, self.evaluate(x), strict=True):
            residuals = (row - self.data.values) / self.data.sigma
            if np.isfinite(chi2 := _squares(residuals)):
                points[k] = Point(points[k].u, residuals, chi2)
        self.best = min(self.best, *points, key=lambda point: point.chi2)
        self._asked += len(inside)
        self._bar.set_postfix_str(f"χ² = {self.best.chi2:.6g}", refresh=False)
        self._bar.update(len(inside))
        return points
