"""Simulators that JAX can trace, at sizes that their users have. Each is made for a dtype.

A maker returns a scalar function of one vector, and a batch of points. `times` makes it longer or
larger. `SET_ASIDE` had no part in any tuning: whoever tunes on those should write new ones.
"""

import diffrax
import equinox as eqx
import exponax
import flax.linen as nn
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from mujoco import mjx
from scipy.spatial import Delaunay


def _around(centre, spread, batch, dtype):
    """Return rows that differ from `centre` by about `spread`."""
    noise = np.random.default_rng(0).normal(size=(batch, np.size(centre)))
    return jnp.asarray(np.asarray(centre) + np.asarray(spread) * noise, dtype)


def _runge_kutta(rates, state, dt):
    k1 = rates(state)
    k2 = rates(state + dt / 2 * k1)
    k3 = rates(state + dt / 2 * k2)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(state + dt * k3))


def _tolerance(dtype):
    return 1e-8 if dtype == np.float64 else 1e-4


def van_der_pol(dtype):
    """diffrax: an adaptive solver whose steps differ from row to row."""
    control = diffrax.PIDController(rtol=_tolerance(dtype), atol=_tolerance(dtype))

    def rates(t, y, p):
        return jnp.stack([y[1], jnp.exp(p[0]) * (1 - y[0] ** 2) * y[1] - jnp.exp(p[1]) * y[0]])

    def fun(p):
        term, solver = diffrax.ODETerm(rates), diffrax.Tsit5()
        end = diffrax.diffeqsolve(term, solver, 0, 5, 0.01, p[2:], p, stepsize_controller=control)
        return jnp.sum(end.ys**2)

    return fun, _around([0.5, 0, 2, 0], [1, 0.5, 0.1, 0.1], 256, dtype)


def reactors(dtype):
    """optimistix: the steady state of four tanks, in about as many Newton steps for every row."""
    solver = optimistix.Newton(rtol=_tolerance(dtype), atol=_tolerance(dtype))

    def balance(c, p):
        return p[:4] * (jnp.append(1, c[:-1]) - c) - p[4:] * c**2 / (1 + c)

    def fun(p):
        return optimistix.root_find(balance, solver, jnp.ones(4, dtype), p).value[-1]

    return fun, _around(np.ones(8), 0.1, 512, dtype)


def regression(dtype):
    """flax: the loss of a small network, by its weights."""
    layers = [nn.Dense(32, param_dtype=dtype), nn.tanh, nn.Dense(32, param_dtype=dtype), nn.tanh]
    model = nn.Sequential([*layers, nn.Dense(1, param_dtype=dtype)])
    data = _around(np.zeros(6), 1, 64, dtype)
    weights, unravel = ravel_pytree(model.init(jax.random.key(0), data))
    fun = lambda w: jnp.mean((model.apply(unravel(w), data)[:, 0] - jnp.sin(data.sum(1))) ** 2)
    return fun, _around(weights, 0.01, 2, dtype)


def burgers(dtype):
    """exponax: 40 spectral steps, by the initial field."""
    stepper = exponax.stepper.Burgers(1, 1.0, 64, 0.005, diffusivity=0.02)
    fun = lambda u: jnp.mean(exponax.repeat(stepper, 40)(u[None]) ** 2)
    return fun, _around(np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False)), 0.05, 8, dtype)


def arm(dtype):
    """MJX: a two-link arm under 30 pairs of torques."""
    link = '<joint name="{}" axis="0 1 0" damping=".1"/><geom pos="0 0 -.3" size=".1" contype="0"/>'
    model = mjx.put_model(
        mujoco.MjModel.from_xml_string(
            '<mujoco><option timestep=".02"/><worldbody>'
            f'<body>{link.format("a")}<body pos="0 0 -.6">{link.format("b")}</body></body>'
            '</worldbody><actuator><motor joint="a"/><motor joint="b"/></actuator></mujoco>'
        )
    )
    rest = mjx.make_data(model)

    def step(state, torque):
        data = mjx.step(model, rest.replace(qpos=state[0], qvel=state[1], ctrl=torque))
        return (data.qpos, data.qvel), jnp.sum((data.qpos - 1) ** 2)

    fun = lambda u: jnp.sum(jax.lax.scan(step, (rest.qpos, rest.qvel), u.reshape(-1, 2))[1])
    return fun, _around(np.zeros(60), 2, 8, dtype)


