"""A MkDocs hook that turns formulas into MathML, so that the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _render(match: re.Match[str]) -> str:
    if match[1] == "span":
        return convert(html.unescape(match[2]))
    return f'<div style="margin: 1em 0">{convert(html.unescape(match[2]), display="block")}</div>'


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(_render, content)
