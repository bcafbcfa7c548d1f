"""Clutter and the detector in plain NumPy, sharing no code with the product."""

import numpy as np


def steer(phase, channels):
    return np.exp(1j * np.multiply.outer(phase, np.arange(channels)))


def gaussian(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def clutter(rng, shape, channels=8, rho=0.4, interferers=()):
    """χ²-textured clutter of unit power. interferers: (phase, dB) pairs."""
    lags = np.abs(np.subtract.outer(np.arange(channels), np.arange(channels)))
    speckle = gaussian(rng, (*shape, channels)) @ np.linalg.cholesky(rho**lags).T
    snapshots = speckle * np.sqrt(rng.chisquare(3, (*shape, 1)) / 3)
    for phase, power_db in interferers:
        snapshots += 10 ** (power_db / 20) * gaussian(rng, (*shape, 1)) * steer(phase, channels)
    return snapshots


def cells(seed, count, channels=8, secondary=32, **scene):
    """CUTs and their secondary data."""
    data = clutter(np.random.default_rng(seed), (count, secondary + 1), channels, **scene)
    return data[:, 0].copy(), data[:, 1:].copy()


def whiteners(secondary):
    """W with WᴴW ∝ M⁻¹, by Tyler's own iteration. QR keeps it accurate in any clutter."""
    rows = secondary.astype(complex)
    count, channels = rows.shape[-2:]
    total = np.eye(channels)
    for _ in range(20_000):
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        rows, factor = np.linalg.qr(rows)
        total = np.linalg.solve(factor.swapaxes(-1, -2), total)
        total /= np.abs(total).max(axis=(-1, -2), keepdims=True)
        if np.abs((np.abs(rows) ** 2).sum(-1) * count / channels - 1).max() < 1e-11:
            return total
    raise AssertionError("the oracle did not converge")


def statistic_at(whitener, cut, phases):
    whitened = steer(phases, len(cut)) @ whitener.T
    z = whitener @ cut.astype(complex)
    return np.abs(whitened @ z.conj()) ** 2 / (np.abs(whitened) ** 2).sum(-1) / np.vdot(z, z).real


def peak(whitener, cut, sector):
    """The statistic by brute force: a grid that crowds into every null, then zooms on each peak."""
    low, high = sector.theta - sector.beta, sector.theta + sector.beta
    inverse = whitener.conj().T @ whitener
    roots = np.roots([np.trace(inverse, k) for k in range(len(cut) - 1, -len(cut), -1)])
    nulls = (
        low + (np.angle(roots[np.abs(np.abs(roots) - 1) < 0.05]) - low + 0.1) % (2 * np.pi) - 0.1
    )
    closing_in = np.geomspace(1e-8, 0.1, 200)
    crowds = np.add.outer(nulls, np.concatenate([-closing_in, closing_in])).ravel()
    grid = np.unique(
        np.concatenate([np.linspace(low, high, 1001), crowds]).clip(low, high).round(12)
    )
    values = np.pad(statistic_at(whitener, cut, grid), 1, constant_values=-1)
    tops = (values[1:-1] >= np.maximum(values[:-2], values[2:])) & (
        values[1:-1] > values.max() - 0.02
    )
    best = 0.0
    for top in sorted(np.flatnonzero(tops), key=lambda i: -values[i + 1])[:8]:
        points = grid
        for _ in range(3):
            points = np.linspace(points[max(top - 1, 0)], points[min(top + 1, len(points) - 1)], 41)
            zoomed = statistic_at(whitener, cut, points)
            top = zoomed.argmax()
        best = max(best, zoomed.max())
    return best


def statistics(cuts, secondary, sector):
    return np.array([peak(w, z, sector) for w, z in zip(whiteners(secondary), cuts, strict=True)])


def nearest_cells(cell, ranges, count, guard, stride=1):
    """The design's window, by sorting every candidate by its distance."""
    candidates = [
        other
        for other in range(ranges)
        if abs(other - cell) > guard and (abs(other - cell) - guard - 1) % stride == 0
    ]
    return sorted(candidates, key=lambda other: abs(other - cell))[:count]


def frame(seed=0, ranges=64, channels=8, target=None):
    """complex64 clutter, with a 30 dB target in the default sector at the cell `target`."""
    snapshots = clutter(np.random.default_rng(seed), (ranges,), channels)
    if target is not None:
        snapshots[target] += 30 * steer(1.2, channels)
    return snapshots.astype(np.complex64)


def covariance(channels=8, rho=0.4, ridge=0.0, interferers=()):
    lags = np.subtract.outer(np.arange(channels), np.arange(channels))
    matrix = rho ** np.abs(lags) * np.exp(1j * lags * ridge)
    return matrix + sum(10 ** (db / 10) * np.exp(1j * lags * phase) for phase, db in interferers)


def compound(rng, shape, matrix):
    """The detector's own model: one χ² texture scales the whole of each snapshot."""
    speckle = gaussian(rng, (*shape, len(matrix))) @ np.linalg.cholesky(matrix).T
    return speckle * np.sqrt(rng.chisquare(3, (*shape, 1)) / 3)


def length(whitener, sector):
    """The angles between neighbours on a very fine grid, added up."""
    phases = np.linspace(sector.theta - sector.beta, sector.theta + sector.beta, 200_001)
    curve = np.vander(np.exp(1j * phases), len(whitener), increasing=True) @ whitener.T
    curve *= np.vecdot(curve, curve).real[:, None] ** -0.5
    across = curve[1:] - np.vecdot(curve[:-1], curve[1:])[:, None] * curve[:-1]
    return np.arcsin(np.sqrt(np.vecdot(across, across).real)).sum()


def sample_rate(level, n, k):
    """P(Λ > level) at one angle with the sample covariance: (1 − t)^(N−1) ₂F₁(N−1, N; K+1; t)."""
    i = np.arange(100_000.0)
    terms = np.cumprod((n - 1 + i) * (n + i) / ((k + 1 + i) * (1 + i)) * level)
    return (1 - level) ** (n - 1) * (1 + terms.sum())
