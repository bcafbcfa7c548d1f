"""`thetamle demo --mmwave`: the daemon starts a mock TI board, which sees people in a room."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from threading import Event

import typer

from thetamle.core.checks import require
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.demo.service import PATIENCE_S, hold_open, open_service, warn_of_unused
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.printing import Printer, TrackTally
from thetamle.daemon.cli.room import mock_in_room
from thetamle.daemon.cli.run import start_radar
from thetamle.daemon.cli.watch_view import LiveTable, terminal
from thetamle.daemon.client import Subscriber
from thetamle.daemon.config.loading import config_of, given_settings
from thetamle.daemon.config.operation import ControlSettings
from thetamle.daemon.config.schema import ANY_PORT
from thetamle.daemon.config.writing import example_file
from thetamle.daemon.diagnostics.settings import warn_of_doubts
from thetamle.daemon.runtime import interpreter
from thetamle.daemon.runtime.service import Service

_UNUSED_SECTIONS = ("input", "control", "output", "file", "security", "cluster")
_POLL_S = 0.1


def demo_mmwave(
    frames: int | None,
    seed: int,
    config: Path | None,
    overrides: list[str],
    hold: bool,
    ghosts: bool,
) -> None:
    tables = given_settings(config or example_file("mock.toml"), overrides)
    listen = tables.get("http", {}).get("listen")
    warn_of_unused(overrides, _UNUSED_SECTIONS)
    silence = {key: value for key, value in tables.get("input", {}).items() if key == "silence_s"}
    tables = {name: table for name, table in tables.items() if name not in _UNUSED_SECTIONS}
    tables.setdefault("frontend", {}).setdefault("mmwave_cfg", str(example_file("room.cfg")))
    tables.setdefault("tracks", {}).setdefault("enabled", True)
    tables["output"] = {"endpoint": f"tcp://{ANY_PORT}"}
    tables["http"] = tables.get("http", {}) | {"listen": ANY_PORT}
    given, free = config_of(tables | {"input": silence}), f"udp://{ANY_PORT}"
    require(given.tracks.enabled or not ghosts, "--ghosts", None, "needs tracks.enabled = true")
    tally = TrackTally(ghosts) if given.tracks.enabled else None

    with ExitStack() as stack:
        mock = stack.enter_context(mock_in_room(given, free, seed))
        link = dataclasses.replace(given.input, kind="dca1000", endpoint=free)
        control = ControlSettings(mock.serial, mock.card)
        settings = dataclasses.replace(given, input=link, control=control)
        # The mock outlives the daemon, which stops it on the way out.
        pool, switched_off = stack.enter_context(ThreadPoolExecutor(1)), Event()
        stack.callback(switched_off.set)
        serving = pool.submit(mock.serve, switched_off)
        service = stack.enter_context(open_service(settings, listen))
        serving.add_done_callback(lambda _: service.stopping.set())
        mock.send_to(service.input.endpoint)
        reader = stack.enter_context(Subscriber(service.output.endpoint))
        if not service.output.wait_for_subscriber(PATIENCE_S):
            raise TimeoutError("the demo's sockets did not connect on 127.0.0.1")
        service.start(load_kernels)
        warn_of_doubts(settings)
        interpreter.settle()
        signals.on_stop(service.stopping.set)
        start_radar(service.input, service.stopping)
        stop = signals.stop_event()  # end the table first, or log lines would break into it
        _show(reader, service, frames or math.inf, stop, tally)
        signals.on_stop(service.stopping.set)
        if hold and not stop.is_set():
            hold_open(service)
    serving.result()
    if service.failed:
        raise typer.Exit(1)


def _show(
    reader: Subscriber, service: Service, frames: float, stop: Event, tally: TrackTally | None
) -> None:
    caption = f"Two people walk, stop and cross. Watch them at {service.url}/"
    with ExitStack() as stack:
        if screen := terminal():
            show = stack.enter_context(LiveTable(screen, not tally, caption, tally)).add
        else:
            print(caption, flush=True)
            show = Printer(as_json=False, as_csv=False, of_targets=not tally, tracks=tally).print
        while frames and not (stop.is_set() or service.stopping.is_set()):
            try:
                topic, report = reader.receive(_POLL_S)
            except TimeoutError:
                continue
            if tally:
                tally.add(report, topic)
            show(report, topic)
            frames -= 1
