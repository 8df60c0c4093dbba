# %% [markdown]
# # Optimise a simulator that jumps
#
# A shop orders a batch whenever its stock falls below a reorder level. Customers come one at a
# time and batches are whole, so the cost of one SimPy run is a staircase in both numbers. Its
# gradient is 0 almost everywhere. `smooth` gives the slope of the staircase seen from afar.

# %%
import os
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import simpy

import jaxsimplex as jsx

QUICK = "JAXSIMPLEX_QUICK" in os.environ  # The tests ask for a short run.
DAYS, CUSTOMERS_A_DAY, DELIVERY_DAYS = 60, 5, 3
HOLDING, LOST_SALE, ORDER = 0.2, 8.0, 30.0


def daily_cost(policy, seed):
    level, batch = policy[0], max(1, round(policy[1]))
    rng, shop = np.random.default_rng(int(seed)), simpy.Environment()
    stock, on_order, cost = 30, 0, 0.0

    def delivery():
        nonlocal stock, on_order
        yield shop.timeout(DELIVERY_DAYS)
        stock, on_order = stock + batch, on_order - batch

    def customers():
        nonlocal stock, on_order, cost
        while True:
            if stock + on_order < level:
                on_order, cost = on_order + batch, cost + ORDER
                shop.process(delivery())
            wait = rng.exponential(1 / CUSTOMERS_A_DAY)
            cost += HOLDING * stock * wait
            yield shop.timeout(wait)
            stock, cost = (stock - 1, cost) if stock else (0, cost + LOST_SALE)

    shop.process(customers())
    shop.run(until=DAYS)
    return cost / DAYS


box = jsx.blackbox(daily_cost)
start = jnp.array([4.5, 12.2])

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    plain = jax.grad(box)(start, 0)
print(f"plain gradient: {plain}\nwarning: {caught[0].message}")
assert not plain.any()

# %% [markdown]
# `sigma` should span a few stairs. The seed is an integer, so every vertex of a simplex gets the
# same customers, and their randomness mostly cancels. Each step draws a new key and a new seed.

# %%
smoothed = jsx.smooth(box, sigma=2.0, samples=2)
steps = 60 if QUICK else 200
optimiser = optax.adam(optax.linear_schedule(1.5, 0.05, steps))


@jax.jit
def step(policy, state, seed):
    gradient = jax.grad(smoothed, argnums=1)(jax.random.key(seed), policy, seed)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(policy, updates), state


path, state = [start], optimiser.init(start)
for seed in range(steps):
    policy, state = step(path[-1], state, seed)
    path.append(policy)


def mean_cost(policy, runs=50):
    """Judge a policy on customers that the optimiser never saw."""
    return np.mean([daily_cost(np.asarray(policy, float), 1000 + k) for k in range(runs)])


for label, policy in (("start", start), ("end", path[-1])):
    print(f"{label}: level {policy[0]:.1f}, batch {policy[1]:.0f}, cost {mean_cost(policy):.2f}")
assert mean_cost(path[-1]) < 0.6 * mean_cost(start)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
levels = np.linspace(1, 30, 300)
left.plot(levels, [daily_cost([level, 30], 0) for level in levels])
left.set(xlabel="reorder level, with batches of 30", ylabel="daily cost of one run")

levels, batches = np.linspace(2, 32, 11), np.linspace(10, 60, 11)
costs = [[mean_cost([level, batch], 1 if QUICK else 20) for level in levels] for batch in batches]
figure.colorbar(right.contourf(levels, batches, costs, 12), label="mean daily cost")
right.plot(*np.transpose(path), color="white")
right.plot(*path[-1], "*", color="red")
_ = right.set(xlabel="reorder level", ylabel="batch", title="the optimiser's path")
