"""`--mcap`, on `detect` and `watch`."""

import itertools
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from mcap.reader import make_reader
from rosbags.highlevel import AnyReaderError

from support import oracle
from support.clouds import (
    assert_holds,
    assert_shows_the_stock_boards_target,
    clouds_in,
    stock_board,
)
from support.processes import (
    THETAMLE,
    Command,
    free_endpoint,
    overriding,
    program,
    thetamle,
    wait_for,
)
from support.wire import Peer

SCALE = "frontend.range_step_m=0.5"
WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(cyclonedds=None, mcap=None)
from thetamle.daemon.cli.entry import main
main()
"""


@pytest.fixture
def bag(tmp_path):
    return tmp_path / "a.mcap"


@pytest.fixture
def frames(tmp_path):
    np.save(tmp_path / "a.npy", [oracle.frame(seed, target=9) for seed in range(3)])
    return tmp_path / "a.npy"


def detecting(frames, bag):
    return "detect", frames, "--axes=frame,sample,channel", f"--set={SCALE}", "--mcap", bag


def summary_of(bag):
    with bag.open("rb") as file:
        return make_reader(file, validate_crcs=True).get_summary()


def saved(bag):
    try:
        return clouds_in(bag)
    except (AnyReaderError, FileNotFoundError):  # it is being written
        return []


@pytest.fixture
def watching(start_daemon, cleanup, bag):
    """Gives a `watch` that has had a report, and what sends it another."""

    def begin(*settings, **options):
        daemon, seqs = start_daemon(*settings), itertools.count()
        peer, endpoint = cleanup(Peer(daemon)), f"--set=output.endpoint={daemon.output_endpoint}"
        watch = cleanup(Command("watch", endpoint, "--json", "--mcap", bag, **options))

        def show(**keys):
            seq = next(seqs)
            return peer.ask(oracle.frame(seq, target=9), seq=seq, **keys)

        wait_for(lambda: show() and watch.output)
        return watch, show

    return begin


def test_detect_writes_each_frames_targets_over_an_old_file(frames, bag):
    bag.write_bytes(bytes(100_000))
    os.utime(frames, ns=(0, 10**18))
    done = thetamle(*detecting(frames, bag), "--json", check=True)
    assert f"{bag}: 3 point cloud(s)\n" in done.stderr
    clouds = clouds_in(bag)
    assert [each.stamp_ns - 10**18 for each in clouds] == [0, 10**8, 2 * 10**8]
    for cloud, report in zip(clouds, map(json.loads, done.stdout.splitlines()), strict=True):
        assert report["targets"]
        assert_holds(cloud, report["targets"])
    (channel,) = summary_of(bag).channels.values()
    assert (channel.topic, channel.message_encoding) == ("/thetamle/points", "cdr")
    assert "offered_qos_profiles" in channel.metadata


def test_detect_spares_the_old_file_if_the_input_is_bad(frames, bag):
    bag.write_text("old")
    frames.write_text("not an array")
    assert thetamle(*detecting(frames, bag)).returncode == 2
    assert bag.read_text() == "old"


def test_detect_never_overwrites_its_input(frames, bag):
    before = frames.read_bytes()
    bag.hardlink_to(frames)
    for path, complaint in (frames, "must end in .mcap"), (bag, "is the file that is being read"):
        done = thetamle(*detecting(frames, path))
        assert (done.returncode, complaint in done.stderr) == (2, True), done.stderr
    assert frames.read_bytes() == before


def test_clouds_without_a_range_scale_are_refused_at_the_start(frames, bag):
    for arguments in ("detect", frames, "--mcap", bag), ("run", "--set=ros.enabled=true"):
        done = thetamle(*arguments)
        assert done.returncode == 2
        assert "needs a range scale: give frontend.range_step_m" in done.stderr
    assert not bag.exists()


@pytest.mark.long
def test_missing_extra_is_named(frames, bag):
    for arguments in detecting(frames, bag), ("run", "--set=ros.enabled=true", f"--set={SCALE}"):
        with Command(*arguments, program=[sys.executable, "-c", WITHOUT_THE_EXTRA]) as command:
            assert (command.wait(), "pip install '.[ros]'" in command.log) == (2, True), command.log


def test_watch_replaces_a_file_only_by_force_and_an_empty_one_is_readable(start, bag):
    bag.write_text("old")
    arguments = "watch", f"--set=output.endpoint={free_endpoint()}", "--mcap", bag
    assert "exists already; --force replaces it" in thetamle(*arguments).stderr
    assert bag.read_text() == "old"
    watch = start(*arguments, "--force")
    watch.wait_for_log("watching")
    watch.process.terminate()
    assert watch.wait() == 0
    assert summary_of(bag).statistics.message_count == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_signal_leaves_every_cloud_and_an_index(watching, bag, number):
    watch, show = watching(SCALE)
    report = show(time_ns=7)
    wait_for(lambda: '"time_ns":7' in watch.output.replace(" ", ""))
    watch.process.send_signal(number)
    watch.wait()
    assert summary_of(bag).statistics.message_count == len(watch.output.splitlines())
    assert_holds(clouds_in(bag)[-1], report["targets"])


def test_killed_watch_leaves_a_readable_file(watching, bag):
    watch, show = watching(SCALE)
    for time_ns in 8, 7:  # each is saved, although it is out of order and no report follows it
        show(time_ns=time_ns)
        wait_for(lambda wanted=time_ns: wanted in [each.stamp_ns for each in saved(bag)])
    watch.process.kill()
    watch.wait()
    assert len(clouds_in(bag)) == len(watch.output.splitlines())


def test_watch_counts_the_clouds_of_a_daemon_without_a_range_scale(watching):
    watch, _ = watching()
    watch.process.terminate()
    assert watch.wait() == 1
    assert "lost a point cloud: the daemon has no range scale" in watch.log
    assert f"0 point cloud(s); {len(watch.output.splitlines())} lost" in watch.log


def test_full_disk_is_named(frames, bag):
    bag.symlink_to("/dev/full")
    done = thetamle(*detecting(frames, bag))
    assert (done.returncode, f"{bag}: No space left on device" in done.stderr) == (1, True)


@pytest.mark.long
def test_file_that_cannot_grow_keeps_its_last_save(tmp_path, bag):
    np.save(tmp_path / "a.npy", [oracle.frame(seed, ranges=512) for seed in range(20)])
    limited = [program("prlimit", "util-linux"), "--fsize=4000", THETAMLE]
    arguments = *detecting(tmp_path / "a.npy", bag), "--set=detector.pfa=0.1"
    done = subprocess.run([*limited, *map(str, arguments)], capture_output=True, text=True)
    assert (done.returncode, f"{bag}: File too large" in done.stderr) == (1, True), done.stderr
    assert 0 < len(clouds_in(bag)) < 20


@pytest.mark.long
def test_stock_profile_through_the_mock_board_and_watch(recordings, start_daemon, cleanup, bag):
    daemon = start_daemon(*cleanup(stock_board(recordings)))
    endpoint = f"--set=output.endpoint={daemon.output_endpoint}"
    thetamle("watch", endpoint, "--frames=3", "--mcap", bag, check=True)
    assert_shows_the_stock_boards_target(clouds_in(bag)[2])


@pytest.mark.long
def test_stock_profile_through_the_mock_board_record_and_detect(recordings, tmp_path, bag):
    with stock_board(recordings) as settings:
        thetamle("record", tmp_path / "a.rec", "--frames=3", *overriding(*settings), check=True)
    thetamle("detect", tmp_path / "a.rec", "--mcap", bag, *overriding(*settings), check=True)
    assert_shows_the_stock_boards_target(clouds_in(bag)[2])
