"""For the commands that start the radar, where [control] asks for it."""

import threading

from thetamle.daemon.cli import signals
from thetamle.daemon.inputs.controlled import ControlledSource
from thetamle.daemon.transport.events import Source


def start_radar(source: Source, stop: threading.Event) -> None:
    """Closing the source stops it again, and so does a signal that leaves no time for that."""
    if isinstance(source, ControlledSource):
        signals.before_exit(source.stop)
        source.start(stop)
