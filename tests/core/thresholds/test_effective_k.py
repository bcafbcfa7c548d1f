import numpy as np
import pytest

from support import oracle
from thetamle.core import Detector, Sector, Stream, Window
from thetamle.core.detection.detector import method_of
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.stream_state import StreamState
from thetamle.core.windows.history import MemoryBudget

PAPER, ALL = Sector(np.pi / 3, np.pi / 6), Sector(0, np.pi)


def independent(seed, cells, channels=8, **scene):
    matrix = oracle.covariance(channels, **scene)
    return oracle.compound(np.random.default_rng(seed), (cells,), matrix)


def doubled(seed, cells, **scene):
    """Each cell twice over, so that a window is worth half its K."""
    return independent(seed, cells // 2, **scene).repeat(2, axis=0)


def smeared(seed, cells):
    """Range cells as a Hann window leaves them: each is correlated with two on either side."""
    raw = oracle.gaussian(np.random.default_rng(seed), (cells + 2, 8))
    return raw[1:-1] + (raw[:-2] + raw[2:]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("sector", [PAPER, ALL, Sector(1, 0), {"a": ALL, "b": Sector(1, 0)}])
def test_effective_k_of_repeated_snapshots_is_their_number(sector):
    cuts, secondary = oracle.cells(0, 20_000, secondary=20)
    result = Detector(sector, 1e-2, threshold="learned").test(cuts, secondary.repeat(3, axis=1))
    assert result.effective_secondary == pytest.approx(20, rel=0.1)
    assert 0.7e-2 < result.detected.mean() < 1.3e-2


def test_learned_rule_holds_in_correlated_cells_where_the_cell_rule_does_not():
    frame = smeared(1, 60_000)
    cell, learned = (
        Detector(ALL, 1e-2, threshold=rule).scan(frame, Window()) for rule in ("cell", "learned")
    )
    assert cell.detected.mean() > 3e-2
    assert 0.7e-2 < learned.detected.mean() < 1.4e-2
    assert cell.effective_secondary == 32 > learned.effective_secondary


@pytest.mark.parametrize(
    ("name", "count", "most", "targets"),
    [("mountaintop", 70, 3, [(4, 146)]), ("mmwave", 32, 2, [(7, 60), (118, 60)])],
)
def test_learned_rule_holds_on_real_recordings(recordings, name, count, most, targets):
    cube = np.load(recordings / f"{name}-cube.npy")
    result = Detector(ALL, 1e-2, threshold="learned").scan(cube, Window(count, guard=3))
    assert 0.5e-2 < result.detected.mean() < most * 1e-2
    assert all(result.detected[place] for place in targets)


@pytest.mark.long
@pytest.mark.parametrize("snr_db", [3, 10, 20])
def test_targets_in_2_percent_of_the_cells_cost_under_1_db(snr_db):
    clutter = independent(2, 100_000)
    phases = np.random.default_rng(2).uniform(0.6, 1.5, len(clutter) // 50)

    def hits(rule, snr_db):
        frame = clutter.copy()
        frame[::50] += 10 ** (snr_db / 20) * oracle.steer(phases, 8)
        return Detector(PAPER, threshold=rule).scan(frame, Window()).detected[::50].sum()

    assert hits("learned", snr_db + 1) >= hits("cell", snr_db) > 800


def test_too_few_cells_leave_the_windows_own_k():
    result = Detector(ALL, threshold="learned").scan(doubled(3, 150), Window())
    assert result.effective_secondary == 32


def test_untestable_cells_teach_nothing():
    frame = doubled(4, 8000)
    spoiled = np.concatenate([frame, np.full((8000, 8), np.nan)])
    clean, found = (Detector(ALL, threshold="learned").scan(f, Window()) for f in (frame, spoiled))
    assert found.effective_secondary == pytest.approx(clean.effective_secondary, rel=0.02)


def test_cells_that_need_float64_teach_the_same():
    mild, harsh = (doubled(5, 4000, interferers=[(-2, db)]) for db in (40, 90))
    found = [Detector(PAPER, threshold="learned").scan(f, Window()) for f in (mild, harsh)]
    assert found[1].effective_secondary == pytest.approx(found[0].effective_secondary, rel=0.1)
    assert found[1].effective_secondary < 20


@pytest.mark.long
def test_stream_follows_a_change_slowly():
    stream = Stream(Detector(ALL, threshold="learned"), Window())

    def feed(make, seeds):
        return [stream.feed(make(seed, 4096)).effective_secondary for seed in seeds]

    before, after = feed(independent, range(30)), feed(doubled, range(30, 110))
    assert min(before) > 28
    assert after[0] > 0.88 * before[-1], "one odd frame barely moves it"
    assert after[-1] == pytest.approx(16, rel=0.08)


@pytest.mark.slow
def test_stream_learns_from_messages_of_one_cell_and_afresh_for_another_array():
    stream = Stream(Detector(ALL, threshold="learned"), Window(40))
    cuts, secondary = oracle.cells(6, 1000, secondary=20)
    for cut, window in zip(cuts, secondary.repeat(2, axis=1), strict=True):
        result = stream.feed(cut[None], window[None])
    assert result.effective_secondary == pytest.approx(20, rel=0.2)
    assert stream.feed(independent(6, 100, channels=4)).effective_secondary == 40


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "count"), [(2, 4), (4, 8), (8, 12), (8, 32), (16, 256)])
@pytest.mark.parametrize("scene", [{}, {"interferers": [(1.0, 40)]}])
@pytest.mark.parametrize("sector", [PAPER, ALL])
def test_independent_cells_never_contradict_the_window(channels, count, scene, sector):
    stream = StreamState(method_of(Detector(sector), Passes(1)), Window(count), MemoryBudget(2**30))
    for seed in range(4):
        stream.feed(independent(seed, 1024, channels, **scene), None, 0)
        assert not stream.learned.contradicts_window
