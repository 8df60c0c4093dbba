"""Optimisers and samplers, through black boxes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import optimistix
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS

import jaxsimplex as jsx

pytestmark = pytest.mark.usefixtures("lenient")
TIMES = np.linspace(0, 2, 12)


def test_optax_minimises_through_a_box():
    loss, optimiser = jsx.blackbox(scipy.optimize.rosen), optax.lbfgs()

    def step(carry, _):
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        update, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        return (x + update, state), None

    start = jnp.array([-1.2, 1.0, 0.5])
    (found, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=60)
    assert_allclose(found, 1, atol=1e-5)


@pytest.mark.parametrize("solver", [optimistix.BFGS, optimistix.LevenbergMarquardt])
def test_optimistix_fits_through_a_box(solver):
    decay = jsx.blackbox(lambda p: p[0] * np.exp(-p[1] * TIMES), TIMES.shape)
    residuals = lambda p, _: decay(p) - 2 * np.exp(-0.7 * TIMES)
    found = optimistix.least_squares(residuals, solver(rtol=1e-9, atol=1e-9), jnp.ones(2))
    assert_allclose(found.value, [2, 0.7], rtol=1e-6)


@pytest.mark.sweep
def test_nuts_recovers_a_posterior_known_in_closed_form():
    design, sigma = np.stack([np.ones(12), TIMES], 1), 0.3
    observed = design @ [1.0, -0.5] + sigma * np.random.default_rng(0).normal(size=12)
    line = jsx.blackbox(lambda weights: design @ weights, 12)

    def model():
        weights = numpyro.sample("weights", dist.Normal(jnp.zeros(2), 1))
        numpyro.sample("observed", dist.Normal(line(weights), sigma), obs=observed)

    sampler = MCMC(
        NUTS(model, dense_mass=True), num_warmup=300, num_samples=1500, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    draws = np.asarray(sampler.get_samples()["weights"])
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / sigma**2)
    assert_allclose(draws.mean(0), covariance @ design.T @ observed / sigma**2, atol=0.025)
    assert_allclose(np.cov(draws.T), covariance, rtol=0.2)


def test_an_external_program_that_prints_a_few_digits():
    script = (
        "import sys, math; a, b = map(float, sys.argv[1:]); print(f'{math.exp(a) * b * b:.8g}')"
    )

    def program(x):
        command = [sys.executable, "-S", "-c", script, *map(repr, x.tolist())]
        return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)

    x = jnp.array([0.5, 2.0])
    calibration = jsx.calibrate(jsx.blackbox(program), x)
    found = jax.jit(jax.grad(jsx.blackbox(program, **calibration.options)))(x)
    assert calibration.ok
    assert_allclose(found, 4 * np.exp(0.5), rtol=1e-4)
