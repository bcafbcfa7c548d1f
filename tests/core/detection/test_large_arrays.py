"""Arrays of 33 to 256 channels, which the method sees through beams."""

import numpy as np
import pytest

from support import oracle
from support.pulse_scenes import (
    add,
    alarm_ratio,
    ground,
    jammed,
    noise,
    radar,
    ridge_bins,
    row,
    wave,
)
from thetamle.core import Detector, Sector, Window
from thetamle.core.detection.passes import Passes
from thetamle.core.frontend import FrontEnd
from thetamle.core.messages import Frame
from thetamle.core.processor import ChainSettings, Processor
from thetamle.core.windows.history import MemoryBudget

pytestmark = pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")

METHODS = "joint", "theta-mle"
_TURNS = np.exp(2j * np.pi * np.arange(48) / 48)
ARRAYS = {
    "row of 33": row(33),
    "row of 256": row(256),
    "sparse row": row(120)[np.sort(np.random.default_rng(0).choice(120, 50, replace=False))],
    "plane": np.array([[x, 0, z] for x in range(12) for z in range(6)]) / 2,
    "ring": 3 * np.column_stack([_TURNS.real, _TURNS.imag, np.zeros(48)]),
}


def radar_on(name, method, pfa=1e-8):
    if name.startswith("row"):
        return radar(method, pfa, False)
    sector = {"elevation_deg": [-20, 20]} if name == "plane" else {}
    array = {"positions_wavelengths": (-ARRAYS[name]).tolist()}  # FMCW has the opposite sign
    return radar(method, pfa, False, array=array, sector=sector)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ARRAYS)
def test_targets_among_jammers_have_the_whole_apertures_accuracy(name, method):
    positions, elevation_deg = ARRAYS[name], 9 if name == "plane" else 0
    frame = jammed(np.random.default_rng(0), positions)
    cells, angles_deg = [40, 110, 180, 230], [-55.3, -8.1, 30.7, 47.2]
    for cell, angle_deg, snr_db in zip(cells, angles_deg, (32, 32, 32, 60), strict=True):
        add(frame, cell, 2, snr_db, wave(positions, angle_deg, elevation_deg))
    targets = np.sort(radar_on(name, method).process(frame).targets, order="cell")
    assert targets["cell"].tolist() == cells
    beam_deg = np.degrees(1 / np.ptp(positions[:, 0]))
    assert targets["azimuth_deg"] == pytest.approx(angles_deg, abs=beam_deg / 10)
    if elevation_deg:
        assert targets["elevation_deg"] == pytest.approx([elevation_deg] * 4, abs=1.5)


@pytest.mark.slow
def test_each_angle_gives_one_target_though_it_lies_where_two_views_meet():
    stream, rng = radar(space_time=False, pfa=1e-9), np.random.default_rng(0)
    for angles_deg in np.linspace(-59, 59, 120).reshape(15, 8).T:
        frame, cells = noise(rng, 64, 8), 10 + 16 * np.arange(15)
        for cell, angle_deg in zip(cells, angles_deg, strict=True):
            add(frame, cell, 1.4, rng.uniform(22, 70), wave(row(64), angle_deg))
        targets = np.sort(stream.process(frame).targets, order="cell")
        assert targets["angle_deg"] == pytest.approx(angles_deg, abs=0.5)


def test_two_echoes_in_one_cell_and_one_outside_the_sector():
    frame = noise(np.random.default_rng(0), 96, 8)
    for cell, angle_deg, snr_db in (50, -30, 45), (50, 20, 25), (120, 70, 60):
        add(frame, cell, 2, snr_db, wave(row(96), angle_deg))
    targets = radar(space_time=False).process(frame).targets
    assert np.sort(targets["angle_deg"]) == pytest.approx([-30, 20], abs=0.2)


