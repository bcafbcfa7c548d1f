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
from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.printing import Printer, tracks_to_list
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
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    topic: Annotated[str | None, typer.Option(help="Show this stream only.")] = None,
    frames: options.Frames = None,
    as_json: options.JsonLines = False,
    as_csv: options.Csv = False,
    targets: options.Targets = False,
    tracks: options.Tracks = False,
    ghosts: options.Ghosts = False,
    mcap: options.Mcap = None,
    force: options.Force = False,
    key: options.Key = None,
    daemon_key: options.DaemonKey = None,
) -> None:
    """Print a daemon's detections, from its output.endpoint: on a terminal, as a live table."""
    settings = load_config(config, overrides)
    output, clouds = settings.output, None
    tally = tracks_to_list(targets, tracks, ghosts)
    if mcap:
        require_creatable(mcap, force)
        clouds = filed_clouds(mcap, settings.ros, Ledger(), live=True)
    printer, stop = Printer(as_json, as_csv, targets, tally), signals.stop_event()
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
        screen = None if as_json or as_csv else terminal()
        table = opened.enter_context(LiveTable(screen, targets, tracks=tally)) if screen else None
        show = table.add if table else printer.print
        for stream, report in itertools.islice(_reports(subscriber, topic, stop, clouds), frames):
            if tally:
                tally.add(report, stream)
            show(report, stream)
    if tally and not table:
        print(tally.summary, file=sys.stderr)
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
