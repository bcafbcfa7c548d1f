"""`thetamle record`."""

import itertools
import logging
import math
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from thetamle.daemon.cli import options, signals, stderr_queue
from thetamle.daemon.cli.reading import creating, require_creatable
from thetamle.daemon.cli.run import start_radar
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files.recording import Recorder
from thetamle.daemon.inputs import listen, open_source
from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.monitoring.losses import Ledger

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
    stderr_queue.install()
    settings, ledger, stop = load_config(config, overrides), Ledger(), signals.stop_event()
    require_creatable(file, force)
    raw, saved = settings.front_end.transform is not None, 0
    with closing(open_source(settings)) as source:
        start_radar(source, stop)
        _log.info("recording frames from %s", source.endpoint)
        events = listen(source, math.inf if seconds is None else seconds, stop)
        whole = itertools.islice(Intake(ledger).sift(events), frames)
        # Open the file only once a frame has come, so that silence cannot erase an old recording.
        if (first := next(whole, None)) is None:
            raise TimeoutError(f"no frame came from {source.endpoint}; `thetamle check` says why")
        try:
            with creating(file, force) as written:
                recorder = Recorder(written, raw)
                for received in itertools.chain([first], whole):
                    recorder.add(received, time.time_ns())
                    saved += 1
        finally:
            losses = map(ledger.metrics.total, ("frames_dropped", "frames_missing"))
            _log.info("recorded %d frames; %d dropped, %d missing", saved, *losses)
