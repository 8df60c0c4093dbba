"""Does a better gradient help? SciPy's L-BFGS-B on CUTEst, with each gradient in turn."""

import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import jaxsimplex as jsx
from benchmarks import accuracy, report
from benchmarks.cutest import NOISE, Counted, for_each_problem, point_near_start

BUDGETS = (25, 100, 200)  # In units of n + 1 evaluations.
BUDGET = BUDGETS[-1]
HORIZONS = BUDGETS[1:]  # The goal is set by the best that any run found within one of these.
TOLERANCE = 1e-4
METHODS = [accuracy.DEFAULT, accuracy.UNCHECKED, "calibrated", "order 1", "order 4"]
METHODS += ["SciPy 2-point", "SciPy 3-point", "scipy.differentiate", "numdifftools"]


class BudgetSpent(BaseException):
    """Not an Exception, so that it passes through a black box."""


def _descend(problem, noise: float, method: str, start: np.ndarray) -> tuple[list, str | None]:
    """Return the evaluations so far and the clean value at each point tried, and any error."""
    counted, history = Counted(problem.fun, noise), []

    def fun(x):
        if counted.calls >= BUDGET * (problem.n + 1):
            raise BudgetSpent
        return counted(x)

    def value_and_gradient(x):
        value = fun(x)
        history.append((counted.calls, problem.fun(x)))
        return value, np.asarray(gradient(x))

    try:
        if method == "calibrated":
            box = jsx.blackbox(fun)
            gradient = jsx.grad(box, **jsx.calibrate(box, start).options)
        else:
            gradient = lambda x: accuracy.CONTENDERS[method](fun, x)
        options = {"ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
        )
    except BudgetSpent:
        pass
    except Exception as error:  # As after a step to a point that is not finite. It ends this run.
        return history, type(error).__name__
    return history, None


def study(problem) -> Iterator[dict]:
    start = point_near_start(problem, 0)
    first = problem.fun(start)
    if not np.isfinite(first):
        return
    runs = {
        (setting, method): _descend(problem, noise, method, start)
        for setting, noise in (("clean", 0.0), ("noisy", NOISE))
        for method in METHODS
    }
    for horizon in HORIZONS:
        tried = [point for history, _ in runs.values() for point in history]
        best = np.nanmin([value for calls, value in tried if calls <= horizon * (problem.n + 1)])
        goal = best + TOLERANCE * (first - best)
        for (setting, method), (history, error) in runs.items():
            cost = next((calls for calls, value in history if value <= goal), np.inf)
            run = {"setting": setting, "method": method, "error": error}
            yield {**run, "horizon": horizon, "cost": cost / (problem.n + 1)}


def _share(records: list[dict], budget: int, **run) -> float:
    horizon = min(horizon for horizon in HORIZONS if horizon >= budget)
    return np.mean([r["cost"] <= budget for r in accuracy.select(records, horizon=horizon, **run)])


def main() -> None:
    records = for_each_problem(study)
    report.save_json("optimiser", records)
    runs = accuracy.select(records, horizon=BUDGET)
    errors = Counter((r["method"], r["error"]) for r in runs if r["error"])
    print("Runs that an exception ended:", dict(errors))
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    budgets, rows = np.arange(HORIZONS[0] + 1), {method: [method] for method in METHODS}
    for axes, setting in zip(figure.subplots(1, 2, sharey=True), ("clean", "noisy"), strict=True):
        for k, method in enumerate(METHODS):
            share = functools.partial(_share, records, setting=setting, method=method)
            axes.plot(budgets, list(map(share, budgets)), "-" if k < 5 else "--", label=method)
            rows[method] += [f"{share(budget):.0%}" for budget in BUDGETS]
        axes.set(xlabel="evaluations / (n + 1)", title=setting, ylim=(0, 1))
    figure.axes[0].set_ylabel(f"share of {len({r['problem'] for r in records})} problems solved")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    report.save_figure("optimiser", figure)
    header = [f"{setting}, {budget}" for setting in ("Clean", "Noisy") for budget in BUDGETS]
    report.save_table("optimiser", ["Gradient", *header], list(rows.values()))


if __name__ == "__main__":
    main()
