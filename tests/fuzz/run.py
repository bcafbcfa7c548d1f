"""Fuzz one parser with atheris: `python tests/fuzz/run.py NAME SECONDS`. `make fuzz` runs all."""

import logging
import os
import sys
import tempfile
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1]))

import thetamle.core  # noqa: F401  numba cannot compile instrumented code

with atheris.instrument_imports(include=["thetamle"]):
    from support.parsers import PARSERS

atheris.instrument_func(sys.modules["thetamle.daemon.inputs.wire"].decode_frame)


def main(name, seconds):
    logging.disable()
    check, seeds = PARSERS[name]
    corpus = Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    limits = f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024"
    atheris.Setup([name, str(corpus), f"-artifact_prefix={corpus}{os.sep}", *limits], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
