import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import oracle
from thetamle.core import Detector, Sector, Skip, Stream, Window
from thetamle.core.detection import detector
from thetamle.core.windows.history import WindowLimitError
from thetamle.core.windows.secondary import Secondary

EXACT = Detector(Sector(np.pi / 3, np.pi / 6), threshold=1e-9)
SCREENED = Detector(EXACT.sector)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.integers(1, 70), st.integers(3, 21), st.integers(0, 4), st.integers(1, 3), st.integers(1, 3)
)
def test_window_is_the_nearest_cells_of_the_same_doppler_bin(ranges, count, guard, stride, frames):
    labels = np.arange(frames * 2 * ranges).reshape(frames, 2, ranges)
    pool = np.stack([labels, labels], axis=-1).astype(complex)
    secondary = Secondary.from_frames(pool, Window(count, guard, stride, frames))
    shares = [len(share) for share in np.array_split(range(count), frames)]
    for index, (doppler, cell) in enumerate(np.ndindex(2, ranges)):
        expected = [
            labels[age, doppler, other]
            for age, share in enumerate(shares)
            for other in oracle.nearest_cells(cell, ranges, share, guard, stride)
        ]
        if len(expected) < count:
            assert secondary.skipped[index] == Skip.SHORT_FRAME
        else:
            assert not secondary.skipped[index]
            assert sorted(secondary.take([index]).gather()[0, :, 0].real) == sorted(expected)


def test_long_frame_needs_no_table_of_every_window():
    secondary = Secondary.from_frames(np.zeros((1, 100_000, 2), np.complex64), Window(32))
    assert secondary.offsets.shape == (33, 32)


def test_scan_is_test_on_the_neighbours():
    cube = oracle.clutter(np.random.default_rng(1), (3, 90), 5)
    neighbours = [oracle.nearest_cells(cell, 90, 17, guard=1, stride=2) for cell in range(90)]
    expected = EXACT.test(cube, cube[:, neighbours]).statistic
    assert SCREENED.scan(cube, Window(17, 1, 2)).statistic == pytest.approx(expected, abs=1e-3)


def test_bad_snapshot_blinds_only_its_own_cell():
    frame = oracle.frame(2, ranges=600)
    clean = SCREENED.scan(frame, Window(32, 2))
    frame[300] = np.nan
    result = SCREENED.scan(frame, Window(32, 2))
    assert (list(np.flatnonzero(result.skipped)), result.skipped[300]) == ([300], Skip.BAD_CUT)
    assert result.partial_windows == 32
    users = [*range(282, 298), *range(303, 319)]
    assert (result.threshold[users] > clean.threshold[users]).all()


def test_window_spread_over_frames_waits_for_them():
    frames = oracle.clutter(np.random.default_rng(3), (5, 30), 4)
    feed = Stream(EXACT, Window(12, guard=1, frames=3)).feed
    buffer, results = np.empty_like(frames[0]), []
    for frame in frames:
        buffer[:] = frame  # as a front end that reuses its buffer does
        results.append(feed(buffer))
    assert all((result.skipped == Skip.WINDOW_FILLING).all() for result in results[:2])
    neighbours = [oracle.nearest_cells(cell, 30, 4, guard=1) for cell in range(30)]
    secondary = np.concatenate([frame[neighbours] for frame in frames[2:]], axis=1)
    assert results[4].statistic == pytest.approx(
        EXACT.test(frames[4], secondary).statistic, abs=1e-6
    )


@pytest.mark.parametrize(("detector", "tolerance"), [(EXACT, 1e-6), (SCREENED, 1e-3)])
@pytest.mark.parametrize("counts", [[1] * 20, [5] * 6, [12, 12], [30, 1, 0, 7, 12, 3], [0, 11, 1]])
def test_each_cell_keeps_its_latest_snapshots(counts, detector, tolerance):
    rng = np.random.default_rng(4)
    feed, seen = Stream(detector, Window(12)).feed, np.empty((2, 9, 0, 4))
    for count in counts:
        cuts, arrivals = oracle.clutter(rng, (2, 9), 4), oracle.clutter(rng, (2, 9, count), 4)
        result, seen = feed(cuts, arrivals), np.concatenate([seen, arrivals], axis=2)
        if seen.shape[2] < 12:
            assert (result.skipped == Skip.WINDOW_FILLING).all()
        else:
            expected = EXACT.test(cuts, seen[:, :, -12:]).statistic
            assert result.statistic == pytest.approx(expected, abs=tolerance)


def test_cells_may_come_one_at_a_time_or_in_blocks_at_any_index():
    cuts, secondary = oracle.cells(5, 6)
    feed, far = Stream(EXACT, Window(32)).feed, 10**12
    for cell in (4, 0, 5, 2, 1):
        feed(cuts[[cell]], secondary[[cell], :20], first_cell=far + cell)
    result = feed(cuts, secondary[:, 20:], first_cell=far)
    expected = EXACT.test(cuts, secondary).statistic
    expected[3] = np.nan
    assert result.statistic == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_finer_dtype_is_not_rounded_to_the_first_ones():
    cuts, secondary = oracle.cells(6, 2)
    feed = Stream(EXACT, Window(32)).feed
    feed(cuts, secondary.astype(np.complex64))
    expected = EXACT.test(cuts, secondary).statistic
    assert feed(cuts, secondary * 1e100).statistic == pytest.approx(expected, abs=1e-6)


def test_bad_snapshot_leaves_the_window_in_its_turn():
    cuts, secondary = oracle.cells(7, 1, secondary=40)
    secondary[0, 3] = np.nan
    feed = Stream(SCREENED, Window(32)).feed
    results = [feed(cuts, secondary[:, [n]]) for n in range(40)][31:]
    assert all(result.valid[0] for result in results)
    assert [result.partial_windows for result in results] == [1] * 4 + [0] * 5


@pytest.mark.parametrize("given_per_cell", [True, False])
def test_new_shape_empties_the_windows(given_per_cell):
    windows = Stream(SCREENED, Window(32, frames=2))

    def tested(channels):
        cuts, secondary = oracle.cells(int(rng.integers(1e6)), 40, channels, 16)
        return windows.feed(cuts, secondary if given_per_cell else None).valid.all()

    rng = np.random.default_rng(8)
    assert [tested(channels) for channels in (8, 8, 4, 4)] == [False, True, False, True]
    assert windows.resets == 1


def test_frame_over_the_memory_limit_leaves_the_windows_as_they_were(monkeypatch):
    monkeypatch.setattr(detector, "MAX_WINDOW_BYTES", 50_000)
    cuts, secondary = oracle.cells(9, 8)
    feed = Stream(SCREENED, Window(32)).feed
    feed(cuts, secondary[:, :31])
    with pytest.raises(WindowLimitError, match="may have 50000"):
        feed(cuts, secondary, first_cell=4)
    assert feed(cuts, secondary[:, 31:]).valid.all()
