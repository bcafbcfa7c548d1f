"""The joint method's targets over whole streams: what CFAR sees is there, and clutter is quiet."""

import numpy as np
import pytest

from support import oracle, scenes, streams
from support.processes import overriding, thetamle, wait_for
from support.wire import Peer
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline

JOINT = (
    *("detector.method=joint", "detector.pfa=1e-5", "detector.threads=1"),
    *("sector.centre_deg=0", "sector.half_width_deg=90"),
)
FMCW = "frontend.kind=fmcw", "frontend.tx_slots=2"


def reports_of(frames, *settings):
    ledger = Ledger()
    pipeline = Pipeline(load_config(None, [*JOINT, *settings]), ledger)
    frames = (Frame(seq, each.astype(np.complex64)) for seq, each in enumerate(frames))
    return [pipeline.process("a", each).report for each in frames], ledger


def share_with_a_target(reports, cells):
    """From the fourth frame on."""
    found = [[each.fine_cell for each in report.targets] for report in reports[3:]]
    return np.mean([[(np.abs(np.subtract(f, c)) < 1.5).any() for c in cells] for f in found])


@pytest.mark.long
def test_what_cfar_sees_in_200_random_streams_is_a_target():
    scores, are_warned = [], []
    for stream in map(streams.draw, range(200)):
        reports, ledger = reports_of(stream.frames)
        scores.append(streams.score(stream, reports))
        are_warned.append("echoes_missed" in ledger.latest_incidents)
    seen, found = np.transpose(scores)
    assert found.sum() >= 0.98 * seen.sum() > 20_000
    # The misses of these few are echoes that cross or hide each other, and so do not last.
    assert np.count_nonzero((found < 0.9 * seen) & ~np.array(are_warned)) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("channels", [3, 8, 16])
@pytest.mark.parametrize("name", ["noise", "compound", "spiky"])
def test_a_crowd_on_unmatched_channels_is_found_all_along(name, channels):
    rng, cells = np.random.default_rng(0), np.arange(10, 500, 20)
    frames = np.array([scenes.background(name, rng, (512, channels)) for _ in range(20)])
    amplitudes = 30 * np.exp(2j * np.pi * rng.random((20, len(cells), 1)))
    frames[:, cells] = (
        amplitudes * oracle.steer(rng.uniform(-3, 3, len(cells)), channels) + frames[:, cells]
    )
    reports, ledger = reports_of(frames * np.exp(2j * np.pi * rng.random(channels)))
    assert share_with_a_target(reports, cells) > 0.98
    assert ledger.metrics.total("lasting_echoes") > 100
    assert "echoes_missed" not in ledger.latest_incidents


def test_two_reflectors_in_a_cell_of_spiky_clutter_are_found_in_one_frame():
    frame = scenes.background("heavy tail", np.random.default_rng(0), (512, 12))
    frame[100] = 12 * oracle.steer(np.array([-1.5, 1.5]), 12).sum(axis=0) + frame[100] / 3
    ((report,), _) = reports_of([frame])
    phases = sorted(each.phase_rad for each in report.targets if each.cell == 100)
    assert phases == pytest.approx([-1.5, 1.5], abs=0.1)


def test_adjacent_echoes_from_two_directions_stay_two_without_a_doppler_axis():
    frame = scenes.background("noise", np.random.default_rng(0), (256, 8))
    frame[[100, 101]] += 20 * oracle.steer(np.array([-1.5, 1.0]), 8)
    ((report,), _) = reports_of([frame])
    assert [each.cell for each in report.targets] == [100, 101]


def raw_frames(doppler, cell, amplitude, count=10):
    """(frames, loops, samples, channels), from two transmitters that take turns."""
    rng = np.random.default_rng(0)
    loops = np.arange(32)[:, None, None] + np.repeat([0, 0.5], 4)
    turns = doppler * loops / 32 + cell * np.arange(128)[:, None] / 128
    echo = amplitude * np.exp(2j * np.pi * turns) * oracle.steer(0.8, 8)
    return oracle.gaussian(rng, (count, *echo.shape)) + echo


@pytest.mark.parametrize(
    ("doppler", "cell", "amplitude"),
    [(0.9, 50, 3), (3, 3.1, 100), (2, 70, 0.09), (22, 70, 1)],
    ids=["slow, with no twin", "near, with no ghost", "weak and slow", "truly fast"],
)
def test_one_mover_is_one_target_at_its_own_speed(doppler, cell, amplitude):
    frames = raw_frames(doppler, cell, amplitude)
    reports, _ = reports_of(frames, *FMCW, "frontend.remove_static=true", "detector.pfa=1e-7")
    found = [(each.signed_doppler, each.fine_cell) for r in reports for each in r.targets]
    assert 8 <= len(found) <= 10
    assert np.abs(np.subtract(found, (doppler, cell))).max() < 1


