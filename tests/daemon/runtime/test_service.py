"""The daemon in this process, where its insides can be held up or broken."""

import threading

import pytest

from support import oracle
from support.processes import ANY_PORT, PATIENCE_S, get, wait_for
from thetamle.core.messages import decode_frame
from thetamle.core.processor import Processor
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.config.schema import Config, Http, Input, Output
from thetamle.daemon.runtime.service import Service
from thetamle.daemon.transport.sockets import Inlet


@pytest.fixture
def front_end(cleanup):
    return cleanup(Publisher(ANY_PORT))


@pytest.fixture
def service(cleanup, front_end):
    link = Input(front_end.endpoint, queue_bytes=40_000)
    service = cleanup(Service(Config(link, Output(ANY_PORT), Http("127.0.0.1:0"))))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    return service


def test_healthy_at_once_and_ready_after_the_kernels(service):
    assert (get(f"{service.url}/healthz")[0], get(f"{service.url}/readyz")[0]) == (200, 503)
    service.start()
    assert get(f"{service.url}/readyz") == (200, "ok\n")
    assert get(f"{service.url}/other")[0] == 404
    assert get(f"{service.url}/metrics", "POST")[0] == 405


def test_failed_thread_stops_the_daemon_and_shows(service, front_end, monkeypatch, caplog):
    service.start()  # first, since its warm-up runs a processor too
    monkeypatch.setattr(Processor, "process", lambda *_, **__: 1 / 0)
    front_end.send(oracle.frame())
    assert service.stopping.wait(PATIENCE_S)
    assert service.failed
    assert (get(f"{service.url}/healthz")[0], get(f"{service.url}/readyz")[0]) == (503, 503)
    wait_for(lambda: "the detect thread failed" in caplog.text)  # it is logged last


def test_every_frame_is_accounted_for_through_overload_and_a_stop(service, front_end, monkeypatch):
    process, busy = Processor.process, threading.Event()

    def held_until_the_stop(*arguments, **options):
        busy.set()
        service.stopping.wait(PATIENCE_S)
        return process(*arguments, **options)

    metrics = service.ledger.metrics
    with service:
        service.start()
        monkeypatch.setattr(Processor, "process", held_until_the_stop)
        for _ in range(30):
            front_end.send(oracle.frame())
            assert busy.wait(PATIENCE_S)
        wait_for(lambda: metrics.total("frames_received") == 30)
    dropped = {
        reason: metrics.registry.get_sample_value(
            "thetamle_frames_dropped_total", {"reason": reason}
        )
        for reason in ("overload", "shutdown")
    }
    assert (metrics.total("frames_processed"), dropped) == (1, {"overload": 25, "shutdown": 4})


def test_subscriber_takes_its_own_topic_and_times_out(service, front_end, cleanup, monkeypatch):
    reader = cleanup(Subscriber(service.output.endpoint, "radar"))
    assert service.output.wait_for_subscriber(PATIENCE_S)
    service.start()
    with monkeypatch.context() as patch:
        patch.setattr(front_end, "_topic", "radar-2")
        front_end.send(oracle.frame())
    front_end.send(oracle.frame(target=7), first_cell=100, time_ns=5)
    topic, report = next(iter(reader))
    assert (topic, report.seq, report.time_ns, report.targets[0].cell) == ("radar", 1, 5, 107)
    with pytest.raises(TimeoutError):
        reader.receive(0.05)


def test_burst_of_small_frames_waits_for_a_slow_reader(front_end, cleanup):
    reader = cleanup(Inlet(front_end.endpoint, bind=False, queue_messages=2))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    cuts, secondary = oracle.cells(0, 1)
    for cell in range(8192):  # far more than ZeroMQ's default queue and the kernel's hold
        front_end.send(cuts, secondary, first_cell=cell)
    for cell in range(8192):
        assert decode_frame(reader.receive(1000 * PATIENCE_S).parts[1]).first_cell == cell


def test_publisher_refuses_what_the_daemon_would(front_end):
    assert not front_end.wait_for_subscriber(0.01)
    cuts, secondary = oracle.cells(0, 4)
    with pytest.raises(ValueError, match=r"must be \(4, k, 8\)"):
        front_end.send(cuts, secondary.swapaxes(0, 1))
    with pytest.raises(ValueError, match=r"must be \(\[doppler,\] cells, N\)"):
        front_end.send(secondary[None])
    with pytest.raises(ValueError, match="must be complex"):
        front_end.send(cuts.real)
    assert front_end.send(cuts) == 0
