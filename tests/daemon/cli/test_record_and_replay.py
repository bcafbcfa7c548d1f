import json
import resource
import subprocess
import time

import msgspec
import numpy as np
import pytest

from support import oracle, radars
from support.processes import (
    ANY_PORT,
    PATIENCE_S,
    THETAMLE,
    free_endpoint,
    overriding,
    thetamle,
    wait_for,
)
from thetamle.core.messages import Frame
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import InputFileError, read_file
from thetamle.daemon.files.recording import Recorder
from thetamle.daemon.transport.events import Lost, Received
from thetamle.daemon.transport.sockets import Inlet

VERSION_1 = """
74686574616d6c65207265636f7264696e670a0100000000d204000000000000040000004a00000000000000800981b4
6397d16c6d61737486a17601a373657107a56474797065a9636f6d706c65783634a57368617065920102aa6669727374
5f63656c6c00a9736e617073686f7473c4100000803f000000000000000000000040
"""


def write_recording(path, frames, gap_s=0.0):
    with path.open("wb") as file:
        recorder = Recorder(file)
        for number, frame in enumerate(frames):
            recorder.add(Received("a", frame), round(1e9 * gap_s * number))
    return path.read_bytes()


def events_of(path):
    return [entry.event for entry in read_file(path, Config())]


def replay_to(daemon):
    return overriding(f"input.endpoint={daemon.input_endpoint}", "input.bind=true")


def test_version_1_recording_opens(tmp_path):
    (tmp_path / "a").write_bytes(bytes.fromhex(VERSION_1))
    (entry,) = read_file(tmp_path / "a", Config())
    assert (entry.event.topic, entry.event.frame.seq, entry.arrived_ns) == ("mast", 7, 1234)
    assert entry.event.frame.snapshots.tolist() == [[1, 2j]]


def test_every_prefix_of_a_recording_has_all_its_whole_frames(tmp_path):
    whole = write_recording(
        path := tmp_path / "a", [Frame(n, np.ones((1, 2), complex)) for n in range(3)]
    )
    header, record = 24, (len(whole) - 24) // 3
    for size in range(header, len(whole) + 1):
        path.write_bytes(whole[:size])
        count, cut = divmod(size - header, record)
        assert [*map(type, events_of(path))] == [Received] * count + [Lost] * bool(cut)


def test_no_changed_byte_goes_unnoticed(tmp_path):
    whole = write_recording(
        path := tmp_path / "a", [Frame(n, np.ones((1, 2), complex)) for n in range(2)]
    )
    for place in set(range(len(whole))) - {23}:  # that one only decides a warning
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            kinds = [*map(type, events_of(path))]
        except InputFileError:
            continue
        assert kinds in ([Lost, Received], [Received, Lost])


@pytest.mark.parametrize("kind", ["zmq", "gnuradio", "dca1000"])
def test_recording_of_each_input_replays_to_identical_detections(
    tmp_path, start, start_daemon, cleanup, kind
):
    (tmp_path / "a.cfg").write_text(radars.CFG)
    np.save(tmp_path / "a.npy", [radars.as_frame(radars.fmcw(seed)) for seed in range(6)])
    radar = [f"frontend.mmwave_cfg={tmp_path / 'a.cfg'}", *radars.LOOKING, "detector.pfa=1e-2"]
    radar += [f"input.kind={kind}", "input.shape=32,128,8", "detector.threshold=learned"]
    scheme = "udp" if kind == "dca1000" else "tcp"
    link = overriding(*radar, f"input.endpoint={free_endpoint(scheme)}")
    recorder = start("record", tmp_path / "a.rec", "--frames=6", *link)
    recorder.wait_for_log("recording frames")
    thetamle("replay", tmp_path / "a.npy", "--rate=20", *link, check=True)
    assert recorder.wait() == 0

    def detections(output):
        return [json.loads(line)["detections"] for line in output.splitlines()]

    expected, recorded = (
        detections(thetamle("detect", tmp_path / name, "--json", *link, check=True).stdout)
        for name in ("a.npy", "a.rec")
    )
    assert recorded == expected
    assert "holds raw samples" in thetamle("detect", tmp_path / "a.rec").stderr
    daemon = start_daemon(*radar, f"input.endpoint={scheme}://127.0.0.1:0")
    reader = cleanup(Subscriber(daemon.output_endpoint))
    thetamle("replay", tmp_path / "a.rec", *overriding(*radar), *replay_to(daemon), check=True)
    reports = [reader.receive(PATIENCE_S)[1] for _ in expected]
    assert [json.loads(json.dumps(msgspec.to_builtins(r.detections))) for r in reports] == expected
    radars.assert_finds_both(reports[-1].targets, "fmcw")


def test_flat_out_replay_to_a_daemon_that_waits_loses_nothing(
    tmp_path, start, start_daemon, cleanup
):
    write_recording(tmp_path / "a", (Frame(seq, oracle.frame(seq, 4096)) for seq in range(5, 155)))
    daemon = start_daemon("input.overload=wait", "input.queue_bytes=600000")
    reader = cleanup(Subscriber(daemon.output_endpoint))
    replay = start("replay", tmp_path / "a", "--rate=0", *replay_to(daemon))
    assert [reader.receive(PATIENCE_S)[1].seq for _ in range(150)] == list(range(5, 155))
    assert replay.wait() == 0
    assert daemon.metric("frames_dropped_total") == daemon.metric("frames_missing_total") == 0