def clutter_frames(name, count):
    rng, shape = np.random.default_rng(0), (32, 256, 8)
    land = rng.gamma(0.5, 2, shape[:-1])
    ridge = oracle.steer(np.linspace(-2, 2, 256), 8)
    for _ in range(count):
        if name == "land":
            yield scenes.textured(rng, shape, 0.9, land)
        else:
            yield 30 * oracle.gaussian(rng, (32, 256, 1)) * ridge + oracle.gaussian(rng, shape)


@pytest.mark.long
@pytest.mark.parametrize("name", ["land", "ridge"])
def test_rate_holds_at_1e_5_to_the_ends_of_the_range_axis(name):
    reports, ledger = reports_of(clutter_frames(name, 500))
    cells = np.array([each.cell for report in reports for each in report.detections])
    expected = 1e-5 * sum(report.tested for report in reports)
    assert 0.3 < len(cells) / expected < 2.5
    assert np.count_nonzero((cells < 16) | (cells >= 240)) < 3 * expected / 8
    assert "echoes_missed" not in ledger.latest_incidents


def test_the_model_follows_a_change_of_clutter_either_way():
    rng, names = np.random.default_rng(0), ["noise"] * 8 + ["spiky"] * 8 + ["noise"] * 8
    frames = np.array([scenes.background(name, rng) for name in names])
    cells = 20 + 13 * np.arange(16)
    frames[-6:, 2 * np.arange(16), cells] += 2.2 * oracle.steer(1.0, 8)
    reports, _ = reports_of(frames, "detector.pfa=1e-4")
    assert sum(len(each.detections) for each in reports[8:16]) < 3 * 8 * 8192e-4
    assert share_with_a_target(reports[-9:], cells) > 0.9


def hidden_echo(count=12):
    """Spiky clutter, and an echo that a `pfa` of 1e-12 does not let two channels find."""
    rng = np.random.default_rng(0)
    frames = scenes.textured(rng, (count, 256, 2), 0, 1 / rng.gamma(1.5, 1, (count, 256)))
    frames[:, 100] = 20 * oracle.steer(2.5, 2) + oracle.gaussian(rng, (count, 2))
    return frames


def test_the_watch_tells_of_missed_echoes_and_of_their_return(start_daemon, cleanup):
    daemon = start_daemon(*JOINT, "detector.pfa=1e-12")
    peer, frames = cleanup(Peer(daemon)), hidden_echo()
    for seq, frame in enumerate(frames):
        peer.ask(frame, seq=seq)
    daemon.wait_for_log("plain echoes are being missed")
    wait_for(lambda: daemon.metric("lasting_echoes_missed_total") >= 3)
    assert (
        daemon.metric("lasting_echoes_missed_total") <= daemon.metric("lasting_echoes_total") <= 9
    )
    assert daemon.metric("incidents_total", reason="echoes_missed") == 1
    for seq in range(12, 14 * 64):
        peer.ask(oracle.gaussian(np.random.default_rng(seq), (256, 2)), seq=seq)
    daemon.wait_for_log("plain echoes are no longer missed")


def test_check_tells_of_missed_echoes_and_promises_no_tolerance(tmp_path):
    np.save(path := tmp_path / "a.npy", hidden_echo())
    settings = *JOINT, "detector.pfa=1e-12", "file.axes=frame,range,channel"
    done = thetamle("check", path, *overriding(*settings))
    assert done.returncode == 1
    assert "! Echoes        plain echoes are being missed" in done.stdout
    assert "at any error" not in done.stdout


@pytest.mark.long
def test_a_real_reflector_is_a_target_all_along(recordings):
    frames = np.load(recordings / "reflector-stream.npy")
    reports, ledger = reports_of(frames)
    strongest = 4 + np.vecdot(frames, frames).real[:, 4:].argmax(axis=1)
    found = [
        any(abs(each.fine_cell - cell) < 1.5 for each in report.targets)
        for report, cell in zip(reports, strongest, strict=True)
    ]
    assert np.mean(found[3:]) > 0.98
    assert "echoes_missed" not in ledger.latest_incidents
