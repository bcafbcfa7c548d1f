"""A ledger for a cluster's worker, which notes what to count and log for the daemon to replay."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from thetamle.daemon.monitoring.losses import Ledger

Route = tuple[str | list[Any], ...]  # from a ledger to a method: attribute names, and [keys]
Entry = tuple[Route, tuple[Any, ...], dict[str, Any]]  # a call, with its arguments


class Journal(Ledger):
    def __init__(self) -> None:
        super().__init__()
        self._entries: deque[Entry] = deque()
        for name in "metrics", "gauges", "_say":  # everything that a ledger does ends in these
            setattr(self, name, _Recorder(self._entries, (name,)))

    def take(self) -> list[Entry]:
        return [self._entries.popleft() for _ in range(len(self._entries))]


class _Recorder:
    """Stands in for a part of the ledger, and notes calls such as `bursts["left"].inc(3)`."""

    def __init__(self, entries: deque[Entry], route: Route) -> None:
        self._entries, self._route = entries, route

    def __getattr__(self, name: str) -> "_Recorder":
        return _Recorder(self._entries, (*self._route, name))

    def __getitem__(self, key: object) -> "_Recorder":
        return _Recorder(self._entries, (*self._route, [key]))

    def __call__(self, *arguments: object, **keywords: object) -> None:
        self._entries.append((self._route, arguments, keywords))


def replay(entries: Iterable[Entry], ledger: Ledger) -> None:
    for route, arguments, keywords in entries:
        part: Any = ledger
        for step in route:
            part = getattr(part, step) if isinstance(step, str) else part[step[0]]
        part(*arguments, **keywords)