def test_channel_of_nan_adds_no_target_where_echoes_share_a_cell():
    frame = noise(np.random.default_rng(0), 96, 8)
    for angle_deg in -30, 20:
        add(frame, 50, 2, 35, wave(row(96), angle_deg))
    frame[..., 7] = np.nan
    targets = radar(space_time=False).process(frame).targets
    assert np.sort(targets["angle_deg"]) == pytest.approx([-30, 20], abs=0.2)


def test_named_sectors_and_dead_channels():
    frame = add(jammed(np.random.default_rng(0), row(160)), 70, 3, 25, wave(row(160), 35))
    frame[..., [7, 150]] = 0
    sectors = {
        "left": {"centre_deg": -30, "half_width_deg": 20},
        "right": {"centre_deg": 30, "half_width_deg": 20},
    }
    targets = radar(space_time=False, sectors=sectors).process(frame).targets
    assert targets[["cell", "sector"]].tolist() == [(70, "right")]


@pytest.mark.slow
def test_beams_and_taps_together_find_a_slow_target():
    frame = ground(np.random.default_rng(0), 40, pulses=16)
    add(frame, 100, ridge_bins(10, 16) + 1.5, 26, wave(row(40), 10))
    (target,) = radar().process(frame).targets
    assert (target["cell"], target["angle_deg"]) == pytest.approx((100, 10), abs=0.5)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["row of 33", "sparse row", "plane", "ring"])
def test_alarms_come_at_the_set_rate(name, method):
    rng = np.random.default_rng(0)
    frames = (jammed(rng, ARRAYS[name]) for _ in range(8))
    assert 0.3 < alarm_ratio(radar_on(name, method, 5e-3), frames, 5e-3) < 2


@pytest.mark.parametrize("method", METHODS)
def test_library_scans_a_frame_of_64_channels(method):
    cells = oracle.gaussian(np.random.default_rng(0), (400, 64))
    cells[200] += 3 * oracle.steer(0.4, 64)
    found = Detector(Sector(0.0, 1.0), pfa=1e-7, method=method).scan(cells, Window(64))
    assert np.flatnonzero(found.detected).tolist() == [200]
    assert found.phase[200] == pytest.approx(0.4, abs=0.005)


def test_sdp_is_refused_by_name():
    with pytest.raises(ValueError, match=r"engine.*at most 32 places"):
        radar(space_time=False, detector={"engine": "sdp"}).process(
            noise(np.random.default_rng(0), 64)
        )


def test_crowded_cell_with_its_own_training_data_is_resolved_alone_and_in_a_batch():
    rng, phases = np.random.default_rng(0), [(), (0.3, 0.55, 0.8), (-1,), (-1,), (-1,)]
    frames = []
    for cell, its_phases in enumerate(phases):
        snapshots = rng.normal(size=(97, 48, 2)).view(complex)[..., 0]
        snapshots[0] += sum(5 * np.exp(1j * each * np.arange(48)) for each in its_phases)
        frames.append(Frame(cell, snapshots[:1], snapshots[None, 1:], cell))
    detector = Detector({"main": Sector(0, 2)}, 1e-6, method="joint")
    settings = ChainSettings(FrontEnd(), detector, Window(96))
    alone, batched = (Processor(settings, Passes(1), MemoryBudget(2**30)) for _ in range(2))
    one_by_one = [alone.process(each).tables[0] for each in frames]
    for tables in one_by_one, batched.process(*frames).tables:
        for table, its_phases in zip(tables, phases, strict=True):
            assert np.sort(table.targets["phase_rad"]) == pytest.approx(its_phases, abs=0.02)


def test_short_frame_does_not_take_an_echo_for_its_own_neighbour():
    frame = noise(np.random.default_rng(0), 48, 64)[:, :10]
    for angle_deg in -20, 3, 25:
        add(frame, 4, 9, 40, wave(row(48), angle_deg))
    targets = radar(space_time=False, pfa=1e-8).process(frame).targets
    assert np.sort(targets["angle_deg"]) == pytest.approx([-20, 3, 25], abs=0.5)
