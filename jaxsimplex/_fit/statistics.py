"""What the last Jacobian says: how far the minimum is, the covariance, and reasons for doubt."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxsimplex._adapt.probing import shares
from jaxsimplex._adapt.thresholds import VISIBLE
from jaxsimplex._fit.residuals import Slopes
from jaxsimplex._kernels.arrays import norm

ROUGHLY_NEAR, NEAR, NEAR_ENOUGH = 0.2, 0.04, 0.1
"""Distances from the minimum, in standard errors: to end rough steps, others, and a fit."""
EXACT, SURE = 1e-3, 0.25
"""A bound on the Jacobian's error over its size, in any direction: as good as none, and enough."""
NOISY = 0.3
"""The model's noise, over the scatter of the data, beyond which the errors are not the data's."""
UNLIKELY, OFF = 1e-3, 1.2
"""χ² is remarked on if it is that improbable, and the scatter is that factor from sigma."""


class Step(NamedTuple):
    """The Gauss-Newton step within the bounds, and by how much it would lower χ²."""

    u: np.ndarray
    gain: float


@dataclasses.dataclass
class Linear:
    """The model near one point. Without `weighted`, the scatter is taken from the residuals."""

    slopes: Slopes
    lower: np.ndarray
    upper: np.ndarray
    weighted: bool

    def __post_init__(self) -> None:
        jacobian, error = self.slopes.jacobian, self.slopes.error
        self.lost = ~np.isfinite(jacobian).all(0)
        # A column within its own error would blur the others, and lead the search astray.
        seen = ~self.lost & (norm(jacobian, 0) > norm(error, 0))
        jacobian, error = np.where(seen, [jacobian, error], 0)
        self.jacobian: np.ndarray = jacobian
        self.units = np.where(jacobian.any(0), norm(jacobian, 0), 1)
        self._left, sizes, self._right = np.linalg.svd(jacobian / self.units, full_matrices=False)
        errors = np.maximum(norm(error, 0) / self.units, np.finfo(float).eps * len(sizes))
        # A direction is determined if the residuals change by more than the Jacobian may be off.
        self._blur = norm(self._right * errors, 1)
        self._sizes, self._kept = sizes, sizes > self._blur
        self.freedom = len(jacobian) - int(self._kept.sum())
        self.doubt = float((self._blur[self._kept] / sizes[self._kept]).max(initial=0))

    def is_good_to(self, share: float) -> bool:
        return bool(self._kept.all()) and self.doubt <= share

    def variance(self, chi2: float) -> float:
        return 1.0 if self.weighted else chi2 / self.freedom if self.freedom else np.inf

    @property
    def jitter(self) -> float:
        """Return how much χ² can change through the model's noise alone."""
        noise, residuals = self.slopes.noise, self.slopes.point.residuals
        return float(2 * norm(noise * residuals, 0) + len(self.units) * np.nanmean(noise**2))

    @functools.cached_property
    def step(self) -> Step:
        point, kept = self.slopes.point, self._kept
        if not kept.any() or not point.chi2:
            return Step(point.u, 0.0)
        size = np.sqrt(point.chi2)
        matrix, aim = (
            self._sizes[kept, None] * self._right[kept],
            -point.residuals @ self._left[:, kept] / size,
        )
        lower, upper = ((bound - point.u) * self.units / size for bound in (self.lower, self.upper))
        found = optimize.lsq_linear(matrix, aim, (lower, upper), "bvls", tol=1e-14)
        u = np.clip(point.u + found.x * size / self.units, self.lower, self.upper)
        u = np.where(
            found.active_mask < 0, self.lower, np.where(found.active_mask > 0, self.upper, u)
        )
        return Step(u, point.chi2 * float(aim @ aim - found.fun @ found.fun))

    @property
    def one_error(self) -> np.ndarray:
        """Return a move by one standard error, with a part in each direction that is determined."""
        parts = shares(self._sizes)[self._kept]
        parts *= np.sqrt(self.variance(self.slopes.point.chi2) / (parts @ parts))
        return np.asarray(parts / self._sizes[self._kept] @ self._right[self._kept] / self.units)

    def is_within(self, distance: float) -> bool:
        """An error in the Jacobian moves the minimum too, by a share of its bound."""
        chi2 = self.slopes.point.chi2
        scatter = chi2 / self.freedom if self.freedom else 0
        blurred = (self.doubt / VISIBLE) ** 2 * scatter
        return self.step.gain <= max(
            distance**2 * (1 if self.weighted else scatter), blurred, self.jitter
        )

    @property
    def may_mislead(self) -> bool:
        """Say whether a step may go astray in a direction that this Jacobian does not resolve."""
        return bool(self._kept.sum() < self.slopes.jacobian.any(0).sum())

    @property
    def undetermined(self) -> np.ndarray:
        """Mark the parameters that have a part in a direction which changes nothing."""
        tilt = self._blur.max() / self._sizes[self._kept].min(initial=1)
        least = np.clip(VISIBLE * tilt, 1e-6, 0.1 / len(self.units) ** 0.5)
        return np.asarray(norm(np.vstack([self._right[~self._kept], 0 * self.units]), 0) > least)

    def covariance(self, chi2: float) -> np.ndarray:
        root = self._right[self._kept] / self._sizes[self._kept, None] / self.units
        covariance = self.variance(chi2) * (root.T @ root)
        unknown = self.undetermined
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        covariance[unknown, unknown] = np.where(self.lost, np.nan, np.inf)[unknown]
        return np.asarray(covariance)

    def remarks(self, u: np.ndarray, chi2: float, names: list[str]) -> list[tuple[bool, str]]:
        """Return what a statistician would say, and with each whether it spoils the fit."""

        def listed(marks: np.ndarray) -> str:
            return ", ".join(np.array(names)[marks][:10]) + (", …" if marks.sum() > 10 else "")

        found, freedom, noise = [], self.freedom, float(np.nanmean(self.slopes.noise**2))
        if (bound := (u <= self.lower) | (u >= self.upper)).any():
            found.append(
                f"On a bound: {listed(bound)}. Standard errors do not hold there: widen the "
                "bound, or fix the parameter by equal bounds."
            )
        if self.lost.any():
            found.append(
                f"The model fails on both sides of {listed(self.lost)}, so there is no error."
            )
        if (unknown := self.undetermined & ~self.lost).any():
            found.append(
                f"The data do not determine {listed(unknown)}, alone or in some combination. Fix a "
                "parameter by equal bounds, add data, or try another start."
                + (" The model's own noise or rounding may hide them." * (noise > self._rounding))
            )
        if not freedom and not self.weighted:
            found.append("No degree of freedom is left to tell the scatter. Pass sigma.")
        is_noisy = noise > NOISY**2 * self.variance(chi2) and noise > self._rounding
        if is_noisy or self.doubt > SURE:
            found.append(
                "The model's own noise or rounding makes the errors doubtful. Tighten its "
                "tolerance, or let it return more digits."
            )
        remarks = [(True, text) for text in found]
        if self.weighted and freedom:
            ratio, text = (
                np.sqrt(chi2 / freedom),
                f"χ² = {chi2:.4g} is far {{}} its {freedom} degrees of freedom",
            )
            if ratio > OFF and special.chdtrc(freedom, chi2) < UNLIKELY:
                advice = "the model misses the data, sigma is too small, or this is a local minimum"
                remarks.append((True, f"{text.format('above')}: {advice}."))
            elif ratio < 1 / OFF and special.chdtr(freedom, chi2) < UNLIKELY:
                remarks.append(
                    (False, f"{text.format('below')}: sigma and the errors may be too large.")
                )
        return remarks

    @property
    def _rounding(self) -> float:
        """Return the variance below which a model that meets its data is exact, and not noisy."""
        return float(
            np.mean((1e3 * np.finfo(float).eps * self.slopes.point.values.results[0]) ** 2)
        )
