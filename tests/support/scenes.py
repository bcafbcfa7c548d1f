"""Whole frames of the backgrounds that the joint method must serve, in plain NumPy."""

import numpy as np

from support import oracle
from thetamle.core.detection.passes import Passes
from thetamle.core.frontend import FrontEnd
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.messages import Frame
from thetamle.core.processor import ChainSettings, Processor
from thetamle.core.windows.history import MemoryBudget


def white_length(sector, channels):
    return manifold_of(sector, Aperture(channels)).white.length


def hann(cells, axis):
    """What a Hann window before a transform does to the cells after it."""
    return (cells - (np.roll(cells, 1, axis) + np.roll(cells, -1, axis)) / 2) / np.sqrt(1.5)


def textured(rng, shape, rho, texture):
    speckle = oracle.gaussian(rng, shape) @ np.linalg.cholesky(oracle.covariance(shape[-1], rho)).T
    return speckle * np.sqrt(texture)[..., None]


def background(name, rng, shape=(32, 256, 8)):
    noise, cells, along = oracle.gaussian(rng, shape), shape[:-1], np.linspace(0, 1, shape[-2])
    match name:
        case "noise":
            frame = noise
        case "correlated":
            frame = hann(noise, -2)
        case "roll-off":
            frame = noise * (2 - along[:, None]) / (1 + (2.2 * along[:, None] - 1.1) ** 24)
        case "jammer":
            frame = noise + 300 * oracle.gaussian(rng, (*cells, 1)) * oracle.steer(-0.8, shape[-1])
        case "compound":
            frame = textured(rng, shape, 0.5, rng.gamma(1.2, 1 / 1.2, cells))
        case "spiky":
            frame = textured(rng, shape, 0.9, rng.gamma(0.4, 1 / 0.4, cells)) + noise / 50
        case "heavy tail":
            frame = textured(rng, shape, 0.7, 1 / rng.gamma(2.0, 1, cells))
        case "shore":
            frame = noise + 8 * (along < 0.61)[:, None] * textured(
                rng, shape, 0.95, rng.gamma(1, 1, cells)
            )
        case "two bins":
            frame = noise
            frame[:2] += 20 * textured(rng, shape, 0.9, rng.gamma(0.6, 1, cells))[:2]
        case "drifting":
            phases = 1.5 * along + rng.uniform(-3, -1.5, (*shape[:-2], 1))
            ridge = textured(rng, shape, 0.999, rng.gamma(2, 0.5, cells))
            frame = noise + 20 * ridge * oracle.steer(phases, shape[-1])
    return frame.astype(np.complex64)


def echo(shape, doppler, cell, phase, snr_db, taper=np.hanning):
    """A point between cells, with the sidelobes that both transforms give it."""
    profiles = []
    for place, size in (doppler, shape[0]), (cell, shape[1]):
        weights = taper(size + 2)[1:-1]
        tone = np.exp(2j * np.pi * place * np.arange(size) / size)
        profiles.append(np.fft.fft(weights * tone) / weights.sum())
    return 10 ** (snr_db / 20) * np.outer(*profiles)[..., None] * oracle.steer(phase, shape[2])


def with_echoes(frame, rng):
    """Strong echoes of 2 to 8 cells, on which Tyler's iteration creeps; and many weak ones."""
    (bins, ranges, channels), cells = frame.shape, np.arange(frame.shape[1])
    starts, lengths = rng.integers(ranges, size=(bins, 1)), rng.integers(2, 9, (bins, 1))
    strong = ((cells >= starts) & (cells < starts + lengths)) * 10 ** rng.uniform(0, 3, (bins, 1))
    strong = strong * oracle.gaussian(rng, (bins, ranges)) * (rng.random((bins, 1)) < 0.3)
    frame = frame + strong[..., None] * oracle.steer(rng.uniform(-3, 3, (bins, 1)), channels)
    weak = np.nonzero(rng.random((bins, ranges)) < 0.02)
    sizes = np.abs(np.diff(frame[weak])).min(axis=1, initial=3) * 10 ** rng.uniform(
        -0.3, 1.2, len(weak[0])
    )
    frame[weak] += sizes[:, None] * oracle.steer(rng.uniform(-3, 3, len(sizes)), channels)
    return frame.astype(np.complex64)


def report_of(cube, detector, window, first_cell=0):
    """Through the whole chain, with no front end."""
    settings = ChainSettings(FrontEnd(), detector, window, shortcut=False)
    processor = Processor(settings, Passes(1), MemoryBudget(2**30))
    return processor.process(Frame(0, cube, first_cell=first_cell)).report
