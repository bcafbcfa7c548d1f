"""`thetamle record`."""

import logging
import math
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.reading import creating
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files.recording import Recorder
from thetamle.daemon.inputs import listen, open_source
from thetamle.daemon.inputs.events import Received
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.transport.intake import Intake

_log = logging.getLogger(__name__)


def record(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The recording to write.")],
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    frames: options.Frames = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    force: options.Force = False,
) -> None:
    """Save the frames of a live input as they come, before any front-end processing."""
    settings, ledger, stop = load_config(config, overrides or ()), Ledger(), signals.stop_event()
    intake = Intake(ledger)
    with closing(open_source(settings)) as source, creating(file, force) as written:
        recorder = Recorder(written)
        _log.info("recording frames from %s", source.endpoint)
        try:
            for event in listen(source, math.inf if seconds is None else seconds, stop):
                if list(intake.admit([event])) and isinstance(event, Received):
                    recorder.add(event, time.time_ns())
                if recorder.frames == frames:
                    break
        finally:
            losses = map(ledger.metrics.total, ("frames_dropped", "frames_missing"))
            _log.info("recorded %d frames; %d dropped, %d missing", recorder.frames, *losses)
    if not recorder.frames:
        raise TimeoutError(f"no frame came from {source.endpoint}; `thetamle check` says why")
