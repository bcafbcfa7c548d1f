"""Frames of a scene, with the truth about them. A seed and a `seq` fix each frame."""

import itertools
import math
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Array, Complexes
from thetamle.core.geometry.positions import Region
from thetamle.core.messages import Frame, Report
from thetamle.sim_source.pulsed import PulsedScene
from thetamle.sim_source.scene import Clutter, Mover, Scene


class Truth(msgspec.Struct, frozen=True, omit_defaults=True):
    """Where one target really is in one frame."""

    cell: int
    doppler: int
    phase_rad: float
    angle_deg: float
    snr_db: float
    elevation_deg: float | None = None


def simulate(scene: Scene, seed: int, seq: int) -> tuple[Frame, list[Truth]]:
    """Frame `seq`, with snapshots ([doppler,] cells, N), and the truth of each target in order.

    The snapshots of a `PulsedScene` are (pulses, cells, N).
    """
    rng = np.random.default_rng([seed, seq])
    if isinstance(scene, PulsedScene):
        targets = [scene.in_bins_and_cells(each) for each in scene.targets]
        samples = _pulses(scene, rng, targets, seq)
        return Frame(seq, samples), [_locate(scene, target, seq) for target in targets]
    snapshots = _background(scene, rng, scene.grid)
    truths = [_locate(scene, target, seq) for target in scene.targets]
    for truth, target in zip(truths, scene.targets, strict=True):
        amplitude = 10 ** (truth.snr_db / 20) * np.exp(2j * np.pi * rng.random())
        vector = scene.manifold.steering(scene.parameters_of(target))
        snapshots[truth.doppler, truth.cell] += amplitude * vector
    secondary = _background(scene, rng, (*scene.grid, scene.secondary))
    if scene.responses:
        snapshots *= scene.responses
        secondary *= scene.responses
    if not scene.doppler_bins:
        snapshots, secondary = snapshots[0], secondary[0]
    return Frame(seq, snapshots, secondary if scene.secondary else None), truths


def covariances(scene: Scene) -> tuple[Complexes, Complexes]:
    """The (N, N) covariances of the textured clutter, and of the steady noise and interference."""
    factor = _speckle_factor(scene)
    steady = np.eye(scene.channels, dtype=np.complex128) * 10 ** (scene.noise_db / 10)
    for signature in _signatures(scene):
        steady += np.outer(signature, signature.conj())
    return factor @ factor.conj().T, steady


def _locate(scene: Scene, target: Mover, seq: int) -> Truth:
    bearings = scene.manifold.bearings(scene.parameters_of(target)[None])
    phase, angle, _, elevation = (each.item() for each in bearings)
    cell = math.floor(target.cell + target.speed * seq + 0.5) % scene.cells
    known = None if math.isnan(elevation) else elevation
    return Truth(cell, round(target.doppler) % scene.grid[0], phase, angle, target.snr_db, known)


def _pulses(
    scene: PulsedScene, rng: np.random.Generator, targets: list[Mover], seq: int
) -> Complexes:
    samples = np.zeros((*scene.grid, scene.channels), np.complex64)
    if scene.surface:
        modes, tones, vectors = (each.astype(np.complex64) for each in scene.patches)
        weights = gaussian(rng, (modes.shape[1], scene.cells, len(vectors)))
        amplitudes = np.tensordot(modes, weights, 1)  # (pulses, cells, patches)
        amplitudes *= tones[:, None]
        samples += amplitudes @ vectors
        samples *= np.sqrt(draw_texture(scene.clutter, rng, scene.cells), dtype=np.float32)[:, None]
    _add_noise_and_interference(scene, rng, samples.reshape(-1, scene.channels))
    for target in targets:
        amplitude = 10 ** (target.snr_db / 20) * np.exp(2j * np.pi * rng.random())
        echo = amplitude * scene.echo_of(target)
        # Two cells share the echo's power, so that it moves in range without a jump.
        before, share = divmod(target.cell + target.speed * seq, 1)
        samples[:, int(before) % scene.cells] += math.cos(share * math.pi / 2) * echo
        samples[:, int(before + 1) % scene.cells] += math.sin(share * math.pi / 2) * echo
    if scene.responses:
        samples *= scene.responses
    return samples


