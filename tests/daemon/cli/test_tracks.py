"""Tracks in `detect`, `watch`, `check`, the MCAP file and `Subscriber`."""

import csv
import io
import itertools
import json
import os

import numpy as np
import pytest
from rich.console import Console

from support import haunted
from support.clouds import assert_holds_tracks, clouds_in
from support.processes import PATIENCE_S, free_endpoint, overriding, thetamle, wait_for
from support.wire import Peer
from thetamle.daemon.cli.printing import TrackTally
from thetamle.daemon.cli.watch_view import LiveTable
from thetamle.daemon.client import Publisher, Report, Subscriber, Track

pytestmark = pytest.mark.slow

ON, PERIOD = "--set=tracks.enabled=true", "--set=frontend.frame_period_s=0.1"
SUMMARY = "1 track(s) in all, and 1 ghost(s) hidden, which --ghosts shows\n"


@pytest.fixture
def on_the_file(tmp_path):
    np.save(tmp_path / "a.npy", haunted.frames())
    os.utime(tmp_path / "a.npy", ns=(0, 10**18))

    def run(command, *more, settings=haunted.SETTINGS):
        file = tmp_path / "a.npy", "--axes=frame,doppler,range,channel"
        return thetamle(command, *file, *overriding(*settings), *more)

    return run


def table_of(text):
    heading, *lines = map(str.split, text.splitlines())
    return [dict(zip(heading, line, strict=True)) for line in lines]


def test_detect_turns_tracks_on_and_lists_the_walker_alone(on_the_file):
    done = on_the_file("detect", PERIOD, "--tracks")
    rows = table_of(done.stdout)
    assert {row["id"] for row in rows} == {"1"}
    assert "ghost_of" not in rows[-1]
    last = [float(rows[-1][key]) for key in ("x_m", "y_m", "vx_mps", "vy_mps")]
    assert last == pytest.approx([*haunted.WALK[-1, :2], 0.5, 1], abs=0.1)
    assert done.stderr.endswith(SUMMARY)


def test_ghosts_are_listed_and_drawn_on_request(on_the_file, tmp_path):
    done = on_the_file("detect", PERIOD, "--ghosts", "--plot", tmp_path / "a.svg")
    assert {(row["id"], row["ghost_of"]) for row in table_of(done.stdout)} == {
        ("1", "-"),
        ("2", "1"),
    }
    assert done.stderr.endswith("1 track(s) in all, and 1 ghost(s)\n")
    assert "Numbers mark 2 track(s)" in (tmp_path / "a.svg").read_text()


def test_csv_has_every_key_of_the_objects_and_json_keeps_the_ghosts(on_the_file):
    text = on_the_file("detect", PERIOD, "--tracks", "--csv").stdout
    rows = list(csv.DictReader(text.splitlines()))
    assert list(rows[0]) == ["seq", "time_ns", "topic", *Track.__struct_fields__]
    lines = on_the_file("detect", PERIOD, "--tracks", "--json").stdout.splitlines()
    tracks = [each for line in lines for each in json.loads(line)["tracks"]]
    assert {each.get("ghost_of") for each in tracks} == {None, 1}
    objects = [each for each in tracks if "ghost_of" not in each]
    assert [float(row["x_m"]) for row in rows] == [each["x_m"] for each in objects]


def test_without_tracks_nothing_speaks_of_them(on_the_file):
    done = on_the_file("detect", "--json")
    assert '"targets"' in done.stdout
    assert "track" not in done.stdout
    assert "track(s)" not in done.stderr


def test_without_a_range_scale_the_table_gives_the_cell(on_the_file):
    rows = table_of(on_the_file("detect", PERIOD, "--tracks", settings=haunted.UNSCALED).stdout)
    last = next(row for row in reversed(rows) if row["id"] == "1")
    assert list(last)[:3] == ["id", "cell", "angle_deg"]
    assert float(last["cell"]) == pytest.approx(np.linalg.norm(haunted.WALK[-1]) / 0.25, abs=1)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--tracks"], "these have no time_ns: set frontend.frame_period_s"),
        (["--tracks", "--targets"], "--tracks: cannot go with --targets"),
    ],
)
def test_detect_refuses_before_it_prints(on_the_file, options, complaint):
    done = on_the_file("detect", "--csv", *options)
    assert (done.returncode, done.stdout, complaint in done.stderr) == (2, "", True), done.stderr


def test_mcap_has_the_tracks_at_the_set_period(on_the_file, tmp_path):
    period = "--set=frontend.frame_period_s=0.125"
    done = on_the_file("detect", ON, period, "--json", "--mcap", tmp_path / "a.mcap")
    clouds = [each for each in clouds_in(tmp_path / "a.mcap") if each.topic == "/thetamle/tracks"]
    assert [each.stamp_ns - 10**18 for each in clouds] == [125 * 10**6 * n for n in range(30)]
    tracks = json.loads(done.stdout.splitlines()[-1])["tracks"]
    assert len(tracks) > len(clouds[-1].points) > 0
    assert_holds_tracks(clouds[-1], tracks)


