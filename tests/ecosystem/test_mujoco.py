import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsimplex as jsx

ARM = """
<mujoco>
  <option timestep="0.01" iterations="{iterations}"/>
  <default><joint axis="0 1 0" damping="0.1" frictionloss="{friction}"/></default>
  <worldbody>
    <body><joint name="shoulder"/><geom type="capsule" fromto="0 0 0 0 0 -0.5" size="0.03"/>
      <body pos="0 0 -0.5"><joint name="elbow"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.5" size="0.03"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="shoulder"/><motor joint="elbow"/></actuator>
</mujoco>
"""
STATE, CONTROL = np.array([0.4, -0.9, 0.5, 1.0]), np.array([0.3, -0.2])


class Engine:
    def __init__(self, friction=0.0, iterations=100, reset=True):
        self.model = mujoco.MjModel.from_xml_string(
            ARM.format(friction=friction, iterations=iterations)
        )
        self.data, self.reset = mujoco.MjData(self.model), reset

    def load(self, state, control):
        if self.reset:
            mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[:], self.data.qvel[:], self.data.ctrl[:] = state[:2], state[2:], control

    def __call__(self, state, control):
        self.load(state, control)
        mujoco.mj_step(self.model, self.data)
        return np.concatenate([self.data.qpos, self.data.qvel])

    def own_jacobians(self, state, control):
        self.load(state, control)
        by_state, by_control = np.empty((4, 4)), np.empty((4, 2))
        mujoco.mjd_transitionFD(self.model, self.data, 1e-6, True, by_state, by_control, None, None)
        return by_state, by_control


def test_the_jacobian_of_a_step_agrees_with_mujocos_own():
    engine = Engine()
    found = jax.jit(jax.jacrev(jsx.blackbox(engine, 4), (0, 1)))(STATE, CONTROL)
    assert_allclose(np.hstack(found), np.hstack(engine.own_jacobians(STATE, CONTROL)), atol=1e-6)


def test_a_rollout_in_a_scan_agrees_with_the_chain_of_mujocos_jacobians():
    engine, controls = Engine(), np.tile(CONTROL, (10, 1))
    step = jsx.blackbox(engine, 4)
    final = lambda state: jax.lax.scan(lambda s, u: (step(s, u), None), state, controls)[0]
    found = np.asarray(jax.jacrev(final)(jnp.array(STATE)))

    state, expected = STATE, np.eye(4)
    for control in controls:
        expected = engine.own_jacobians(state, control)[0] @ expected
        state = engine(state, control)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxsimplex.AccuracyWarning")  # The warm start makes jumps.
@pytest.mark.parametrize("reset", [True, False])
def test_resetting_the_warm_start_makes_the_order_of_points_irrelevant(reset):
    jacobian = jax.vmap(jsx.jacobian(jsx.blackbox(Engine(3.0, 1, reset), 4)), (0, None))
    states = np.array([STATE, STATE * [1, 1, 0.001, 0.01], STATE * [-1, 0, 0.01, -0.02]])
    forward = np.asarray(jacobian(states, CONTROL))
    backward = np.asarray(jacobian(states[::-1], CONTROL))[::-1]
    if reset:
        assert_array_equal(forward, backward)
    else:
        assert not np.allclose(forward, backward)
