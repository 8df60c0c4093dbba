"""Where benchmark results go: the terminal, and Markdown, JSON and PNG files under build/bench."""

import json
import os
import platform
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).resolve().parent.parent / "build" / "bench"


def _path(name: str) -> Path:
    RESULTS.mkdir(parents=True, exist_ok=True)
    return RESULTS / name


def machine() -> dict[str, object]:
    return {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "numpy": np.__version__,
    }


def save_table(name: str, header: list[str], rows: list[list[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    text = "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    _path(f"{name}.md").write_text(text + "\n")
    print(f"\n{name}\n{text}", flush=True)


def save_json(name: str, results: object) -> None:
    payload = {"machine": machine(), "results": results}
    _path(f"{name}.json").write_text(json.dumps(payload, indent=1, default=float))


def save_figure(name: str, figure) -> None:
    figure.savefig(_path(f"{name}.png"), dpi=100)