def gearbox(dtype, times=1):
    """A vehicle with four regimes: a `switch` in a `scan`."""

    def fun(p):
        def regime(k):
            def rates(s):
                speed, heat = s
                torque = p[0] * jnp.exp(-((speed - k) ** 2) / 8) + 0.2 * jnp.sin(p[1] * speed + k)
                drag = p[2] * jnp.abs(speed) ** (1.5 + k / 8)
                return jnp.stack([torque - drag - p[3] * heat, p[4] * torque**2 - p[5] * heat])

            return lambda state: _runge_kutta(rates, state, 0.05)

        def step(state, _):
            gear = jnp.clip(state[0].astype(int), 0, 3)
            return jax.lax.switch(gear, [regime(k) for k in range(4)], state), None

        return jnp.sum(jax.lax.scan(step, jnp.array([0.1, 0], dtype), length=100 * times)[0] ** 2)

    return fun, _around(
        [1.5, 1, 0.1, 0.1, 0.3, 0.5], [0.3, 0.1, 0.02, 0.02, 0.03, 0.05], 128, dtype
    )


def bouncing(dtype):
    """A ball with drag and soft contact: a `cond` in a `scan`, whose branches are cheap."""

    def fun(p):
        def in_flight(s):
            return -p[0] * jnp.hypot(s[2], s[3]) * s[2:] - jnp.array([0, 9.81], dtype)

        def in_contact(s):
            normal = 400 * p[1] * -s[1] - p[2] * s[3]
            return jnp.stack([-p[3] * normal * jnp.tanh(s[2]), normal - 9.81])

        def step(s, _):
            speed = s[2:] + 0.01 * jax.lax.cond(s[1] < 0, in_contact, in_flight, s)
            return jnp.concatenate([s[:2] + 0.01 * speed, speed]), None

        start = jnp.stack([0 * p[4], p[4], p[5], 0 * p[5]])
        return jax.lax.scan(step, start, length=200)[0][0]

    return fun, _around([0.1, 1, 2, 0.1, 1, 3], [0.01, 0.1, 0.2, 0.01, 0.2, 0.3], 512, dtype)


def cart_pole(dtype, times=1):
    """A cart and pole under a sequence of 200 forces."""

    def step(state, force):
        def rates(s):
            sine, cosine = jnp.sin(s[1]), jnp.cos(s[1])
            push = (force + 0.05 * s[3] ** 2 * sine) / 1.1
            spin = (9.81 * sine - cosine * push) / (2 / 3 - cosine**2 / 22)
            return jnp.stack([s[2], s[3], push - spin * cosine / 22, spin])

        state = _runge_kutta(rates, state, 0.02)
        return state, state @ state + 0.01 * force**2

    fun = lambda u: jnp.mean(jax.lax.scan(step, jnp.array([0, 3, 0, 0], dtype), u)[1])
    return fun, _around(np.zeros(200 * times), 1, 8, dtype)


def membrane(dtype, times=1):
    """The elastic energy of a triangulated sheet, by its nodes."""
    nodes = np.random.default_rng(0).uniform(size=(300 * times, 2))
    triangles = Delaunay(nodes).simplices
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    rest = np.linalg.norm(nodes[edges[:, 0]] - nodes[edges[:, 1]], axis=1).astype(dtype)

    def fun(x):
        x = x.reshape(-1, 2)
        stretch = jnp.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1) / rest
        a, b = (x[triangles[:, k]] - x[triangles[:, 0]] for k in (1, 2))
        areas = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        return jnp.sum(rest * jnp.log(stretch) ** 2) + 1e3 * jnp.sum(areas**2)

    return fun, _around(1.1 * nodes.ravel(), 1e-4, 4, dtype)


def periodogram(dtype):
    """A fit to a spectrum, whose function computes its own window."""
    window = lambda n: jnp.hamming(n).astype(dtype)
    fun = lambda x: jnp.sum(jnp.log1p(jnp.abs(jnp.fft.rfft(x * window(x.size))) ** 2))
    return fun, _around(np.zeros(48), 0.5, 150, dtype)


