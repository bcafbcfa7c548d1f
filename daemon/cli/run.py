"""`thetamle run`."""

import logging
import os
import threading

from thetamle.core.checks import SettingError
from thetamle.core.engines.search import NO_SDP, searcher_of
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.kernels import jit
from thetamle.daemon import posix
from thetamle.daemon.cli import logs, signals, stderr_queue
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.options import ConfigFile, Overrides
from thetamle.daemon.config.loading import load_config, retuned
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.settings import warn_of_doubts
from thetamle.daemon.inputs.controlled import ControlledSource
from thetamle.daemon.monitoring import notices
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.runtime import interpreter
from thetamle.daemon.runtime.service import Service
from thetamle.daemon.transport.events import Source

_log = logging.getLogger(__name__)

_POLL_S = 0.1


def run(config: ConfigFile = None, overrides: Overrides = None) -> None:
    """Run the daemon until SIGINT or SIGTERM. SIGHUP reloads the sectors and detector.pfa."""
    hangup = signals.hangup_event()
    stderr_queue.install()
    settings = load_config(config, overrides)
    logs.start(settings.log.format)
    # The compiler cannot be interrupted, and until it is done there is nothing to finish.
    signals.on_stop(lambda: signals.exit_at_once(0))
    with Service(settings) as service:
        _log.info("array: %s", settings.installation.description)
        _log.info("calibration: %s", settings.installation.correction or "none")
        _report_environment(service.ledger)
        _log.info("loading the kernels")
        service.start(load_kernels)
        warn_of_doubts(settings)
        _report_audit(settings)
        interpreter.settle()
        signals.on_stop(service.stopping.set)
        start_radar(service.input, service.stopping)
        if not service.stopping.is_set():
            text = "ready: frames from %s, detections to %s, metrics at %s/metrics"
            _log.info(text, service.input.endpoint, service.output.endpoint, service.url)
            _log.info("the console is at %s/", service.url)
            posix.notify_systemd("READY=1")
        while not service.stopping.wait(_POLL_S):
            if hangup.is_set():
                hangup.clear()
                _reload(service, settings, config, overrides)
        posix.notify_systemd("STOPPING=1")
        if service.failed:
            signals.exit_soon(1)  # even if a hung thread holds a lock
    counters = "frames_received", "frames_processed", "frames_dropped"
    totals = map(service.ledger.metrics.total, counters)
    _log.info("stopped: %d frames received, %d processed, %d dropped", *totals)
    if service.failed:
        stderr_queue.drain()
        os._exit(1)  # an orderly exit would wait for the detector's pool


def _report_environment(ledger: Ledger) -> None:
    if interpreter.overruled_blas_settings:
        overruled = ", ".join(interpreter.overruled_blas_settings)
        cause = f"{overruled} is ignored; detector.threads sets the parallel work"
        ledger.incident("blas_threads", "the BLAS is kept to one thread", cause)
    if jit.uncached:
        ledger.incident("no_cache", "every start compiles the kernels", jit.uncached[0])


def _report_audit(settings: Config) -> None:
    channels = settings.live_channels() if settings.detector.audit_cpu_share else None
    manifolds = settings.manifolds(Aperture(channels)).values() if channels else ()
    if not all(searcher_of(each).has_sdp for each in manifolds):
        _log.info("there is no SDP audit, which %s", NO_SDP)


def _reload(service: Service, running: Config, config: ConfigFile, overrides: Overrides) -> None:
    try:
        settings, ignored = retuned(running, load_config(config, overrides))
    except Exception as error:  # a bad file must never end a daemon that is running well
        service.ledger.metrics.reloads["refused"].inc()
        cause = error if isinstance(error, ConfigError | SettingError) else repr(error)
        _log.error("the old settings stay in force: %s", cause, extra={"reason": "reload_refused"})
        return
    notices.OF_THE_PROCESS.end_at_reload()
    warn_of_doubts(settings)
    service.retune(settings)
    service.ledger.metrics.reloads["applied"].inc()
    if ignored:
        keys = ", ".join(ignored)
        _log.warning(
            "these changes wait for a restart: %s", keys, extra={"reason": "restart_needed"}
        )
    sectors = ", ".join(settings.build_sectors())
    _log.info("reloaded: detector.pfa = %g, and the sectors %s", settings.detector.pfa, sectors)


def start_radar(source: Source, stop: threading.Event) -> None:
    """Start the radar, if [control] is set. Closing the source stops it, as does a forced exit."""
    if isinstance(source, ControlledSource):
        signals.before_exit(source.stop)
        source.start(stop)
