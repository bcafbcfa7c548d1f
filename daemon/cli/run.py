"""`thetamle run`."""

import logging

import typer

from thetamle.daemon.cli import signals
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.options import ConfigFile, Overrides
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.service import Service

_log = logging.getLogger(__name__)


def run(config: ConfigFile = None, overrides: Overrides = None) -> None:
    """Run the daemon until SIGINT or SIGTERM."""
    settings = load_config(config, overrides or ())
    # The compiler cannot be interrupted, and until it is done there is nothing to finish.
    signals.on_stop(lambda: signals.exit_at_once(0))
    with Service(settings) as service:
        _log.info("loading the kernels")
        load_kernels()
        service.start()
        signals.on_stop(service.stopping.set)
        addresses = service.input.endpoint, service.output.endpoint, service.url
        _log.info("ready: frames from %s, detections to %s, metrics at %s/metrics", *addresses)
        service.stopping.wait()
    totals = map(
        service.ledger.metrics.total, ("frames_received", "frames_processed", "frames_dropped")
    )
    _log.info("stopped: %d frames received, %d processed, %d dropped", *totals)
    if service.failed:
        raise typer.Exit(1)
