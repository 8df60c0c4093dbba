"""`fit`: SciPy takes the steps on rough Jacobians, and an accurate one gives the covariance."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from tqdm import tqdm

from jaxsimplex._adapt.thresholds import VISIBLE
from jaxsimplex._fit.problem import Problem, pose
from jaxsimplex._fit.residuals import OutOfRunsError, Point, Residuals, in_terms_of_fit
from jaxsimplex._fit.result import Fit
from jaxsimplex._fit.roughness import hidden_noise
from jaxsimplex._fit.statistics import EXACT, NEAR, NEAR_ENOUGH, ROUGHLY_NEAR, SURE, Linear
from jaxsimplex._host.remote import Settings
from jaxsimplex._kernels import checks
from jaxsimplex._kernels.arrays import PyTree, norm
from jaxsimplex._plan.options import Method
from jaxsimplex._transforms.wrappers import BlackBox, check_flag

# Ever better Jacobians: from one point a parameter, from two, and by extrapolation.
_ROUGH = Method(adapt=True)
_STAGES = (_ROUGH, Method(adapt=True, fixed_order=True), Method(adapt=True, rtol=0.0))

_STEPS_A_PARAMETER = 400


class _Arrived(Exception):
    """The Jacobian cannot tell this point from the minimum."""


class _NoisierError(Exception):
    """The model is noisier than the Jacobians so far have allowed for."""


def _step_units(jacobian: np.ndarray, log: np.ndarray) -> np.ndarray:
    """Logarithms share one unit. In that of its own column, a weak one would leap to 0 for good."""
    sizes = norm(jacobian, 0)
    sizes = np.where(log, sizes[log].max(), sizes)
    return 1 / np.where(sizes > 0, sizes, 1)


@dataclasses.dataclass
class _Search:
    """`linear` is the model near the last point that was differentiated."""

    model: Residuals
    weighted: bool
    linear: Linear | None = None

    def _is_rough(self, method: Method) -> bool:
        """On clean values, one point a parameter is accurate already."""
        return method is _ROUGH and not (self.linear and self.linear.is_good_to(EXACT))

    def _confirm(self, linear: Linear) -> None:
        if (noise := hidden_noise(self.model, linear)) is not None:
            self.model.declare(noise)
            raise _NoisierError

    def _descend(self, method: Method) -> Linear:
        model, last, stalls = self.model, np.inf, 0

        @functools.lru_cache(1)
        def jacobian(*u: float) -> np.ndarray:
            nonlocal last, stalls
            slopes = model.slopes(model.at(np.array(u)), method)
            linear = self.linear = Linear(slopes, model.lower, model.upper, self.weighted)
            if linear.is_within(NEAR):
                raise _Arrived
            if self._is_rough(method) and (linear.may_mislead or linear.is_within(ROUGHLY_NEAR)):
                raise _Arrived
            last, gain = slopes.point.chi2, last - slopes.point.chi2
            if gain < NEAR_ENOUGH * min(linear.step.gain, linear.variance(last)):
                stalls += 1
                if stalls.bit_count() == 1:  # Ever more seldom, as a curved valley is slow too.
                    self._confirm(linear)
            return linear.jacobian

        with contextlib.suppress(_Arrived):
            start = model.best.u
            optimize.least_squares(
                lambda u: model.at(u).residuals,
                start,
                lambda u: jacobian(*u),
                (model.lower, model.upper),
                x_scale=_step_units(jacobian(*start), model.log) if model.log.any() else "jac",
                ftol=1e-15,
                xtol=1e-13,
                gtol=None,
                max_nfev=_STEPS_A_PARAMETER * len(model.lower),
            )
        assert self.linear
        return self.linear

    def run(self) -> tuple[Point, bool]:
        """Return the last point, and whether it is a minimum."""
        while True:  # The noise grows severalfold with each turn.
            with contextlib.suppress(_NoisierError):
                return self._run_stages()

    def _run_stages(self) -> tuple[Point, bool]:
        for method in _STAGES:
            linear = self._descend(method)
            if self._is_rough(method):
                if linear.is_within(ROUGHLY_NEAR):
                    self.model.at(linear.step.u)
            elif linear.is_good_to(SURE) and linear.is_within(NEAR_ENOUGH):
                break
        self._confirm(linear)
        point = linear.slopes.point
        if not linear.is_within(NEAR_ENOUGH):
            return self.model.best, False
        # A step that noise would hide from the optimiser is still towards the minimum.
        with contextlib.suppress(OutOfRunsError):
            if (last := self.model.at(linear.step.u)).chi2 <= point.chi2 + VISIBLE * linear.jitter:
                point = last
        return point, True


def _solve(problem: Problem, model: Residuals, weighted: bool) -> Fit:
    search, free, out_of_runs = _Search(model, weighted), problem.free, False
    try:
        point, arrived = search.run()
        ending = (
            "Converged."
            if arrived
            else (
                "The search stopped short of a minimum: the model may fail, jump or be too noisy "
                "nearby. Try log, bounds or another start."
            )
        )
    except OutOfRunsError:
        point, arrived, out_of_runs = model.best, False, True
        ending = (
            f"Stopped at max_runs={model.max_runs}, on the best point so far. Errors are rough."
        )
    covariance, remarks = np.zeros((len(free), len(free))), []
    covariance[np.ix_(free, free)] = np.nan
    if (linear := search.linear) is not None:
        stretch = model.stretch(point.u)
        covariance[np.ix_(free, free)] = linear.covariance(point.chi2) * np.outer(stretch, stretch)
        if not out_of_runs:
            remarks = linear.remarks(point.u, point.chi2, np.array(problem.names)[free].tolist())
    stats = problem.simulator.tally.stats
    if stats.failed:
        last = in_terms_of_fit(str(stats.last_error))
        remarks.append((False, f"{stats.failed} of the runs failed, the last as {last:.200}"))
    return Fit(
        problem.tree(model.parameters(point.u)),
        problem.tree(np.sqrt(np.diag(covariance))),
        covariance,
        point.chi2,
        stats.runs,
        arrived and not any(spoils for spoils, _ in remarks),
        " ".join([ending, *(text for _, text in remarks)]),
    )


def fit(
    model: Callable[[Any], Any],
    start: PyTree,
    observed: PyTree,
    sigma: PyTree = None,
    *,
    bounds: PyTree = None,
    log: PyTree = False,
    max_runs: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a model to data by least squares, and give the parameters with their errors.

    It stops once the data cannot tell the point from the minimum, and steps around runs that fail.
    It is no JAX transform, and works in float64 whatever JAX's flag says.

    Args:
        model: A plain function or a `blackbox`, from parameters like `start` to predictions like
            `observed`. A box brings its workers, journal, bounds, `radius`, `scale` and `noise`.
        start: A pytree of numbers and arrays. Text and flags in it reach the model unchanged.
        observed: A pytree of lists, arrays or pandas columns. A NaN is a missing value.
        sigma: The standard deviations of `observed`, broadcast. With None, the errors are scaled
            by the residuals, as in SciPy's `curve_fit`.
        bounds: As in `Options`. Equal bounds fix a parameter, and a dict may leave keys out.
        log: True, or a pytree of flags: search in the logarithm, which suits a positive parameter
            whose order of magnitude is unknown. The results are in your own units.
        max_runs: The most runs of the model. There it returns the best point so far.
        progress: Whether to show the runs and χ².

    Returns:
        A `Fit`. Check its `ok`, and read its `message`.

    Examples:
        >>> times, counts = np.arange(5), [101, 59, 38, 22, 14]
        >>> decay = lambda p: p["first"] * np.exp(-times / p["life"])
        >>> found = jsx.fit(decay, {"first": 50, "life": 1}, counts, np.sqrt(counts))
        >>> print(f"{found.params['life']:.2f} ± {found.errors['life']:.2f}", found.ok)
        2.01 ± 0.22 True
    """
    limit = np.inf if max_runs is None else checks.check_count("max_runs", max_runs)
    with contextlib.ExitStack() as stack:
        stack.enter_context(Settings(dict(np.geterr()), x64=True).applied())
        problem = pose(model, start, observed, sigma, bounds, log)
        if isinstance(model, BlackBox):
            stack.callback(
                lambda: model._box.simulator.tally.add(**vars(problem.simulator.tally.stats))
            )
        row, evaluate = stack.enter_context(
            problem.call.program.probing(problem.call.row, problem.inputs)
        )
        bar = stack.enter_context(
            tqdm(desc="fit", unit=" runs", disable=not check_flag("progress", progress))
        )
        stack.enter_context(np.errstate(all="ignore"))
        return _solve(problem, Residuals(problem, row, evaluate, limit, bar), sigma is not None)
