"""`thetamle replay`."""

import dataclasses
import itertools
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from thetamle.core.checks import SettingError, require
from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.reading import settings_for_a_file
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import InputFileError, read_file
from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.inputs.senders import Sender, open_sender
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.transport.addresses import blaming_as_a_peer
from thetamle.daemon.transport.curve import read_client_keys
from thetamle.daemon.transport.events import Received

_log = logging.getLogger(__name__)

_CATCH_UP_S = 0.1  # a delay longer than this is not made up with a burst
_LONGEST_GAP_S, _SHORTENED_GAP_S = 10.0, 1.0  # a longer one is an outage or a step of the clock
_RATE_HELP = "Frames a second; 0 is no limit. The default is the file's own pace."


def replay(
    file: options.File,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    rate_hz: Annotated[
        float | None, typer.Option("--rate", callback=options.checked_rate, help=_RATE_HELP)
    ] = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    frames: options.Frames = None,
    variable: options.Variable = None,
    reshape: options.Reshape = None,
    axes: options.Axes = None,
    key: options.Key = None,
    daemon_key: options.DaemonKey = None,
) -> None:
    """Send a file to a daemon as its front end would, by input.kind and input.endpoint."""
    settings = settings_for_a_file(file, config, overrides, variable, reshape, axes)
    stop = signals.stop_event()
    paced = itertools.islice(_frames(file, settings, loop), frames)
    keys = read_client_keys(key, daemon_key)
    require(not keys or settings.input.kind == "zmq", "--key", None, 'needs input.kind = "zmq"')
    with blaming_as_a_peer("input"), closing(open_sender(settings, stop, keys)) as sender:
        try:
            sent = _send(paced, sender, rate_hz, stop)
        except (InputFileError, ConfigError, SettingError):
            raise
        except ValueError as error:
            raise InputFileError(f"{file} cannot be sent: {error}") from None
    _log.info("sent %d frames", sent)


def _frames(file: Path, settings: Config, loop: bool) -> Iterator[tuple[Received, float]]:
    """Each frame, with the seconds since the one before. `seq` keeps rising when the file loops."""
    next_seqs: dict[str, int] = {}
    while True:
        shifts: dict[str, int] = {}
        for received, gap_s in _once_through(file, settings):
            topic, seq = settings.input.topic or received.topic, received.frame.seq
            if shift := shifts.setdefault(topic, max(0, next_seqs.get(topic, seq) - seq)):
                received = Received(topic, dataclasses.replace(received.frame, seq=seq + shift))
            next_seqs[topic] = seq + shift + 1
            yield received._replace(topic=topic), gap_s
        if not shifts:
            raise InputFileError(f"{file}: has no whole frame")
        if not loop:
            return


def _once_through(file: Path, settings: Config) -> Iterator[tuple[Received, float]]:
    period_s, intake, last_ns = settings.frontend.period_s, Intake(Ledger()), None
    for event, _, arrived_ns in read_file(file, settings):
        for received in intake.sift([event]):
            if arrived_ns is None or last_ns is None:
                yield received, period_s
            else:
                yield received, max(0, arrived_ns - last_ns) / 1e9
            last_ns = arrived_ns


def _send(
    frames: Iterator[tuple[Received, float]],
    sender: Sender,
    rate_hz: float | None,
    stop: threading.Event,
) -> int:
    sent, due_s = 0, 0.0
    for received, gap_s in frames:
        if rate_hz is None and gap_s > _LONGEST_GAP_S:
            text = "the file has a gap of %.0f s before seq %d, which is shortened to %g s"
            _log.warning(text, gap_s, received.frame.seq, _SHORTENED_GAP_S)
            gap_s = _SHORTENED_GAP_S
        if sent and rate_hz != 0:
            due_s += gap_s if rate_hz is None else 1 / rate_hz
        if stop.wait(max(0, due_s - time.monotonic())) or not sender.send(received):
            break
        due_s = max(due_s, time.monotonic() - (_CATCH_UP_S if sent else 0))
        sent += 1
    return sent
