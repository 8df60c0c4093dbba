"""Small unconstrained CUTEst problems, through the S2MPJ translation that optiprofiler ships."""

import csv
import functools
import hashlib
import inspect
import sys
import warnings
import zlib
from collections.abc import Callable
from importlib import resources
from statistics import NormalDist
from types import SimpleNamespace

import jax
import numpy as np
from loky import get_reusable_executor
from optiprofiler.problem_libs import s2mpj
from tqdm import tqdm

NOISE, DIGITS = 1e-6, 6

# One value of these takes about 8 ms or more. They are named, since a timer would choose another
# set on every run.
SLOW = """
    ARGLINB BENNETT5LS CHWIRUT1LS ENSOLS FBRAIN3LS GAUSS1LS GAUSS2LS GAUSS3LS GULF HAHN1LS
    KIRBY2LS MANCINO MGH17LS MGH17SLS NELSONLS OSBORNEA OSBORNEB VESUVIALS VESUVIOLS
    VESUVIOULS
""".split()  # noqa: SIM905


class Counted:
    """A function that counts its calls. Its relative noise is normal, and fixed by the point."""

    def __init__(self, fun: Callable, noise: float = 0.0, digits: int | None = None) -> None:
        self.fun, self.noise, self.digits, self.calls = fun, noise, digits, 0

    def __call__(self, x: np.ndarray) -> float:
        self.calls += 1
        x = np.asarray(x, float)
        value = float(self.fun(x))
        if self.digits:
            return float(f"{value:.{self.digits}g}")
        if not self.noise:
            return value
        bits = int.from_bytes(hashlib.blake2b(x.tobytes(), digest_size=6).digest())
        return value * (1 + self.noise * NormalDist().inv_cdf((bits + 0.5) / 2**48))


def point_near_start(problem, seed: int) -> np.ndarray:
    """Move each entry of the start by about a tenth of itself, or by 0.1 if it is 0."""
    rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    size = np.where(problem.x0 == 0, 1, abs(problem.x0))
    return problem.x0 + 0.1 * size * rng.normal(size=problem.n)


def _names() -> list[str]:
    with (resources.files(s2mpj) / "probinfo_python.csv").open() as file:
        return [
            row["problem_name"]
            for row in csv.DictReader(file)
            if row["ptype"] == "u" and row["isfeasibility"] == "0" and 2 <= int(row["dim"]) <= 12
        ]


def is_held_out(name: str) -> bool:
    """Mark the half of the problems on which no threshold of the check or the search was chosen."""
    return zlib.crc32(name.encode()) % 2 == 1


class _DenseRows:
    """A sparse matrix, as far as S2MPJ uses one: `A.shape`, and `A[i, :].T.toarray()`."""

    def __init__(self, matrix) -> None:
        self.shape, self._dense = matrix.shape, matrix.toarray()

    def __getitem__(self, index) -> SimpleNamespace:
        return SimpleNamespace(T=SimpleNamespace(toarray=lambda: self._dense[index][:, None]))


_compiled = functools.cache(lambda text: compile(text, "S2MPJ", "eval"))


def _eval_compiled(text: str):
    caller = sys._getframe(1)
    return eval(_compiled(text), caller.f_globals, caller.f_locals)


def load(name: str):
    """Load a problem. S2MPJ slices a sparse matrix and parses text for each term: skip both."""
    problem = s2mpj.s2mpj_load(name)
    x = point_near_start(problem, 0)
    before = problem.fun(x), problem.grad(x)
    inner = inspect.getclosurevars(problem._fun).nonlocals["p"]
    inspect.getmodule(inner.evalgrsum).eval = _eval_compiled
    if hasattr(inner, "A"):
        inner.A = _DenseRows(inner.A)
    np.testing.assert_equal((problem.fun(x), problem.grad(x)), before)
    return problem


def _run(study: Callable, name: str) -> list[dict]:
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Every contender steps into overflow somewhere.
        problem = load(name)
        # The peers often repeat one another's points, and a value takes milliseconds.
        fun, values = problem.fun, {}

        def remembered(x):
            key = np.asarray(x, float).tobytes()
            return values[key] if key in values else values.setdefault(key, fun(x))

        problem = SimpleNamespace(
            name=name, n=problem.n, x0=problem.x0, fun=remembered, grad=problem.grad
        )
        return [{"problem": name, "n": problem.n, **record} for record in study(problem)]


def for_each_problem(study: Callable) -> list[dict]:
    """Return the records that `study` yields for every problem that is quick to evaluate."""
    names = [name for name in _names() if name not in SLOW]
    results = get_reusable_executor().map(_run, [study] * len(names), names)
    return [
        record for records in tqdm(results, total=len(names), disable=None) for record in records
    ]
