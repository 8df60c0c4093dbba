"""Tests run in float64 unless they ask otherwise, on four CPU devices, with strict promotion."""

import gc

import hypothesis
import jax
import numpy as np
import pytest

jax.config.update("jax_num_cpu_devices", 4)
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture],
)
hypothesis.settings.load_profile("seeded")


def _promotion(strict):
    jax.config.update("jax_numpy_rank_promotion", "raise" if strict else "allow")
    jax.config.update("jax_numpy_dtype_promotion", "strict" if strict else "standard")


def _precision(x64):
    if x64 != jax.config.jax_enable_x64:
        # The global flag, since a context manager does not reach the threads of callbacks.
        jax.config.update("jax_enable_x64", x64)
        # A trace pins a NumPy constant to the precision at which JAX first saw it, for as long as
        # a cache or a cycle of garbage holds it.
        jax.clear_caches()
        gc.collect()


def pytest_collection_finish():
    gc.freeze()  # What was imported stays, so a collection need not walk it.


@pytest.fixture(autouse=True)
def _defaults():
    _precision(x64=True)
    _promotion(strict=True)


@pytest.fixture
def lenient(_defaults):
    """JAX's usual promotion, for code that is not ours."""
    _promotion(strict=False)


@pytest.fixture
def float32(_defaults):
    _precision(x64=False)


@pytest.fixture(params=["float32", "float64"])
def dtype(request, _defaults):
    _precision(x64=request.param == "float64")
    return np.dtype(request.param)
