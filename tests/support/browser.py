"""Reads the console's page in a browser."""

import math
import re

import numpy as np
from playwright.sync_api import expect

from support.processes import PATIENCE_S

expect.set_options(timeout=1000 * PATIENCE_S)

BRIGHTEST_COLUMN = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const {data, width} = copy.getImageData(0, 0, canvas.width, canvas.height);
    const yellow = (n) => data[4 * n] > 235 && data[4 * n + 1] > 220 && data[4 * n + 2] < 60;
    const found = Array.from({length: data.length / 4}, (_, n) => n).find(yellow);
    return found && (found % width) / width;
}"""


def table_of(page):
    # In one step, since a row that the page has replaced meanwhile has no tabs in its text.
    rows = page.eval_on_selector("#targets", "table => [...table.rows].map((row) => row.innerText)")
    heading, *rows = (row.replace("−", "-").replace("<", "").split("\t") for row in rows or [""])
    return [dict(zip(heading, map(float, row), strict=True)) for row in rows if any(row)]


def from_the_array(page, view, mark):
    """A mark's pixels to the right and up from the dashed ray's start, and that ray's length."""
    ray, *centre = page.locator(view).evaluate(
        """(view, mark) => [[".nominal", "d"], [mark, "cx"], [mark, "cy"]].map(
            ([which, name]) => view.querySelector(which).getAttribute(name))""",
        mark,
    )
    start, end = np.array(re.findall(r"[-\d.e]+", ray), float).reshape(2, 2)
    return (np.array(centre, float) - start) * (1, -1), math.dist(start, end)
