"""Adapting over Doppler taps, judged by the targets that a user reads."""

import numpy as np
import pytest
import scipy.io

from support import oracle, radars
from support.processes import overriding, thetamle
from support.pulse_scenes import (
    add,
    alarm_ratio,
    ground,
    noise,
    radar,
    ridge_bins,
    row,
    sea,
    tone,
    wave,
)
from thetamle import Radar
from thetamle.core import Sector
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.geometry.taps import Taps

pytestmark = pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")

METHODS = "joint", "theta-mle"


def beside_the_ridge(seed, snr_db, offset_bins=3):
    """A frame with targets at 10° in cell 60 and at −25° in cell 170, and their Dopplers."""
    frame, bins = ground(np.random.default_rng(seed)), ridge_bins(np.array([10, -25]))
    bins += [offset_bins, -offset_bins]
    add(frame, 60, bins[0], snr_db, wave(row(8), 10))
    return add(frame, 170, bins[1], snr_db, wave(row(8), -25)), bins


def in_cell(table, cell):
    return table[table["cell"] == cell]


@pytest.mark.parametrize("taps", [2, 3, 8])
def test_taps_are_orthonormal_and_give_the_response_that_the_search_assumes(taps):
    filters, offset = Taps(taps, 32), 0.013
    assert filters.windows.T @ filters.windows == pytest.approx(np.eye(taps))
    outputs, assumed = tone(32 * offset, 32) @ filters.windows, filters.response(np.array(offset))
    assert abs(np.vdot(outputs, assumed)) == pytest.approx(
        np.linalg.norm(outputs) * np.linalg.norm(assumed)
    )


@pytest.mark.parametrize("engine", ["direct", "sdp"])
def test_search_finds_the_largest_statistic_over_angle_and_doppler(engine):
    rng, taps = np.random.default_rng(0), Taps(3, 32)
    manifold = ProjectedManifold.of(manifold_of(Sector(0.3, 1.0), Aperture(4)), None, taps)
    phases, offsets = np.linspace(-0.7, 1.3, 201), np.linspace(-0.5, 0.5, 101) / 32
    spatial = np.exp(1j * np.outer(phases, range(4)))
    waves = np.einsum(
        "ds,an->dasn", np.exp(2j * np.pi * np.outer(offsets, range(32))) @ taps.windows, spatial
    )
    waves = waves.reshape(-1, 12)
    whiteners = np.eye(12) + 0.2 * np.tril(oracle.gaussian(rng, (10, 12, 12)), -1)
    cuts = oracle.gaussian(rng, (10, 12)) + rng.choice(waves, 10)
    units, filters = np.einsum("cij,cj->ci", whiteners, cuts), waves @ whiteners.mT
    fits = abs(np.vecdot(filters, units[:, None])) ** 2 / np.vecdot(filters, filters).real
    statistics, _ = searcher_of(manifold).maximise(whiteners, cuts, engine=engine)
    assert statistics == pytest.approx(fits.max(axis=1) / np.vecdot(units, units).real, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_slow_targets_beside_the_ridge_are_found_only_with_taps(method):
    streams, found = (
        {each: radar(method, 1e-5, each) for each in (True, False)},
        {True: 0, False: 0},
    )
    for seed in range(5):
        frame, bins = beside_the_ridge(seed, 27)
        for space_time, stream in streams.items():
            targets = stream.process(frame).targets
            for cell, angle_deg, doppler in zip((60, 170), (10, -25), bins, strict=True):
                near = in_cell(targets, cell)
                near = near[abs(near["signed_doppler"] - doppler) < 0.5]
                found[space_time] += (abs(near["angle_deg"] - angle_deg) < 4).any()
    assert found[True] >= 9
    assert found[False] <= 4


@pytest.mark.parametrize("channels", [1, 2, 8, 16, 24])
def test_each_echo_is_one_target_at_its_own_power_however_strong(channels):
    frame, snrs_db = noise(np.random.default_rng(channels), channels), np.array([26, 40, 60, 80])
    cells, bins = [30, 90, 150, 210], [4.3, -9.5, 0.2, 14.8]
    for cell, doppler, snr_db in zip(cells, bins, snrs_db, strict=True):
        add(frame, cell, doppler, snr_db, wave(row(channels), 20))
    targets = np.sort(radar(pfa=1e-8).process(frame).targets, order="cell")
    assert targets["cell"].tolist() == cells
    assert targets["signed_doppler"] == pytest.approx(bins, abs=0.15)
    assert np.diff(targets["power_db"]) == pytest.approx(np.diff(snrs_db), abs=4)
    assert targets["angle_deg"] == pytest.approx(
        [20 if channels > 1 else np.nan] * 4, abs=3, nan_ok=True
    )


@pytest.mark.parametrize("method", METHODS)
def test_one_channel_sees_past_still_clutter_and_ignores_the_sectors_angles(method):
    rng = np.random.default_rng(0)
    frame = add(noise(rng, 1) + 30 * noise(rng, 1, pulses=1), 100, -10, 26, [1])
    stream = radar(method, space_time=False, sector={"centre_deg": 50, "half_width_deg": 5})
    assert stream.process(frame).targets[["cell", "doppler"]].tolist() == [(100, 22)]


def test_strong_echo_at_the_clutters_own_speed_is_not_taken_for_a_spike():
    frame, cells = sea(np.random.default_rng(0), 4), range(20, 256, 30)
    for cell in cells:
        add(frame, cell, 2.5, 65, wave(row(4), 10))
    assert set(cells) <= set(radar(pfa=1e-4).process(frame).targets["cell"].tolist())


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "scene", "channels"),
    [(method, *each) for method in METHODS for each in ((noise, 1), (noise, 4), (sea, 1), (sea, 3))]
    + [("joint", ground, 8), ("theta-mle", ground, 4), ("joint", ground, 20)],
)
def test_alarms_come_at_the_set_rate(method, scene, channels):
    rng = np.random.default_rng(0)
    frames = (scene(rng, channels) for _ in range(20))
    assert 0.3 < alarm_ratio(radar(method, 1e-3), frames, 1e-3) < 2


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_sdp_engine_gives_the_same_targets(method):
    frame = add(noise(np.random.default_rng(0), 4, 16, 128), 50, 3.2, 25, wave(row(4), -15))
    direct, solved = (
        radar(method, detector={"engine": engine}).process(frame).targets
        for engine in ("direct", "screened-sdp")
    )
    assert direct["cell"].tolist() == solved["cell"].tolist() == [50]
    for key in "statistic", "angle_deg", "fine_doppler":
        assert solved[key] == pytest.approx(direct[key], abs=2e-3)


