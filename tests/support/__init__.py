"""Helpers that the tests share."""

import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "deploy/examples"


def copy_of_the_product(folder):
    """A `thetamle` package in `folder`, which hides the installed one from a process there."""
    for name in "api", "core", "daemon", "sim_source":
        target = folder / "thetamle" / ("" if name == "api" else name)
        shutil.copytree(ROOT / name, target, ignore=shutil.ignore_patterns("__pycache__"))