def test_daemon_that_drops_counts_what_a_flat_out_replay_overran(tmp_path, start_daemon):
    write_recording(tmp_path / "a", (Frame(seq, oracle.frame(0, 16_384)) for seq in range(40)))
    daemon = start_daemon("input.queue_bytes=1")
    thetamle("replay", tmp_path / "a", "--rate=0", *replay_to(daemon), check=True)
    overrun = {"reason": "overload"}
    wait_for(
        lambda: (
            daemon.metric("frames_processed_total")
            + daemon.metric("frames_dropped_total", **overrun)
            == 40
        )
    )
    assert daemon.metric("frames_dropped_total") > 0


def test_replay_keeps_the_pauses_and_a_loop_runs_seq_on(tmp_path, start, cleanup):
    write_recording(tmp_path / "a", [Frame(seq, oracle.frame()) for seq in (3, 5)], gap_s=1.5)
    inlet = cleanup(Inlet(ANY_PORT, bind=True))
    link = overriding(f"input.endpoint={inlet.endpoint}", "input.bind=true")
    started_s, replay = (
        time.monotonic(),
        start("replay", tmp_path / "a", "--loop", "--frames=4", *link),
    )
    seqs = [
        msgspec.msgpack.decode(inlet.receive(1000 * PATIENCE_S).parts[1])["seq"] for _ in range(4)
    ]
    assert (seqs, replay.wait()) == ([3, 5, 6, 8], 0)
    assert time.monotonic() - started_s > 3


def test_killed_recorder_has_kept_what_came_with_its_extra_keys(tmp_path, start, cleanup):
    front_end = cleanup(Publisher(ANY_PORT))
    recorder = start("record", tmp_path / "a", *overriding(f"input.endpoint={front_end.endpoint}"))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    for _ in range(5):
        front_end.send(oracle.frame(ranges=4), extra={"note": "kept"})
    wait_for(
        lambda: (tmp_path / "a").exists() and (tmp_path / "a").read_bytes().count(b"kept") == 5
    )
    recorder.process.kill()
    assert [event.frame.seq for event in events_of(tmp_path / "a")] == list(range(5))


def test_silent_front_end_leaves_an_old_recording_alone(tmp_path):
    old = write_recording(tmp_path / "a", [Frame(0, oracle.frame())])
    link = f"--set=input.endpoint={free_endpoint()}"
    assert thetamle("record", tmp_path / "a", "--force", "--seconds=0.1", link).returncode == 1
    assert (tmp_path / "a").read_bytes() == old


def test_full_disk_costs_one_frame_and_exits_1(tmp_path, cleanup):
    front_end = cleanup(Publisher(ANY_PORT))
    command = [THETAMLE, "record", tmp_path / "a", f"--set=input.endpoint={front_end.endpoint}"]
    recorder = cleanup(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    resource.prlimit(recorder.pid, resource.RLIMIT_FSIZE, (15_000, 15_000))
    for _ in range(9):
        front_end.send(oracle.frame())  # 4,096 bytes of samples
    log = recorder.communicate(timeout=PATIENCE_S)[1]
    assert (recorder.returncode, "Traceback" in log) == (1, False)
    assert "recorded 3 frames" in log
    assert "a: File too large" in log
    assert [*map(type, events_of(tmp_path / "a"))] == [Received] * 3 + [Lost]


def test_replay_that_is_waiting_stops_on_a_signal(tmp_path, start):
    write_recording(tmp_path / "a", [Frame(0, oracle.frame())])
    replay = start("replay", tmp_path / "a", f"--set=input.endpoint={free_endpoint()}")
    replay.wait_for_log("waiting for a daemon")
    replay.process.terminate()
    assert replay.wait() == 0
    assert "sent 0 frames" in replay.log


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("record a.npy", 2, "a.npy exists already; --force replaces it"),
        ("record absent/a", 2, "there is no folder absent"),
        ("record b --seconds 0.2", 1, "no frame came"),
        ("replay absent.npy", 2, "absent.npy: No such file"),
        ("replay a.npy --set input.kind=gnuradio --set input.shape=9,8", 2, "must be input.shape"),
        ("replay a.npy {card}127.0.0.1:{port}", 2, "[32, 128, 8], and this one is [64, 8]"),
        ("replay a.npy {card}radar.invalid:4098", 2, "must be on loopback for replay"),
        ("detect a.bin", 2, "has 0 bytes, and the profile's frames have"),
        ("detect a.npy --reshape 8x64", 2, "--reshape = ['8x64']: must be a list of whole"),
        ("detect a.npy --plot a.doc", 2, "--plot = 'a.doc': must end in .png"),
        ("detect a.npy --csv --json", 2, "--csv: cannot go with --json"),
    ],
)
def test_bad_usage_names_the_cause(tmp_path, arguments, status, message):
    np.save(tmp_path / "a.npy", oracle.frame())
    (tmp_path / "a.cfg").write_text(radars.CFG)
    (tmp_path / "a.bin").touch()
    card = "--set input.kind=dca1000 --set frontend.mmwave_cfg=a.cfg --set input.endpoint=udp://"
    command, *rest = arguments.format(
        card=card, port=free_endpoint("udp").rpartition(":")[2]
    ).split()
    done = thetamle(command, f"--set=input.endpoint={free_endpoint()}", *rest, cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert message in done.stderr


@pytest.mark.slow
def test_replay_names_a_step_of_the_clock_and_does_not_wait_it_out(start_daemon, tmp_path):
    write_recording(tmp_path / "a", [Frame(n, oracle.frame()) for n in range(2)], gap_s=3600)
    daemon = start_daemon()
    done = thetamle("replay", tmp_path / "a", *replay_to(daemon), check=True)
    assert "a gap of 3600 s before seq 1" in done.stderr
    wait_for(lambda: daemon.metric("frames_processed_total") == 2)
