import contextlib
import json
import signal
import sqlite3
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsimplex as jsx
from tests.helpers import Spy, wavy, wavy_gradient
from tests.host.test_workers import _wait_until

pytestmark = pytest.mark.timeout(180)
X = np.array([0.3, -0.7, 1.1])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my runs.sqlite"


def _table(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return pd.read_sql("SELECT * FROM runs", db)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("n", [3, 1030])
def test_a_second_job_repeats_one_run_and_gives_the_same_bits(path, n, vectorized):
    fun, x = lambda x: np.sin(x).sum(-1).astype(np.float32), np.cos(np.arange(n))
    boxes = [jsx.blackbox(fun, journal=path, vectorized=vectorized, adapt=False) for _ in range(2)]
    question = lambda box: jax.jit(lambda x: jax.jvp(box, (x,), (x,)))(x)
    assert_array_equal(*map(question, boxes))
    assert (boxes[1].stats.runs, boxes[1].stats.reused) == (1, boxes[0].stats.runs)


def test_only_exactly_the_same_arguments_are_answered(path):
    box = jsx.blackbox(lambda x, k, label: k * len(label) * x.sum(), journal=path)
    calls = [
        (X, 1, "a"),
        (X, 2, "a"),
        (X, 1, "abc"),
        (X[None], 1, "a"),
        (np.nextafter(X, 9), 1, "a"),
    ]
    for args in calls * 2:
        assert box(*args) == box.__wrapped__(*args)
    assert box.stats.runs == box.stats.reused == len(calls)


def test_a_failed_run_is_recorded_and_run_again(path):
    outcomes = iter([1, 0, 2])
    box = jsx.blackbox(lambda x: x / (1 // next(outcomes) + 1), journal=path)
    box(4.0)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        box(3.0)
    assert box(3.0) == 3
    table = _table(path)
    assert table.error.notna().tolist() == [False, True, False]
    assert table.arguments.map(json.loads).tolist() == [[4.0], [3.0], [3.0]]
    assert json.loads(table.results[0]) == [2.0]


def test_the_journal_of_another_simulator_is_refused(path):
    jax.grad(jsx.blackbox(wavy, journal=path))(X)
    with pytest.raises(ValueError, match="another simulator's"):
        jsx.blackbox(lambda x: wavy(x) * (1 + 1e-9), journal=path, on_error="nan")(X)
    rounded_otherwise = Spy(lambda x: np.nextafter(wavy(x), 9))
    assert_allclose(jax.grad(jsx.blackbox(rounded_otherwise, journal=path))(X), wavy_gradient(X))
    assert len(rounded_otherwise.points) == 1


@pytest.mark.parametrize("kind", ["text", "one byte", "database", "newer"])
def test_a_file_that_is_no_journal_is_refused_and_left_alone(path, kind):
    if kind == "newer":
        jsx.blackbox(wavy, journal=path)(X)
    if kind in ("text", "one byte"):
        path.write_text("x" if kind == "one byte" else "x,y\n1,2\n" * 99)
    else:
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 2" if kind == "newer" else "CREATE TABLE runs (a)")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="newer format" if kind == "newer" else "not a journal"):
        jsx.blackbox(wavy, journal=path)
    assert path.read_bytes() == before


def test_a_lookup_uses_the_index(path):
    jsx.blackbox(wavy, journal=path)(X)
    with contextlib.closing(sqlite3.connect(path)) as db:
        plan = db.execute("EXPLAIN QUERY PLAN SELECT results FROM runs WHERE key = ''").fetchall()
    assert "USING INDEX" in str(plan)


JOB = """
import os, resource, signal, sys, time
import numpy as np, jaxsimplex as jsx

t, (stop, room) = np.linspace(0, 4, 30), map(int, sys.argv[1:])
def model(p):
    with open("calls", "a") as calls:
        calls.write("*")
        if calls.tell() == stop:
            calls.flush()
            os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.005)
    return np.round(p[0] * np.exp(-t / p[1]), 6)

box = jsx.blackbox(model, 30, journal="runs.sqlite")
if room:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
found = jsx.fit(box, [1, 30], 5 * np.exp(-t) + 0.01 * np.sin(99 * t))
print(found.params.tobytes().hex(), found.covariance.tobytes().hex())
"""


def _start(folder, stop=0, room=0):
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-c", JOB, str(stop), str(room)]
    return subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def _calls(folder):
    return (folder / "calls").stat().st_size if (folder / "calls").exists() else 0


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return _start(folder).communicate()[0], _calls(folder)


def test_a_job_that_is_killed_again_and_again_loses_only_the_runs_under_way(tmp_path, whole):
    for stop in (1, 9):
        assert (job := _start(tmp_path, stop)).communicate() and job.returncode == -signal.SIGKILL
    with _start(tmp_path) as job:  # This one dies at no chosen moment.
        _wait_until(lambda: _calls(tmp_path) > 15)
        job.kill()
    assert _start(tmp_path).communicate()[0] == whole[0]
    assert whole[1] > 30 and _calls(tmp_path) <= whole[1] + 3 * 2


def test_two_processes_share_one_journal(tmp_path, whole):
    jobs = [_start(tmp_path), _start(tmp_path)]
    assert [job.communicate()[0] for job in jobs] == [whole[0]] * 2


def test_a_full_disk_is_a_clear_error_and_loses_no_earlier_run(tmp_path, whole):
    assert "could not be written" in _start(tmp_path, room=30_000).communicate()[0]
    assert len(_table(tmp_path / "runs.sqlite")) == _calls(tmp_path) - 1 > 5
    assert _start(tmp_path).communicate()[0] == whole[0] and _calls(tmp_path) == whole[1] + 2