def epidemic(dtype):
    """diffrax: an adaptive SEIR model, fitted to weekly counts."""
    weeks = jnp.linspace(0, 70, 11, dtype=dtype)
    control = diffrax.PIDController(rtol=_tolerance(dtype), atol=_tolerance(dtype) / 100)

    def rates(t, y, p):
        contact, onset, recovery, waning = jnp.exp(p[:4])
        flows = jnp.stack([contact * y[0] * y[2], onset * y[1], recovery * y[2], waning * y[3]])
        return jnp.roll(flows, 1) - flows

    def fun(p):
        start = jnp.array([1, 0, 0, 0], dtype) + jnp.exp(p[4]) * jnp.array([-1, 1, 0, 0], dtype)
        options = {"saveat": diffrax.SaveAt(ts=weeks), "stepsize_controller": control}
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(rates), diffrax.Dopri5(), 0, 70, 0.1, start, p, **options
        )
        return jnp.sum((found.ys[:, 2] - 0.05) ** 2)

    return fun, _around([-0.5, -1, -1.5, -4, -5], 0.7, 200, dtype)


def classifier(dtype):
    """Equinox: the cross-entropy of a small network, by its weights."""
    model = eqx.nn.MLP(10, 3, 24, 2, activation=jax.nn.gelu, dtype=dtype, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_array)
    (weights, unravel), data = ravel_pytree(arrays), _around(np.zeros(10), 1, 48, dtype)
    labels = jax.nn.one_hot(data[:, :3].argmax(1), 3, dtype=dtype)

    def fun(w):
        scores = jax.vmap(eqx.combine(unravel(w), rest))(data)
        return -jnp.mean(labels * jax.nn.log_softmax(scores))

    return fun, _around(weights, 0.01, 2, dtype)


def drone(dtype):
    """A planar drone under 80 pairs of thrusts."""

    def step(state, thrust):
        def rates(s):
            lift, turn = 9.81 + thrust.sum(), 4 * (thrust[0] - thrust[1])
            forces = jnp.stack([-lift * jnp.sin(s[2]), lift * jnp.cos(s[2]) - 9.81, turn])
            return jnp.concatenate([s[3:], forces - 0.1 * s[3:] * jnp.abs(s[3:])])

        state = _runge_kutta(rates, state, 0.03)
        return state, state[:2]

    def fun(u):
        path = jax.lax.scan(step, jnp.zeros(6, dtype), u.reshape(-1, 2))[1]
        return jnp.mean((path - 1) ** 2) + 0.01 * jnp.mean(u**2)

    return fun, _around(np.zeros(160), 0.3, 12, dtype)


def power_flow(dtype):
    """The mismatch of an electric grid, by its voltages and angles."""
    rng, buses = np.random.default_rng(0), 200
    start = np.r_[np.arange(buses - 1), rng.integers(buses, size=100)]
    end = np.r_[np.arange(1, buses), (start[-100:] + rng.integers(2, 20, size=100)) % buses]
    admittance, demand = (rng.uniform(1, 5, size).astype(dtype) for size in (len(start), buses))

    def fun(x):
        voltage, angle = x.reshape(2, -1)
        flow = admittance * voltage[start] * voltage[end] * jnp.sin(angle[start] - angle[end])
        net = jax.ops.segment_sum(flow, start, buses) - jax.ops.segment_sum(flow, end, buses)
        return jnp.sum((net - demand / 10) ** 2)

    return fun, _around(np.r_[np.ones(buses), np.zeros(buses)], 0.05, 16, dtype)


def battery(dtype):
    """A cell that charges, holds and discharges in turn: a `switch` in a `scan`."""

    def fun(p):
        def flowing(current):
            def advance(s):
                rate = current(s)
                loss = p[0] * jnp.arcsinh(rate / p[1]) * jnp.exp(-p[2] * s[1])
                return s + 0.05 * jnp.stack([rate, rate * loss - p[3] * s[1], p[4] * jnp.abs(loss)])

            return advance

        modes = [
            flowing(lambda s: p[5] + 0 * s[0]),
            flowing(lambda s: p[5] * jnp.exp(8 * (0.8 - s[0]))),
            flowing(lambda s: -p[6] / (3 + jnp.log(s[0] + 1))),
        ]

        def step(carry, _):
            s, mode = carry
            s = jax.lax.switch(mode, modes, s)
            done = jnp.stack([s[0] > 0.8, s[0] > 0.95, s[0] < 0.2])[mode]
            return (s, (mode + done) % 3), None

        return jax.lax.scan(step, (jnp.array([0.3, 0, 0], dtype), 0), length=150)[0][0].sum()

    return fun, _around([0.2, 0.5, 0.3, 0.5, 0.1, 0.6, 2], 0.04, 256, dtype)


TUNING = [van_der_pol, reactors, regression, burgers, arm]
TUNING += [gearbox, bouncing, cart_pole, membrane, periodogram]
SET_ASIDE = [epidemic, classifier, drone, power_flow, battery]
