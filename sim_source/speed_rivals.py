"""Speed baselines that a user might assemble. Most give Λ from (cells, N) and (cells, K, N)."""

import numpy as np

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.geometry.sector import Sector, edges, steering

_GRID_POINTS = 65
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 100


def batched_numpy(cuts: Complexes, secondary: Complexes, sector: Sector) -> Floats:
    """Tyler's plain iteration on all cells at once, and then a grid of angles."""
    channels = cuts.shape[-1]
    columns = secondary.astype(np.complex128).swapaxes(1, 2).copy()
    adjoints = columns.conj().swapaxes(1, 2).copy()
    scatter = inverse = np.broadcast_to(np.eye(channels), (len(cuts), channels, channels))
    for _ in range(_MOST_ITERATIONS):
        weights = 1 / np.einsum("ckn,cnk->ck", adjoints @ inverse, columns).real
        before, scatter = scatter, (columns * weights[:, None]) @ adjoints
        scatter /= np.einsum("cnn->c", scatter).real[:, None, None] / channels
        inverse = np.linalg.inv(scatter)
        if np.abs(scatter - before).max() < _TOLERANCE:
            break
    beams = steering(np.linspace(*edges(sector), _GRID_POINTS), channels)
    filtered = np.einsum("cij,cj->ci", inverse, cuts)
    gains = np.einsum("cgn,gn->cg", beams.conj() @ inverse, beams).real
    matches = np.abs(filtered @ beams.conj().T) ** 2 / gains
    statistics: Floats = matches.max(axis=1) / np.einsum("cn,cn->c", cuts.conj(), filtered).real
    return statistics


class PyRiemannWithCvxpy:
    """The paper as it is written, a cell at a time. Raises ImportError without pyRiemann."""

    def __init__(self, sector: Sector, channels: int) -> None:
        from pyriemann.geometry.covariance import covariance_mest

        from thetamle.core.reference import Reference  # cvxpy is slow to import

        self._estimate, self._program = covariance_mest, Reference(sector, channels)

    def __call__(self, cuts: Complexes, secondary: Complexes) -> Floats:
        options = {"tol": _TOLERANCE, "n_iter_max": _MOST_ITERATIONS, "assume_centered": True}
        statistics = []
        for cut, window in zip(cuts, secondary, strict=True):
            covariance = self._estimate(window.T.astype(complex), "tyl", **options)
            statistics.append(self._program.statistic(cut, covariance))
        return np.array(statistics)


def mmwave_frames(count: int) -> Complexes:
    """ADC codes of noise and a dozen movers: (frames, 128 loops, 128 samples, 8 channels)."""
    rng, (loop, sample, channel) = np.random.default_rng(0), np.ogrid[:128, :128, :8]
    frames: Complexes = rng.normal(0, 20, (count, 128, 128, 16)).view(complex)
    amplitudes = np.geomspace(2, 200, 12)
    for codes, (speed, beat, phase) in zip(amplitudes, rng.random((12, 3)), strict=True):
        cycles = (speed - 0.5) * (loop + channel // 4 / 2) + beat / 2 * sample + phase * channel
        frames += codes * np.exp(2j * np.pi * cycles)
    return frames.round().astype(np.complex64)


class Xwr:
    """The fastest open mmWave chain, compiled by JAX: FFTs, cell-averaging CFAR, and a point cloud
    from 32 beams. Raises ImportError without xwr or JAX."""

    TX_SLOTS, RECEIVERS = 2, 4

    def __init__(self) -> None:
        import jax
        from xwr.rsp import jax as rsp

        jax.config.update("jax_platforms", "cpu")
        self._wait, self._cfar, self._cloud = jax.block_until_ready, rsp.CACFAR(), rsp.PointCloud()
        self._board = rsp.AWR1642Boost({"range": True, "doppler": True}, {"azimuth": 32})
        self._compiled = jax.jit(self._points)

    def arranged(self, samples: Complexes) -> Complexes:
        """Reorder (loops, samples, N) as xwr's (1, loops, TX slots, receivers, samples)."""
        shape = 1, len(samples), self.TX_SLOTS, self.RECEIVERS, -1
        return np.ascontiguousarray(samples.swapaxes(1, 2)).reshape(shape)

    def __call__(self, arranged: Complexes) -> None:
        self._wait(self._compiled(arranged))

    def _points(self, arranged: Complexes) -> object:
        found = self._cfar(abs(self._board.doppler_range(arranged)))
        return self._cloud(abs(self._board(arranged)), found.mask)
