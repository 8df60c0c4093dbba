"""Running the project's own examples as a user would: each in a new process."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def code_blocks(page):
    """Return the language and the text of each fenced block."""
    return re.findall(r"^ *```(\w*)\n(.*?)^ *```$", page.read_text(), re.DOTALL | re.MULTILINE)


def run(*command, cwd, **environment):
    environment = {**os.environ, "MPLBACKEND": "Agg", **environment}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_python(code, directory, **environment):
    script = directory / "example.py"
    script.write_text(code)
    return run(sys.executable, script, cwd=directory, **environment)