def test_check_says_how_a_file_is_timed_or_that_it_cannot_be(on_the_file):
    line = "objects of 1 m, at up to 3 m/s; a frame every 0.1 s, from frontend.frame_period_s"
    assert f"\n  Tracks        {line}\n" in on_the_file("check", ON, PERIOD).stdout
    done = on_the_file("check", ON)
    (problem,) = (line for line in done.stdout.splitlines() if line.startswith("!"))
    assert problem.startswith("! Tracks")
    assert problem.endswith("set frontend.frame_period_s")
    assert (done.returncode, "  Detector  " in done.stdout) == (1, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [([], "off; tracks.enabled"), ([ON], "without that, frontend.frame_period_s must be set")],
)
def test_check_of_the_settings_alone_speaks_of_tracks(options, words):
    assert words in thetamle("check", "--seconds=0", *options, check=True).stdout


@pytest.mark.parametrize(
    ("block_cells", "words"),
    [(0, "a frame every 0.05 s, from the frames' own times"), (64, "needs whole frames")],
)
def test_check_judges_a_live_stream(start, cleanup, block_cells, words):
    front_end = cleanup(Publisher(free_endpoint()))
    link = f"input.endpoint={front_end.endpoint}", "input.bind=false"
    check = start("check", ON, "--seconds=1", *overriding(*link, *haunted.SETTINGS))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    for seq, frame in enumerate(haunted.frames()[:4]):
        front_end.send(frame, time_ns=seq * 5 * 10**7, first_cell=seq % 2 * block_cells)
    check.wait()
    (line,) = (each for each in check.output.splitlines() if each[2:].startswith("Tracks"))
    assert (words in line, line.startswith("!")) == (True, bool(block_cells)), line


def test_subscriber_and_watch_get_a_daemons_tracks(start_daemon, start, cleanup):
    daemon = start_daemon("tracks.enabled=true", *haunted.SETTINGS)
    reader = cleanup(Subscriber(daemon.output_endpoint, "walk"))
    watch = start("watch", f"--set=output.endpoint={daemon.output_endpoint}", "--tracks", "--csv")
    peer, seqs = cleanup(Peer(daemon)), itertools.count()
    silence = np.zeros((64, 8), np.complex64)
    wait_for(lambda: peer.ask(silence, seq=next(seqs), time_ns=1) and watch.output)
    for seq, frame in enumerate(haunted.frames()):
        sent = peer.ask(frame, topic="walk", seq=seq, time_ns=seq * 10**8)
        _, report = reader.receive(PATIENCE_S)
        assert report.tracks == [Track(**each) for each in sent["tracks"]]
    walker, ghost = report.tracks
    assert (walker.ghost_of, ghost.ghost_of) == (None, walker.id)
    assert [walker.x_m, walker.y_m] == pytest.approx(haunted.WALK[-1, :2], abs=0.1)

    wait_for(lambda: f"\n{seq},{seq * 10**8},walk," in watch.output)
    watch.process.terminate()
    assert (watch.wait(), watch.log.endswith(SUMMARY)) == (0, True), watch.log
    assert {row["id"] for row in csv.DictReader(watch.output.splitlines())} == {"1"}


def test_watch_names_the_setting_that_the_daemon_lacks(start_daemon, start, cleanup):
    daemon = start_daemon()
    watch = start("watch", f"--set=output.endpoint={daemon.output_endpoint}", "--tracks")
    peer, seqs, frame = cleanup(Peer(daemon)), itertools.count(), haunted.frames()[0]
    wait_for(lambda: peer.ask(frame, seq=next(seqs)) and watch.process.poll() is not None)
    assert (watch.wait(), "set tracks.enabled = true" in watch.log) == (2, True), watch.log


def report_of(*ghosts_of):
    """Its tracks are numbered from 1."""
    tracks = [Track(n, 1, 0, 5.0, 20, "main", 0, ghost_of=of) for n, of in enumerate(ghosts_of, 1)]
    return Report(seq=0, time_ns=None, tested=1, detections=[], targets=[], tracks=tracks)


def test_live_table_has_one_row_for_each_living_object_of_each_stream():
    tally, screen = TrackTally(), Console(file=io.StringIO(), width=120, height=30)
    reports = [
        ("b", report_of(None, 1, None)),
        ("a", report_of(None)),
        ("b", report_of(None, None, 1, 1)),  # 2 is freed, and 3 was once shown
    ]
    with LiveTable(screen, of_targets=False, tracks=tally) as table:
        for topic, report in reports:
            tally.add(report, topic)
            table.add(report, topic)
    *lines, status = screen.file.getvalue().splitlines()
    rows = table_of("\n".join(lines))
    assert [row["topic"] + row["id"] for row in rows] == ["a1", "b1", "b2"]
    assert status.startswith("3 frames, 4 track(s) in all, and 1 ghost(s) hidden")
