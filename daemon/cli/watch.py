"""`thetamle watch`."""

import itertools
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from threading import Event
from typing import Annotated

import typer

from thetamle.core.messages import MessageError, Report
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.options import (
    ConfigFile,
    Csv,
    DaemonKey,
    Force,
    Frames,
    JsonLines,
    Key,
    Mcap,
    Overrides,
    Targets,
)
from thetamle.daemon.cli.printing import Printer
from thetamle.daemon.cli.reading import require_creatable
from thetamle.daemon.cli.watch_view import LiveTable, terminal
from thetamle.daemon.client import Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import Clouds, filed_clouds
from thetamle.daemon.transport.addresses import blaming_as_a_peer

_log = logging.getLogger(__name__)

_POLL_S = 0.1
_POLLS_BEFORE_HINT = 20


def watch(
    config: ConfigFile = None,
    overrides: Overrides = None,
    topic: Annotated[str | None, typer.Option(help="Show this stream only.")] = None,
    frames: Frames = None,
    as_json: JsonLines = False,
    as_csv: Csv = False,
    targets: Targets = False,
    mcap: Mcap = None,
    force: Force = False,
    key: Key = None,
    daemon_key: DaemonKey = None,
) -> None:
    """Print a daemon's detections, from its output.endpoint: on a terminal, as a live table."""
    settings = load_config(config, overrides or ())
    output, clouds = settings.output, None
    if mcap:
        require_creatable(mcap, force)
        clouds = filed_clouds(mcap, settings.ros, Ledger(), live=True)
    printer, stop = Printer(as_json, as_csv, targets), signals.stop_event()
    with blaming_as_a_peer("output"):
        subscriber = Subscriber(
            output.peer_endpoint, topic, bind=not output.bind, key=key, daemon_key=daemon_key
        )
    with subscriber, ExitStack() as opened:
        if clouds:
            signals.before_exit(clouds.sink.close)
            opened.callback(clouds.sink.close)
            clouds.sink.tend()
        _log.info("watching %s", subscriber.endpoint)
        reports = itertools.islice(_reports(subscriber, topic, stop, clouds), frames)
        if as_json or as_csv or not (screen := terminal()):
            for stream, report in reports:
                printer.print(report, stream)
        else:
            with LiveTable(screen, targets) as table:
                for stream, report in reports:
                    table.add(report, stream)
    if clouds:
        print(f"{mcap}: {clouds.summary}", file=sys.stderr)
        if clouds.lost:
            raise typer.Exit(1)


def _reports(
    subscriber: Subscriber, topic: str | None, stop: Event, clouds: Clouds | None
) -> Iterator[tuple[str, Report]]:
    """Yield each topic and report until stopped. Log silence, losses and unreadable messages."""
    silent_polls = unreadable = lost = 0
    while not stop.is_set():
        if clouds:
            clouds.sink.tend()
        try:
            received = subscriber.receive(_POLL_S)
        except TimeoutError:
            silent_polls += 1
            if silent_polls == _POLLS_BEFORE_HINT:
                hint = "no reports%s from %s: are the daemon and its front end running?"
                _log.warning(hint, f" on topic {topic!r}" if topic else "", subscriber.endpoint)
            continue
        except MessageError as error:
            unreadable += 1
            if unreadable.bit_count() == 1:  # log at each power of two
                complaint = "%d message(s) from %s were not reports; the last: %s"
                _log.warning(complaint, unreadable, subscriber.endpoint, error)
            continue
        if subscriber.lost > lost:
            _log.warning("lost %d report(s): this reader fell behind", subscriber.lost - lost)
        silent_polls, lost = 0, subscriber.lost
        if clouds:
            clouds.add(received[0], received[1:])
        yield received
