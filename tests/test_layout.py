"""The dependency rules of docs/architecture.md."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("core", r"thetamle\.daemon|thetamle\.sim_source|zmq|socket"),
        ("sim_source", r"thetamle\.daemon"),
        ("daemon", r"thetamle\.sim_source"),
    ],
)
def test_imports_go_one_way(package, forbidden):
    sources = [path for path in (ROOT / package).rglob("*.py") if path.parent.name != "cli"]
    imports = re.compile(rf"^\s*(from|import) ({forbidden})\b", re.MULTILINE)
    assert sources
    assert [path.name for path in sources if imports.search(path.read_text())] == []
