"""Jinja2 templates that keep every byte around them, and every digit of a number."""

import codecs
import dataclasses
import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

# Jinja2 makes all line ends alike. It takes this for white space, and leaves it alone.
_CARRIAGE_RETURN = "\u2029"
_WIDE = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


class _Numbers(np.ndarray):
    """NumPy would print eight digits."""

    def __repr__(self) -> str:
        return repr(self.tolist())

    __str__ = __repr__


def _plain(value: Any, whole: bool = True) -> Any:
    """Turn scalars into Python's own, and arrays too if `whole`."""
    if type(value) in (list, tuple):
        return type(value)(_plain(part, whole) for part in value)
    if isinstance(value, Mapping):
        return {key: _plain(part, whole) for key, part in value.items()}
    if isinstance(value, jinja2.Undefined) or not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    return array.tolist() if whole or not array.ndim else array.view(_Numbers)


def names_for(parameters: Any) -> dict[str, Any]:
    names = _plain(parameters, whole=False)
    return names if isinstance(parameters, Mapping) else {"x": names}


@functools.lru_cache(256)
def _compiled(text: str) -> jinja2.Template:
    environment = jinja2.Environment(
        # What is never closed is the program's own syntax, such as a shell's ${#name}.
        block_start_string="{%" if "%}" in text else "{\0%",
        comment_start_string="{#" if "#}" in text else "{\0#",
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: _plain(value),
    )
    environment.policies["json.dumps_kwargs"] = {"default": lambda array: array.tolist()}
    text = re.sub(r"\{(?=\{\{[^{])", '{{ "{" }}', text)  # As in SPICE's {{{ R }} * 2}.
    return environment.from_string(text.replace("\r", _CARRIAGE_RETURN))


@dataclasses.dataclass(frozen=True)
class Template:
    """`owner` is its name in messages."""

    owner: str
    text: str
    encoding: str = "utf-8"

    def __post_init__(self) -> None:
        try:
            _compiled(self.text)
        except jinja2.TemplateSyntaxError as error:
            raise ValueError(
                f"{self.owner} is no Jinja2 template: {error.message} (line {error.lineno}). Put "
                "braces that the program should get between {% raw %} and {% endraw %}."
            ) from error

    @classmethod
    def load(cls, owner: str, path: Path) -> "Template":
        try:
            data = path.read_bytes()
        except OSError as error:
            raise type(error)(
                f"{owner} names the template {str(path)!r}, which cannot be read: "
                f"{error.strerror}. A relative path starts at {str(Path.cwd())!r}."
            ) from error
        encoding = _WIDE.get(data[:2], "utf-8")
        return cls(owner, data.decode(encoding, "surrogateescape"), encoding)

    def fill(self, names: Mapping[str, Any]) -> str:
        try:
            return _compiled(self.text).render(names).replace(_CARRIAGE_RETURN, "\r")
        except jinja2.UndefinedError as error:
            raise NameError(
                f"In {self.owner}, {error.message}. The names are {', '.join(map(str, names))}."
            ) from error
