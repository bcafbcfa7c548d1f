import numpy as np
import pytest
from pyriemann.geometry.covariance import covariance_mest
from scipy.linalg import eigvalsh

from support import oracle
from thetamle.core import Window, tyler
from thetamle.core.covariance.tyler import EXACT, SCREEN, estimate, estimate_pooled
from thetamle.core.windows.secondary import Secondary

SCENES = {
    "benign": {},
    "rho 0.99999": {"rho": 0.99999},
    "60 dB interferer": {"interferers": [(1.0, 60)]},
}


def distance(a, b):
    """Relative in every direction, so that an error in a weak one is not hidden."""
    return np.abs(eigvalsh(a, b) - 1).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Convergence not reached", "ignore::DeprecationWarning")
@pytest.mark.parametrize("scale", [1, 1e-18, 1e18])
@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize(("channels", "count"), [(2, 7), (5, 11), (8, 32), (32, 96)])
def test_agrees_with_pyriemann(channels, count, scene, scale):
    _, secondary = oracle.cells(1, 2, channels, count, **SCENES[scene])
    for ours, snapshots in zip(tyler(secondary * scale), secondary, strict=True):
        theirs = covariance_mest(snapshots.T, "tyl", tol=0, n_iter_max=200, assume_centered=True)
        assert distance(ours, theirs) < 1e-6


@pytest.mark.parametrize("channels", range(2, 33))
def test_smallest_window_reaches_the_fixed_point(channels):
    _, (snapshots,) = oracle.cells(channels, 1, channels, channels + 1)
    m = tyler(snapshots)
    power = np.einsum("kn,nm,km->k", snapshots.conj(), np.linalg.inv(m), snapshots).real
    assert distance(m, channels / (channels + 1) * (snapshots.T / power) @ snapshots.conj()) < 1e-7
    assert np.trace(m) == pytest.approx(channels)


def test_leading_axes_are_kept():
    _, secondary = oracle.cells(2, 6, 4, 9)
    assert tyler(secondary.reshape(2, 3, 9, 4))[1, 2] == pytest.approx(
        tyler(secondary[5]), abs=1e-8
    )
    assert tyler(secondary[:0]).shape == (0, 4, 4)


def test_converges_when_a_target_fills_as_much_of_the_window_as_it_can():
    _, secondary = oracle.cells(3, 64)
    secondary[:, :4] += 10 ** (50 / 20) * oracle.steer(0.7, 8)  # K/N of the snapshots
    whitened = secondary @ np.linalg.inv(np.linalg.cholesky(tyler(secondary))).swapaxes(1, 2)
    whitened /= np.linalg.norm(whitened, axis=-1, keepdims=True)
    assert np.abs(whitened.swapaxes(1, 2) @ whitened.conj() / 4 - np.eye(8)).max() < 1e-9


def test_dead_channel_is_given_up_on_at_once():
    _, secondary = oracle.cells(4, 16)
    secondary[..., 3] = 0
    estimates = estimate(Secondary.given(secondary), EXACT)
    assert not estimates.sound.any()
    assert estimates.sweeps.max() <= 3


def test_one_sweep_is_not_called_converged():
    windows = Secondary.given(oracle.cells(4, 16)[1])
    hurried = type(EXACT)(np.float64, EXACT.tolerance, max_sweeps=1, max_condition=1e12)
    assert not estimate(windows, hurried).converged.any()


def test_neighbours_estimate_saves_sweeps():
    frame = oracle.clutter(np.random.default_rng(5), (512,), interferers=[(1.0, 50)])
    overlapping = Secondary.from_frames(frame[None], Window())
    apart = Secondary.given(overlapping.gather())
    assert estimate(overlapping, SCREEN).sweeps.mean() < estimate(apart, SCREEN).sweeps.mean() - 1


def test_previous_estimate_saves_sweeps():
    _, snapshots = oracle.cells(6, 64, secondary=33, interferers=[(1.0, 50)])
    before, after = (Secondary.given(snapshots[:, n : n + 32].copy()) for n in (0, 1))
    warm = estimate(after, SCREEN, estimate(before, SCREEN).as_starts())
    assert warm.sound.all()
    assert warm.sweeps.mean() < estimate(after, SCREEN).sweeps.mean() - 2


@pytest.mark.parametrize("start", ["other clutter", "zero", "nan"])
def test_a_misleading_start_changes_nothing(start):
    windows = Secondary.given(oracle.cells(7, 16, interferers=[(1.0, 60)])[1])
    other = estimate(
        Secondary.given(oracle.cells(8, 16, interferers=[(-2, 60)])[1]), EXACT
    ).whiteners
    starts = np.tril(other * {"other clutter": 1, "zero": 0, "nan": np.nan}[start])
    assert np.array_equal(
        estimate(windows, SCREEN, starts).whiteners, estimate(windows, SCREEN).whiteners
    )


def test_errors_name_the_set_and_the_cause():
    _, secondary = oracle.cells(9, 3)
    with pytest.raises(ValueError, match="secondary = 8: must exceed the 8 channels"):
        tyler(secondary[:, :8])
    secondary[2, :, 3] = secondary[2, :, 5]
    with pytest.raises(ValueError, match=r"secondary\[2\] has no estimate: .* singular"):
        tyler(secondary)
    secondary[1, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"secondary\[1\] has no estimate: .* NaN"):
        tyler(secondary)


@pytest.mark.parametrize("count", [9, 100, 512])
def test_window_shared_over_the_lanes_gives_the_same_estimate(count):
    (snapshots,) = oracle.cells(3, 1, 8, count + 1, interferers=[(1.0, 50)])[1]
    pool = np.vstack([snapshots, np.zeros(8)])
    pool[4, 2] = np.nan
    window = Secondary.listed(pool, np.arange(count + 1)[None])
    alone, pooled = estimate(window, EXACT), estimate_pooled(window, EXACT, blank=count + 1)
    assert (pooled.sound.tolist(), pooled.left_out.tolist()) == ([True], [1])
    assert pooled.whiteners == pytest.approx(alone.whiteners, rel=1e-6, abs=1e-5)
