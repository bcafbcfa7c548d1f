"""Admits only those workers that run exactly this code and have loaded its kernels."""

import asyncio
import importlib.resources
from collections.abc import Callable, Collection
from concurrent.futures import Future
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from thetamle.core.detection.workers import Outcome
from thetamle.core.kernels.fingerprint import fingerprint
from thetamle.core.warm_up import Needs, compile_kernels
from thetamle.daemon.monitoring.losses import Ledger

Item = TypeVar("Item")

_PACKAGES = "thetamle.core", "thetamle.daemon", "thetamle.sim_source"


@cache
def build() -> str:
    """The version and a hash of the source, since two checkouts can share a version number."""
    folders = (Path(str(importlib.resources.files(name))) for name in _PACKAGES)
    sources = [
        path for folder in folders for path in sorted(folder.rglob("*.py"), key=Path.as_posix)
    ]
    return f"{version('thetamle')}+{fingerprint(sources)}"


def on_this_build(wanted: str, work: Callable[[Item], Outcome], item: Item) -> Outcome:
    """Every task checks the build, since another worker can take an admitted one's address."""
    _require_build(wanted)
    return work(item)


class Admissions:
    """The client vets each worker, since Dask only logs a plugin's error and sends tasks anyway."""

    def __init__(self, ledger: Ledger, with_tracks: bool) -> None:
        self._ledger, self._with_tracks = ledger, with_tracks
        self._trials: dict[str, Future[None]] = {}
        self.admitted: list[str] = []
        self.refusals: dict[str, str] = {}

    def update(self, client: Any, workers: Collection[str]) -> bool:
        """Check new workers in the background, and return whether any checks are unfinished."""
        self._trials = {each: self._trials.get(each) or self._try(client, each) for each in workers}
        self.refusals = {each: why for each, why in self.refusals.items() if each in workers}
        self.admitted = []
        for worker, trial in list(self._trials.items()):
            if not trial.done() or worker in self.refusals:
                continue
            if (error := trial.exception()) is None:
                self.admitted.append(worker)
            elif isinstance(error, OSError):  # the worker has gone, or will be checked again
                del self._trials[worker]
            else:
                detail = " ".join(str(error).split())
                cause = f"{worker} needs thetamle version {build()}: {detail:.200}"
                self.refusals[worker] = cause
                self._ledger.incident("foreign_worker", "a worker is given no work", cause)
        return len(self.admitted) + len(self.refusals) < len(workers)

    def check_again(self, worker: str) -> None:
        """A worker that has failed must answer once more before it is admitted."""
        self._trials.pop(worker, None)

    def forget_all(self) -> None:
        self._trials, self.refusals = {}, {}

    def _try(self, client: Any, worker: str) -> Future[None]:
        async def ask() -> None:
            await client.run(_prepare, build(), self._with_tracks, workers=[worker])

        return asyncio.run_coroutine_threadsafe(ask(), client.loop.asyncio_loop)


async def _prepare(wanted: str, with_tracks: bool) -> None:
    _require_build(wanted)
    await asyncio.to_thread(compile_kernels, Needs(tracks=with_tracks))


def _require_build(wanted: str) -> None:
    if wanted != build():
        raise RuntimeError(f"the worker has version {build()}")
