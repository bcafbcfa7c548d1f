"""The console over HTTP: its static files, and its two queries, `state` and `why`."""

from importlib import resources
from typing import NamedTuple
from urllib.parse import parse_qsl

import msgspec

from thetamle.daemon.console import Console
from thetamle.daemon.console.layers import LAYERS

_PREFIX = "/console/"
_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}


class Reply(NamedTuple):
    status: str
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


class Routes:
    """The files are read once, so no request names a path on disk."""

    def __init__(self, console: Console) -> None:
        self._console, self._files = console, {}
        static = resources.files(__package__) / "static"
        for prefix, folder in ((_PREFIX, static), (f"{_PREFIX}uplot/", static / "uplot")):
            for file in folder.iterdir():
                if kind := _TYPES.get(file.name.rpartition(".")[2]):
                    self._files[prefix + file.name] = Reply("200 OK", file.read_bytes(), kind)
        self._files["/"] = self._files.pop(f"{_PREFIX}index.html")

    def answer(self, path: str, query: str) -> Reply | None:
        if path not in (f"{_PREFIX}state", f"{_PREFIX}why"):
            return self._files.get(path)
        asked = dict(parse_qsl(query, keep_blank_values=True))
        try:
            number = int(asked.get("number", 0))
        except ValueError:
            return Reply("400 Bad Request", b"number must be a whole number\n")
        if (layer := asked.get("layer", "statistic")) not in LAYERS:
            return Reply("400 Bad Request", f"layer must be one of {', '.join(LAYERS)}\n".encode())
        is_our_number = asked.get("run", self._console.run) == self._console.run
        if path == f"{_PREFIX}state":
            after, pausing = number if is_our_number else 0, "pausing" in asked
            found: object = self._console.state(asked.get("stream"), after, layer, pausing)
        elif is_our_number:
            found = self._console.explanation(asked.get("stream", ""), number)
        else:
            return Reply("410 Gone", b"that target is from another run of the daemon\n")
        return Reply("200 OK", msgspec.json.encode(found), "application/json")
