"""Redraws the pictures of the README and the walk-throughs."""

import re
from contextlib import chdir

from . import data
from .measure import ROOT, quiet_fill


def main() -> None:
    page = (ROOT / "docs" / "walkthroughs.md").read_text()
    scene = data.heaton()[0].rename("temperature").assign_attrs(units="°C")
    with chdir(ROOT / "docs" / "pictures"):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
        quiet_fill(scene).plot("heaton.png")


if __name__ == "__main__":
    main()
