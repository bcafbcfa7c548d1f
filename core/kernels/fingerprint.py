"""A hash of source code, which tells one build from another."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def fingerprint(sources: Iterable[Path], versions: Iterable[str] = ()) -> str:
    """A hash that changes with these versions and these files' text, but not their line endings."""
    texts = *(path.read_text(encoding="utf-8") for path in sources), *versions
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]
