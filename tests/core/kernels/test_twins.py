"""The joint method's kernels, each beside its NumPy twin."""

import numpy as np
import pytest

from support import numpy_levels, oracle, scenes, streams
from thetamle.core import Geometry, Sector
from thetamle.core.covariance.power import quantiles
from thetamle.core.detection.joint.covariances import coherences_under
from thetamle.core.detection.joint.normalisation import normalise, outliers_of
from thetamle.core.engines.search import filters_and_gains
from thetamle.core.engines.two_waves import gauss_newton
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.directions import unit_vectors
from thetamle.core.kernels.peaks import prominent_peaks
from thetamle.core.kernels.quantiles import count_into, histogram_quantiles, sliding_quartiles
from thetamle.core.kernels.tiles import confirm_white

WHITENER = np.ascontiguousarray(
    np.linalg.inv(np.linalg.cholesky(oracle.covariance(6, 0.8))), complex
)


@pytest.mark.parametrize("width", [1, 2, 7, 16, 33, 100, 257])
@pytest.mark.parametrize("rows", [3, 21])
def test_sliding_quartiles(rows, width):
    rng = np.random.default_rng(width)
    values = np.where(rng.random((rows, 300)) < 0.2, np.nan, rng.normal(size=(rows, 300))).astype(
        "f"
    )
    firsts, fewest = np.arange(-width - 3, 310, 11), 1 + width // 3
    padded = np.pad(values, [(0, 0), (600, 600)], constant_values=np.nan)
    twin = quantiles(
        padded[:, 600 + firsts[:, None] + np.arange(width)], 0.25, 0.5, 0.75, fewest=fewest
    )
    np.testing.assert_allclose(sliding_quartiles(values, firsts, width, fewest), twin, atol=1e-6)


def test_histogram():
    values, edges = np.random.default_rng(0).normal(size=5000), np.linspace(-3, 3, 41)
    count_into(
        counts := np.zeros((2, 40)), edges, np.append(values, np.nan), np.ones(5001, int), 0.5
    )
    assert np.array_equal(counts, [[0] * 40, np.histogram(values.clip(-3, 3), edges)[0] / 2])
    total = counts[1, :27].sum()
    twin = total, np.interp(0.3 * total, counts[1].cumsum(), edges[1:])
    assert histogram_quantiles(counts, edges, np.array([0.3]), np.ones(2))[1] == pytest.approx(twin)


@pytest.mark.parametrize("shape", [(1, 700), (3, 24), (9, 70), (40, 128)])
@pytest.mark.parametrize("name", ["noise", "shore", "two bins", "roll-off"])
def test_levels(name, shape):
    rng = np.random.default_rng(0)
    frame = scenes.with_echoes(scenes.background(name, rng, (*shape, 8)), rng)
    powers, usual = np.log(np.vecdot(frame, frame).real), rng.random(shape) < 0.8
    powers[0, 5:20], powers[1:2, 3:] = np.nan, np.nan
    powers[-1, 10:19] += 5
    outliers = numpy_levels.standing_out(powers, 8)
    objects = numpy_levels.objects_among(outliers)
    twin = *numpy_levels.levels(powers, objects, usual, 8, 1.7), objects
    assert np.array_equal(outliers_of(powers, 8), outliers)
    np.testing.assert_allclose(normalise(powers, outliers, usual, 8, 1.7), twin, atol=1e-4)


def test_coherences():
    pool = oracle.gaussian(np.random.default_rng(0), (10, 3, 6))
    white = pool @ WHITENER.T
    white /= np.linalg.norm(white, axis=-1, keepdims=True)
    twin = np.abs(np.vecdot(white[:, :1], white[:, 1:])) ** 2
    pool[2, 0], twin[2] = 0, np.nan
    firsts, seconds = 1e200 * pool[:, 0], 1e-200 * pool[:, 1:]
    ours = coherences_under(WHITENER[None], np.zeros(10, int), firsts, seconds)
    np.testing.assert_allclose(ours, twin)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 32, 2), (1, 300, 4), (16, 100, 8)])
def test_prominent_peaks(shape):
    rng = np.random.default_rng(0)
    cube = scenes.background("heavy tail", rng, shape).astype(complex)
    cube[0, 12] *= 30
    cube[:, [0, -1]] = 1e-3  # the twin's peaks wrap around in range
    cells, _ = prominent_peaks(cube, 1.0, min(32, shape[1] // 2), 2, 10**0.6)
    assert 12 in cells
    assert cells.tolist() == (streams.cfar_peaks(cube, 6) @ [shape[1], 1]).tolist()


def test_whiteness_of_tiles_together():
    rng = np.random.default_rng(0)
    white = oracle.gaussian(rng, (60, 32, 6))
    white /= np.linalg.norm(white, axis=-1, keepdims=True)
    scatters, keys, fits = white.mT @ white.conj(), np.arange(60) % 20, np.arange(60) != 7
    misfits = []
    for key in range(20):
        count = 32 * (own := fits & (keys == key)).sum()
        excess = np.linalg.norm(6 * scatters[own].sum(axis=0) - count * np.eye(6)) ** 2
        misfits.append(7 / 6 * excess / count / (1.2 * (1 + (count - count / 4) / 500)))
    twin, counts = fits & (misfits <= np.median(misfits))[keys], np.outer([32, 4, 500], [1] * 60)
    confirm_white(np.tril(scatters), counts, keys, keys.argsort(), 1.2, np.median(misfits), fits)
    assert np.array_equal(fits, twin)


PLANE = Geometry([(x / 2, 0, z / 2) for x in range(3) for z in range(2)])


@pytest.mark.parametrize("sector", [Sector(0, 3), PLANE.sector(0, 60)], ids=["row", "plane"])
def test_filters_and_a_step_of_two_waves(sector):
    manifold, rng = manifold_of(sector, Aperture(6)), np.random.default_rng(0)
    waves = manifold.parameters_toward(
        unit_vectors(np.array([[-0.5, 0.6]]), np.array([[0.2, -0.1]]))
    )
    steering = manifold.steering(waves)[0]
    cut = [1, 0.7j] @ steering + 0.02 * oracle.gaussian(rng, (6,))
    seen, target = WHITENER @ steering.T, WHITENER @ cut
    gains = np.vecdot(seen.T, seen.T).real
    filters, our_gains = filters_and_gains(manifold, np.array([WHITENER] * 2), waves[0])
    np.testing.assert_allclose(filters * our_gains[:, None], seen.conj().T @ WHITENER)
    np.testing.assert_allclose(our_gains, gains)

    amplitudes, (left,), *_ = np.linalg.lstsq(seen, target)
    (tangents,) = manifold.tangents(waves)
    slopes = 1j * (tangents @ manifold.elements.T) * (amplitudes[:, None] * steering)[:, None]
    moves = WHITENER @ slopes.reshape(-1, 6).T
    moves -= seen @ np.linalg.lstsq(seen, moves)[0]
    beams = np.linalg.solve((moves.conj().T @ moves).real, (moves.conj().T @ target).real)
    shares, (steps,) = gauss_newton(manifold, WHITENER[None], cut[None], waves)
    powers = np.append(np.abs(amplitudes) ** 2 * gains, left)
    np.testing.assert_allclose(shares[:, 0], powers / np.vdot(target, target).real)
    np.testing.assert_allclose(steps, (beams.reshape(2, -1, 1) * tangents).sum(axis=1), atol=1e-9)