def _background(scene: Scene, rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Clutter, noise and interference: complex64 (*shape, N)."""
    factor = _speckle_factor(scene).astype(np.complex64)
    snapshots = gaussian(rng, (math.prod(shape), scene.channels)) @ factor.T
    texture = draw_texture(scene.clutter, rng, len(snapshots))
    snapshots *= np.sqrt(texture, dtype=np.float32)[:, None]
    _add_noise_and_interference(scene, rng, snapshots)
    return snapshots.reshape(*shape, scene.channels)


def _add_noise_and_interference(
    scene: Scene, rng: np.random.Generator, snapshots: Complexes
) -> None:
    """In place, to snapshots of (count, N)."""
    if scene.noise_db > -math.inf:
        snapshots += 10 ** (scene.noise_db / 20) * gaussian(rng, snapshots.shape)
    for signature in _signatures(scene):
        snapshots += gaussian(rng, (len(snapshots), 1)) * signature


def _signatures(scene: Scene) -> Iterator[Complexes]:
    """Each interferer's steering vector, at its amplitude."""
    for interferer in scene.interferers:
        parameters = scene.parameters_toward(interferer.angle_deg, interferer.elevation_deg)
        yield 10 ** (interferer.power_db / 20) * scene.manifold.steering(parameters)


def gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Circular complex Gaussian samples of unit power."""
    parts = rng.standard_normal((*shape, 2), np.float32) * math.sqrt(0.5)
    return parts.view(np.complex64)[..., 0]


def _speckle_factor(scene: Scene) -> Complexes:
    """A square root of the speckle's covariance, in a form that stays valid at ρ = ±1."""
    rho, elements = float(scene.clutter.rho), np.arange(scene.channels)
    if isinstance(scene.sector, Region):
        places = np.array(scene.sector.geometry.positions_wavelengths)
        powers, axes = np.linalg.eigh(rho ** (2 * np.linalg.norm(places - places[:, None], axis=2)))
        factor = axes * np.sqrt(powers.clip(0))
    else:
        factor = np.tril(rho ** np.abs(np.subtract.outer(elements, elements)))
        factor[:, 1:] *= math.sqrt(1 - rho**2)
    ridge = scene.manifold.steering(scene.parameters_toward(scene.clutter.ridge_deg))
    steered: Complexes = ridge[:, None] * factor
    return steered


def draw_texture(clutter: Clutter, rng: np.random.Generator, count: int) -> Array:
    match clutter.texture:
        case "chi2":
            return rng.chisquare(clutter.nu, count) / clutter.nu
        case "gamma":
            return rng.standard_gamma(clutter.nu, count) / clutter.nu
        case "inverse-gamma":
            return (clutter.nu - 1) / rng.standard_gamma(clutter.nu, count)
        case _:
            return np.ones(count)


class Sink(Protocol):
    """Where frames go; `thetamle.daemon.client.Publisher` is one."""

    def send(
        self,
        snapshots: ArrayLike,
        secondary: ArrayLike | None = None,
        *,
        time_ns: int | None = None,
        extra: Mapping[str, object] | None = None,
    ) -> int: ...


def publish(
    scene: Scene,
    seed: int,
    sink: Sink,
    rate_hz: float,
    frames: int | None,
    stop: threading.Event,
) -> Iterator[tuple[Frame, list[Truth]]]:
    """Send `frames` frames, or go on until `stop`, and yield each one once it is sent.

    A rate of 0 means as fast as possible. Lost time is not made up with a burst. Pulses are
    stamped with the scene's own time, so that Doppler and range rate agree at any rate.
    """
    due, began_ns = time.monotonic(), time.time_ns()
    for seq in itertools.islice(itertools.count(), frames):
        frame, truths = simulate(scene, seed, seq)
        due = max(due, time.monotonic())
        if stop.wait(due - time.monotonic()):
            return
        time_ns = None
        if isinstance(scene, PulsedScene):
            time_ns = began_ns + round(1e9 * seq * scene.period_s)
        extra = {"truth": msgspec.to_builtins(truths)}
        sink.send(frame.snapshots, frame.secondary, time_ns=time_ns, extra=extra)
        yield frame, truths
        due += 1 / rate_hz if rate_hz else 0


@dataclass
class Score:
    """Running totals. A hit is a detection in a target's own cell; any other is a false alarm."""

    frames: int = 0
    hits: Counter[int] = field(default_factory=Counter)  # by the target's index in the truth
    misses: int = 0
    false_alarms: int = 0
    empty_cells: int = 0  # cells that were tested and hold no target

    def add(self, report: Report, truths: list[Truth]) -> int:
        """Count one frame, unless no cell of it was tested, and return its hits."""
        if not report.tested:
            return 0
        detected = {(each.doppler, each.cell) for each in report.detections}
        occupied = [(truth.doppler, truth.cell) for truth in truths]
        found = [index for index, place in enumerate(occupied) if place in detected]
        self.frames += 1
        self.hits.update(found)
        self.misses += len(truths) - len(found)
        self.false_alarms += len(detected.difference(occupied))
        self.empty_cells += report.tested - len(set(occupied))
        return len(found)
