"""The example programs, against a real daemon."""

import math
import re
import subprocess
import sys
from collections import defaultdict
from datetime import datetime

import pytest

from support import EXAMPLES, oracle
from support.processes import PATIENCE_S, Command, free_endpoint, lacking, program, wait_for
from support.wire import Peer
from thetamle.core import Sector
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.stonesoup import TargetReader
from thetamle.sim_source.scene import Scene, default_targets
from thetamle.sim_source.simulator import simulate


def test_c_front_end_compiles_and_its_target_is_found(start_daemon, cleanup, tmp_path):
    compiler, binary = program("cc", "gcc"), tmp_path / "front_end"
    headers = "#include <zmq.h>\n#include <msgpack.h>\n"
    if subprocess.run([compiler, "-E", "-"], input=headers, text=True, capture_output=True).stderr:
        lacking("the packages libzmq3-dev and libmsgpack-dev")
    flags = "-Wall", "-Wextra", "-Werror", "-o", binary, "-lzmq", "-lm"
    subprocess.run([compiler, EXAMPLES / "front_end.c", *flags], check=True)
    endpoint = free_endpoint()
    daemon = start_daemon(f"input.endpoint={endpoint}", "input.bind=false", "detector.pfa=1e-7")
    reader = cleanup(Subscriber(daemon.output_endpoint))
    assert cleanup(Command(endpoint, 10, program=[binary])).wait() == 0
    wait_for(lambda: daemon.metric("frames_processed_total") == 10)
    topic, report = reader.receive(PATIENCE_S)
    assert (topic, report.tested, [each.cell for each in report.targets]) == (
        "c-example",
        256,
        [100],
    )
    assert report.targets[0].angle_deg == pytest.approx(20, abs=1)
    assert report.time_ns / 1e9 == pytest.approx(datetime.now().timestamp(), abs=10 * PATIENCE_S)


@pytest.mark.long
def test_stone_soup_example_holds_one_track_on_each_moving_target(start_daemon, cleanup):
    daemon, sector = start_daemon(), Sector(math.pi / 3, math.pi / 6)
    arguments = EXAMPLES / "track.py", "--endpoint", daemon.output_endpoint
    tracker = cleanup(Command(*arguments, program=[sys.executable]))
    front_end = cleanup(Publisher(daemon.input_endpoint, bind=False))
    wait_for(lambda: "waiting" in tracker.output and front_end.wait_for_subscriber(0))
    cleanup(Peer(daemon))  # by the time it has connected, so has the tracker
    scene = Scene(sector, targets=default_targets(sector, Scene.cells))
    for seq in range(100):
        frame, truths = simulate(scene, 0, seq)
        front_end.send(frame.snapshots, time_ns=seq * 10**8)
    assert tracker.wait() == 0, tracker.log

    tracks = defaultdict(list)
    for number, *figures in re.findall(
        r"track (\d+): range (\S+), .* by (\S+) .* (\S+) deg", tracker.output
    ):
        tracks[number].append([float(each) for each in figures])
    assert [len(each) for each in tracks.values()] == [10] * 4, "none is lost, and none is false"
    for truth, last in zip(truths, sorted(each[-1] for each in tracks.values()), strict=True):
        assert last == pytest.approx([truth.cell, 5, truth.angle_deg], abs=1)


def test_reader_gives_bearing_and_metres_at_the_frames_time(start_daemon, cleanup):
    daemon = start_daemon("frontend.range_step_m=15", "frontend.range_start_m=1000")
    reader = TargetReader(cleanup(Subscriber(daemon.output_endpoint)), timeout_s=1)
    report = cleanup(Peer(daemon)).ask(oracle.frame(target=9), time_ns=86_400 * 10**9 + 5000)
    ((when, (detection,)),) = reader
    assert when == detection.timestamp == datetime(1970, 1, 2, microsecond=5)
    x, _, y, _ = detection.measurement_model.inverse_function(detection).ravel()
    assert math.hypot(x, y) == pytest.approx(1135, abs=3)
    assert math.degrees(math.atan2(y, x)) == pytest.approx(report["targets"][0]["angle_deg"])
    assert detection.metadata["p_value"] == report["targets"][0]["p_value"]
