"""`thetamle watch`."""

import logging
from typing import Annotated

import typer

from thetamle.core.messages import MessageError
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.options import (
    ConfigFile,
    Csv,
    DaemonKey,
    Frames,
    JsonLines,
    Key,
    Overrides,
    Targets,
)
from thetamle.daemon.cli.printing import Printer
from thetamle.daemon.client import Subscriber
from thetamle.daemon.config.loading import load_config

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
    key: Key = None,
    daemon_key: DaemonKey = None,
) -> None:
    """Print a daemon's detections, from its output.endpoint."""
    output = load_config(config, overrides or ()).output
    printer, stop = Printer(as_json, as_csv, targets), signals.stop_event()
    seen = silent_polls = unreadable = lost = 0
    with Subscriber(
        output.peer_endpoint, topic, bind=not output.bind, key=key, daemon_key=daemon_key
    ) as subscriber:
        _log.info("watching %s", subscriber.endpoint)
        while seen != frames and not stop.is_set():
            try:
                stream, report = subscriber.receive(_POLL_S)
            except TimeoutError:
                silent_polls += 1
                if silent_polls == _POLLS_BEFORE_HINT:
                    hint = "no reports%s from %s: are the daemon and its front end running?"
                    _log.warning(hint, f" on topic {topic!r}" if topic else "", subscriber.endpoint)
                continue
            except MessageError as error:
                unreadable += 1
                if unreadable.bit_count() == 1:  # ever more rarely
                    complaint = "%d message(s) from %s were not reports; the last: %s"
                    _log.warning(complaint, unreadable, subscriber.endpoint, error)
                continue
            if subscriber.lost > lost:
                _log.warning("lost %d report(s): this reader fell behind", subscriber.lost - lost)
                lost = subscriber.lost
            printer.print(report, stream)
            seen, silent_polls = seen + 1, 0
