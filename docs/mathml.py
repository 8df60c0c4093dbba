"""Turn the formulas of the built site into MathML, so that it needs no script or network."""

import html
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _render(match: re.Match[str]) -> str:
    if match[1] == "span":
        return convert(html.unescape(match[2]))
    return f'<div style="margin: 1em 0">{convert(html.unescape(match[2]), display="block")}</div>'


if __name__ == "__main__":
    for page in Path(sys.argv[1]).rglob("*.html"):
        page.write_text(FORMULA.sub(_render, page.read_text("utf-8")), "utf-8")
