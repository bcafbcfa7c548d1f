"""The tracker's clock, its limits, and what may happen to a stream."""

from dataclasses import replace

import numpy as np
import pytest

from support.movers import Scene, ids_of, path
from thetamle.core.messages import Frame, decode_report, encode_report
from thetamle.core.tracks.clock import FrameClock
from thetamle.daemon.config.loading import config_of
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline

TABLES = {
    "frontend": {"range_step_m": 0.25, "velocity_step_mps": 0.25},
    "detector": {"method": "joint", "pfa": 1e-5, "threads": 1},
    "sector": {"centre_deg": 0, "half_width_deg": 70},
    "tracks": {"enabled": True},
}


def frames_of(scene):
    return [Frame(n, cube, time_ns=n * 10**8) for n, cube in enumerate(scene.frames)]


@pytest.fixture
def frames():
    scene = Scene(40)
    scene.add(path((40, (0, 2)), start=(1, 4)), 20)
    return frames_of(scene)


def pipeline_of(ledger=None, **tables):
    return Pipeline(config_of(TABLES | tables), ledger or Ledger())


def tracks_of(pipeline, frames, **options):
    return [pipeline.process("a", frame, **options).tables[0].tracks for frame in frames]


@pytest.mark.parametrize("step_s", [3600, -3600, 2])
def test_lost_frames_and_a_clock_step_do_no_harm(frames, step_s):
    stepped = [replace(each, time_ns=each.time_ns + step_s * 10**9) for each in frames[30:]]
    tracks = tracks_of(pipeline_of(), frames[:10] + frames[20:30] + stepped)
    assert {tuple(each["id"]) for each in tracks[3:]} == {(1,)}
    assert max(abs(each["range_m"][0] - each["y_m"][0]) for each in tracks[3:]) < 0.3
    assert tracks[-1]["vy_mps"][0] == pytest.approx(2, abs=0.2)
    assert tracks[-1]["age_frames"][0] == 39


def test_the_clock_follows_a_new_frame_rate():
    clock, times_s = FrameClock(), np.cumsum([0.1] * 10 + [1.0] * 10)
    elapsed = [clock.advance(n, round(1e9 * each), None)[1] for n, each in enumerate(times_s)]
    assert elapsed[9] == pytest.approx(0.1)
    assert elapsed[-1] == pytest.approx(1.0)


def test_a_restart_ends_the_tracks_and_never_reuses_a_number(frames):
    pipeline = pipeline_of()
    assert ids_of(tracks_of(pipeline, frames[:10])) == {1}
    assert ids_of(tracks_of(pipeline, frames[:10], epoch=1)) == {2}


def test_a_reload_and_a_dead_channel_keep_the_tracks(frames):
    halves = {"left": -35, "right": 35}
    sectors = {f"sectors.{k}": {"centre_deg": v, "half_width_deg": 35} for k, v in halves.items()}
    tables = {name: table for name, table in TABLES.items() if name != "sector"} | sectors
    pipeline = Pipeline(config_of(tables), Ledger())
    assert tracks_of(pipeline, frames[:10])[-1]["sector"].tolist() == ["right"]
    pipeline.retune(config_of(TABLES))
    for frame in frames[20:]:
        frame.snapshots[..., 3] = 0
    tracks = tracks_of(pipeline, frames[10:])
    assert {(*each["id"], *each["sector"]) for each in tracks} == {(1, "main")}


def test_a_frame_of_nan_is_coasted_through(frames):
    frames[15].snapshots[:] = np.nan
    assert {tuple(each["id"]) for each in tracks_of(pipeline_of(), frames)[3:]} == {(1,)}


def test_frames_without_a_time_name_the_setting(frames):
    with pytest.raises(ValueError, match=r"set frontend\.frame_period_s"):
        pipeline_of().process("a", replace(frames[0], time_ns=None))


def test_blocks_of_range_cells_are_refused_by_name(frames):
    pipeline = pipeline_of()
    pipeline.process("a", frames[0])
    with pytest.raises(ValueError, match=r"tracks\.enabled.*blocks of range cells"):
        pipeline.process("a", replace(frames[1], first_cell=64))


@pytest.mark.parametrize(
    ("key", "value"), [("pfa", 0), ("object_m", -1), ("max_speed_mps", np.inf)]
)
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(ValueError, match=rf"tracks\.{key}"):
        config_of({"tracks": {key: value}})


def test_the_wire_has_tracks_only_if_they_are_on(frames):
    pipeline, plain = pipeline_of(), pipeline_of(tracks={})
    reports = [pipeline.process("a", frame).report for frame in frames[:5]]
    assert b"tracks" in encode_report(reports[0])
    assert b"tracks" not in encode_report(plain.process("a", frames[0]).report)
    assert b"ghost_of" not in encode_report(reports[-1])
    (track,) = decode_report(encode_report(reports[-1])).tracks
    assert (track.id, track.ghost_of, track.z_m) == (1, None, None)
    assert track.range_m == pytest.approx(5.1, abs=0.1)


@pytest.mark.slow
def test_tracks_are_bounded_and_what_is_dropped_is_counted():
    scene, ledger = Scene(5, bins=1, cells=16_000), Ledger()
    scene.frames[:, 0, 10::12] += 30 * np.exp(1j * scene.rng.uniform(-2, 2, (1333, 1)) * range(8))
    tracks = tracks_of(pipeline_of(ledger), frames_of(scene))
    assert len(tracks[-1]) == ledger.metrics.value("tracks", kind="object") == 1024
    assert ledger.metrics.value("tracks_started_total") == 1024
    assert ledger.metrics.value("tracks_dropped_total") >= 1333 - 1024