def test_sector_keeps_out_a_strong_echo_and_not_a_weak_one_in_its_cell():
    frame = add(noise(np.random.default_rng(0), 8), 40, 5, 50, wave(row(8), -40))
    add(add(frame, 90, 5, 50, wave(row(8), -40)), 90, 5, 35, wave(row(8), 25))
    targets = radar(sector={"centre_deg": 25, "half_width_deg": 15}).process(frame).targets
    assert targets["cell"].tolist() == [90]
    assert targets["angle_deg"] == pytest.approx([25], abs=2)


@pytest.mark.parametrize("method", METHODS)
def test_dead_channel_and_bad_sample_cost_only_themselves(method):
    frame, _ = beside_the_ridge(0, 35, offset_bins=6)
    frame[..., 2], frame[5, 200, 4] = 0, np.nan
    scan = radar(method).process(frame)
    assert scan.tested == 32 * 255
    assert np.sort(scan.targets, order="cell")["angle_deg"] == pytest.approx([10, -25], abs=2)


@pytest.mark.parametrize("remove_static", [False, True])
@pytest.mark.parametrize(("board", "transmitters"), [(None, (1, 3)), ("xwr1843", (1, 3))])
def test_speeds_are_unfolded_behind_a_ti_profile(tmp_path, board, transmitters, remove_static):
    (tmp_path / "a.cfg").write_text(radars.CFG)
    settings = {
        "detector": {"space_time": True, "pfa": 1e-8},
        "frontend": {"remove_static": remove_static},
    }
    stream, velocities = Radar.from_profile(tmp_path / "a.cfg", board, settings), (7.5, -1.3)
    frame = radars.as_frame(radars.fmcw(0, transmitters, velocities=velocities))
    targets = np.sort(stream.process(frame).targets, order="range_m")
    assert targets["velocity_mps"] == pytest.approx(velocities, abs=0.05)
    assert targets["angle_deg"] == pytest.approx(radars.ANGLES_DEG, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 8])
