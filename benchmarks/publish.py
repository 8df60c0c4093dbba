"""Copy the results under build/bench into the docs, in place of the ones there."""

import re
import shutil

from benchmarks.report import RESULTS

DOCS = RESULTS.parent.parent / "docs"
TABLE = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _fill(match: re.Match[str]) -> str:
    source = RESULTS / f"{match[2]}.md"
    return f"{match[1]}\n{source.read_text()}\n{match[3]}" if source.exists() else match[0]


def main() -> None:
    for page in DOCS.glob("*.md"):
        page.write_text(TABLE.sub(_fill, page.read_text()))
    for plot in RESULTS.glob("*.png"):
        shutil.copy(plot, DOCS / "images")
    print("Tables and plots are in the docs. Check the prose around them, and the README.")


if __name__ == "__main__":
    main()
