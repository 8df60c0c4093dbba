"""What users stored keeps opening. Commit ab7a2c0 wrote the files of version 1: never change them.

They hold `calibrate(box, X, bounds=(0, 2))` and the `estimate` with its options, for `printed`.
"""

import dataclasses
import pickle
import re
import tomllib

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxsimplex as jsx
from tests.project.scripts import ROOT

X = np.array([0.7, 1.3])
TRUTH = np.exp(0.7) * np.array([1.3**2, 2 * 1.3])


def printed(x):
    return float(f"{np.exp(x[0]) * x[1] ** 2:.6g}")


def _load(name):
    return pickle.loads((ROOT / "tests/project/stored" / f"{name}.pickle").read_bytes())


def test_a_calibration_of_version_1_still_gives_the_gradient():
    found = _load("calibration-1")
    assert isinstance(found, jsx.Calibration) and found.ok and found.evaluations == 47
    assert found.stencil == "coordinate" and found.options["bounds"] == (0, 2)
    assert_allclose(jax.grad(jsx.blackbox(printed, **found.options))(X), TRUTH, rtol=2e-4)


def test_an_estimate_of_version_1_is_a_whole_pytree():
    found = _load("estimate-1")
    assert isinstance(found, jsx.Estimate) and found.ok and found.value == printed(X)
    assert np.all(abs(found.gradient - TRUTH) < found.error) and found.evaluations == 7
    assert_allclose(jax.jit(lambda e: e)(found).gradient, found.gradient)
    again = pickle.loads(pickle.dumps(dataclasses.replace(found, aux="note")))
    assert again.aux == "note" and "gradient=" in repr(again)


def test_the_oldest_environment_pins_every_floor():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = dict(re.match(r"(\w+)>=([\d.]+)", line).groups() for line in required)
    pins = dict(line.split("==") for line in (ROOT / "tests/oldest.txt").read_text().split())
    assert pins.keys() == floors.keys()
    assert all(pins[name] in (floor, f"{floor}.0") for name, floor in floors.items())
    assert all("!=0.10.2" in line for line in required if line.startswith("jax"))
