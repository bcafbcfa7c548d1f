"""Nothing that the daemon writes to can hold it up."""

import json
import socket
from contextlib import suppress

import pytest

from support import oracle
from support.processes import PATIENCE_S, free_endpoint, overriding, wait_for
from support.stalled import Stalled, StalledDaemon
from support.wire import Peer
from thetamle.daemon.client import Publisher

NOISY = """
import warnings
from thetamle.daemon.runtime.publishing import ReportPublisher
answer = ReportPublisher.answer
def noisily(self, *arguments):
    for number in range(1500):
        warnings.warn_explicit(f"number {number}", UserWarning, "nowhere", 0)
    answer(self, *arguments)
ReportPublisher.answer = noisily
"""
HANG = """
import threading
from thetamle.daemon.runtime import supervisor
supervisor.STALL_TICKS, supervisor._GRACE_S = 4, 0
from thetamle.daemon.runtime.publishing import ReportPublisher
ReportPublisher.answer = lambda *_: threading.Event().wait()
"""

pytestmark = pytest.mark.slow


@pytest.fixture
def stalled(cleanup, tmp_path):
    return lambda *settings, **options: cleanup(StalledDaemon(tmp_path, *settings, **options))


def test_full_log_holds_up_neither_frames_nor_a_stop(stalled, cleanup):
    daemon = stalled()
    peer = cleanup(Peer(daemon.ready()))
    for seq in range(0, 6, 2):  # each gap is logged
        assert peer.ask(oracle.frame(), seq=seq)["tested"] == 64
    assert daemon.metric("frames_missing_total") == 2
    daemon.process.terminate()
    assert daemon.wait() == 0


def test_every_line_is_written_or_counted_once_the_reader_is_back(stalled, cleanup):
    daemon = stalled("log.format=json", prelude=NOISY).ready()
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64
    lost = daemon.metric("log_lines_lost_total")
    wait_for(lambda: f"{lost:.0f} line(s) of the log were lost" in daemon.read())
    messages = [json.loads(line)["message"] for line in daemon.read().splitlines()]
    assert 0 < lost == 1500 - sum("UserWarning: number" in each for each in messages)


def test_pythons_own_warnings_do_not_wait_either(stalled, cleanup):
    daemon = stalled(prelude=NOISY).ready()
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64


def test_lines_for_a_reader_that_has_gone_are_counted(stalled, cleanup):
    daemon = stalled().ready()
    daemon.reader.close()
    wait_for(lambda: daemon.metric("log_lines_lost_total"))
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64


def test_watchdog_needs_no_log(stalled, cleanup):
    daemon = stalled(prelude=HANG).ready()
    cleanup(Peer(daemon)).send(oracle.frame())
    assert daemon.wait() == 1


def test_error_at_the_start_needs_no_log(stalled):
    assert stalled("output.endpoint=ipc:///no/such/folder").wait() == 1


def test_full_notify_socket_holds_up_nothing(start_daemon, cleanup, tmp_path):
    manager, filler = (cleanup(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) for _ in range(2))
    manager.bind(path := str(tmp_path / "notify"))
    with suppress(BlockingIOError):
        while True:
            filler.sendto(b"x", socket.MSG_DONTWAIT, path)
    daemon = start_daemon(prelude=f"import os; os.environ['NOTIFY_SOCKET'] = {path!r}")
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64
    daemon.process.terminate()
    assert daemon.wait() == 0


def test_full_log_does_not_hold_up_a_recording(cleanup, tmp_path):
    front_end = cleanup(Publisher(free_endpoint(), "a"))
    link = overriding(f"input.endpoint={front_end.endpoint}")
    record = cleanup(Stalled(tmp_path, "record", tmp_path / "a.rec", "--frames=1", *link))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    front_end.send(oracle.frame())
    assert record.wait() == 0
    assert (tmp_path / "a.rec").stat().st_size > oracle.frame().nbytes
