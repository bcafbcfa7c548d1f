"""`thetamle detect`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from thetamle.daemon.cli import printing
from thetamle.daemon.cli.options import ConfigFile, JsonLines, Overrides, Targets
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files import InputFileError, read_frames
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.pipeline import Pipeline

_FILE_HELP = "A complex .npy array: (cells, N), (doppler, cells, N) or (frames, doppler, cells, N)."


def detect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_FILE_HELP)],
    config: ConfigFile = None,
    overrides: Overrides = None,
    as_json: JsonLines = False,
    targets: Targets = False,
) -> None:
    """Run the daemon's pipeline on a file."""
    ledger = Ledger()
    pipeline = Pipeline(load_config(config, overrides or ()), ledger)
    for frame in read_frames(file):
        report, _ = pipeline.process(file.name, frame)
        if as_json:
            printing.print_json(report)
        else:
            if frame.seq == 0:
                printing.print_heading(targets, with_topic=False)
            printing.print_rows(report, targets)

    found, tested, skipped = map(
        ledger.metrics.total, ("detections", "cells_tested", "cells_skipped")
    )
    if not tested:
        raise InputFileError(
            f"{file}: none of its {skipped} cells could be tested; the log says why"
        )
    print(f"{found} detection(s) in {tested} cells tested, {skipped} skipped", file=sys.stderr)