def test_track_holds_a_mover_in_clutter(channels):
    scales = {"range_step_m": 1.0, "velocity_step_mps": 1.0, "frame_period_s": 0.1}
    tracks = {"enabled": True, "object_m": 2.0, "max_speed_mps": 16.0}
    stream, rng = radar(frontend=scales, tracks=tracks), np.random.default_rng(0)
    for seq in range(15):
        clutter = sea(rng) if channels == 1 else ground(rng)
        scan = stream.process(add(clutter, 100 + seq, 10, 24, wave(row(channels), 10)))
    (track,) = scan.tracks
    assert track["age_frames"] >= 12
    assert (track["range_m"], track["velocity_mps"]) == pytest.approx((114, 10), abs=0.5)


@pytest.mark.slow
def test_what_taps_let_into_the_bins_beside_an_echo_feeds_no_second_track():
    scales = {"range_step_m": 15.0, "velocity_step_mps": 3.75, "frame_period_s": 0.1}
    tracks = {"enabled": True, "object_m": 15.0, "max_speed_mps": 80.0}
    stream, rng = radar(pfa=1e-6, frontend=scales, tracks=tracks), np.random.default_rng(0)
    movers = (0, 3.5, 30), (-20, 2, 34), (15, -2.5, 28), (30, 3, 40), (-10, -3.4, 24)
    for seq in range(50):
        frame = ground(rng)
        for n, (angle_deg, offset_bins, snr_db) in enumerate(movers):
            bins = ridge_bins(angle_deg) + offset_bins
            add(frame, round(30 + 45 * n + seq * bins / 40), bins, snr_db, wave(row(8), angle_deg))
        scan = stream.process(frame)
    assert sorted(scan.tracks["id"]) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("shape", "tables", "message"),
    [
        ((32, 20, 8), {}, "too short to train on: 2 Doppler taps of 8 channel.* need 32"),
        ((32, 256, 8), {"frontend": {"kind": "none"}}, "detector.space_time.*pulses"),
        ((1, 256, 8), {}, "needs frames of several pulses"),
        ((32, 256, 1), {"detector": {"engine": "sdp"}}, "engine.*a row of two or more"),
    ],
)
def test_what_cannot_work_is_refused_by_name(shape, tables, message):
    with pytest.raises(ValueError, match=message):
        radar(**tables).process(oracle.gaussian(np.random.default_rng(0), shape))


@pytest.mark.slow
def test_check_says_which_taps_it_chose(tmp_path):
    np.save(tmp_path / "a.npy", ground(np.random.default_rng(0)))
    settings = overriding("frontend.kind=doppler", "detector.space_time=true")
    done = thetamle("check", "a.npy", "--axes=chirp,sample,channel", *settings, cwd=tmp_path)
    assert "3 Doppler taps" in done.stdout


@pytest.mark.parametrize("method", METHODS)
def test_mountaintops_known_target_is_found(recordings, method):
    pulses = scipy.io.loadmat(recordings / "t38pre01v1_cpi_6.mat")["cpi1"].reshape(16, 403, 14)
    pulse = {"kind": "pulsed", "bandwidth_hz": 0.5e6, "pulse_s": 1e-4, "sample_rate_hz": 1e6}
    stream = radar(method, 1e-4, frontend=pulse, array={"spacing_wavelengths": 0.483})
    targets = stream.process(pulses).targets
    (target,) = targets[(abs(targets["cell"] - 146) <= 1) & (targets["doppler"] == 4)]
    assert target["angle_deg"] == pytest.approx(13.2, abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("pulses", "cells"), [(8, 500), (32, 375)])
def test_real_lake_clutter_gives_the_set_rate(recordings, method, pulses, cells):
    frames = np.load(recordings / "lake-pulses.npy")[:, 0].reshape(-1, cells, pulses, 1)
    assert 0.3 < alarm_ratio(radar(method, 1e-2), frames.swapaxes(1, 2), 1e-2) < 2
