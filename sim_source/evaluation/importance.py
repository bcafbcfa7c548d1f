"""Importance sampling: white snapshots with frequent false alarms, and weights that undo the bias.

Whiten K + 1 Gaussian snapshots by their own scatter matrix. The CUT's direction u is then uniform,
1 − ‖CUT‖² is s ~ Beta(K − N + 1, N), and both are independent of everything else. An alarm needs a
small s or a u near the sector's steering curve, so those two alone are drawn from their tails.
The weights are exact for any detector, and vary least for one that uses the sample covariance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.geometry.directions import Box, unit_vectors
from thetamle.core.geometry.manifold import steering_parameters_of
from thetamle.core.geometry.sector import Sector, edges
from thetamle.sim_source.evaluation.background import Background
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import gaussian

_CURVE_GRID, _AREA_GRID = 20_001, 101
_WIDEST_SPACING_RAD, _MAX_ANCHORS = 0.15, 1024


class Trials(NamedTuple):
    snapshots: Complexes  # (trials, 1 + K, N): the CUT, then its secondary data
    weights: Floats


class AlarmSampler:
    """A sampler tuned for a false-alarm rate near `rate`. It serves for higher rates too."""

    def __init__(self, scene: Scene, secondary: int, rate: float) -> None:
        self._secondary, channels, background = secondary, scene.channels, Background(scene)
        alarm_radius_rad = rate ** (0.5 / (channels - 1))
        spacing_rad = min(_WIDEST_SPACING_RAD, alarm_radius_rad / 2)
        if isinstance(scene.sector, Sector):
            self._anchors = _along_curve(background, scene.sector, spacing_rad)
        else:
            candidates = background.whitened_steering(_candidates(scene, scene.sector.box))
            self._anchors = _spread_out(candidates, spacing_rad)
        # A tail probability is drawn as U^depth, so its logarithm averages −depth.
        depth = -0.8 * math.log(rate)
        loss_share = 0.7 * min(0.5, channels / (secondary + 2))
        self._loss_depth = max(1.0, depth * loss_share)
        self._angle_depth = max(1.0, depth * (1 - loss_share))

    def draw(self, rng: np.random.Generator, count: int) -> Trials:
        channels = self._anchors.shape[1]
        plain = gaussian(rng, (count, channels, 1 + self._secondary)).astype(np.complex128)
        cut, rest = plain[..., :1], plain[..., 1:]
        scatter = rest @ _adjoint(rest)
        whole = np.linalg.cholesky(scatter + cut @ _adjoint(cut))

        directions, angle_density = self._draw_directions(rng, whole)
        tails = (1 - rng.random(count)) ** self._loss_depth
        losses = betaincinv(self._secondary - channels + 1, channels, tails)[:, None, None]
        loss_density = _tilted_density(tails, self._loss_depth)

        cut = whole @ directions
        shrunk = whole - (1 - np.sqrt(losses)) * cut @ _adjoint(directions)
        rest = shrunk @ np.linalg.inv(np.linalg.cholesky(scatter)) @ rest
        snapshots = np.concatenate([cut * np.sqrt(1 - losses), rest], axis=2).swapaxes(1, 2)
        return Trials(snapshots, 1 / (angle_density * loss_density))

    def _draw_directions(
        self, rng: np.random.Generator, whole: Complexes
    ) -> tuple[Complexes, Floats]:
        """Unit vectors (count, N, 1) near random anchors, and their density relative to uniform."""
        count, channels, _ = whole.shape
        anchors = _unit(np.linalg.inv(whole) @ self._anchors.T)
        chosen = np.take_along_axis(anchors, rng.integers(anchors.shape[2], size=(count, 1, 1)), 2)
        aside = gaussian(rng, chosen.shape)
        aside = _unit(aside - chosen * (_adjoint(chosen) @ aside))
        # A uniform direction has a squared sine under x with probability x^(N−1).
        sines_squared = rng.random((count, 1, 1)) ** (self._angle_depth / (channels - 1))
        directions = np.sqrt(1 - sines_squared) * chosen + np.sqrt(sines_squared) * aside
        to_each = np.maximum(1 - np.abs(_adjoint(directions) @ anchors)[:, 0] ** 2, 1e-9**2)
        tails = np.maximum(to_each ** (channels - 1), 1e-300)
        return directions, _tilted_density(tails, self._angle_depth).mean(axis=1)


def _tilted_density(tails: Floats, depth: float) -> Floats:
    """The density of U^depth."""
    return tails ** (1 / depth - 1) / depth


def _along_curve(background: Background, sector: Sector, spacing_rad: float) -> Complexes:
    """Whitened steering vectors at equal angles from one to the next, so that nulls get many."""
    phases = np.linspace(*edges(sector), _CURVE_GRID)
    curve = _unit(background.whitened_steering(steering_parameters_of(phases[:, None])).T)
    cosines = np.abs((curve[:, :-1].conj() * curve[:, 1:]).sum(axis=0))
    travelled = np.concatenate([[0], np.arccos(cosines.clip(max=1)).cumsum()])
    count = min(round(travelled[-1] / spacing_rad) + 1, _MAX_ANCHORS)
    marks = (np.arange(count) + 0.5) * travelled[-1] / count
    anchor_phases = np.interp(marks, travelled, phases)
    return background.whitened_steering(steering_parameters_of(anchor_phases[:, None]))


def _candidates(scene: Scene, box: Box) -> Floats:
    """Steering parameters on a grid over the sector, and on shrinking rings around interferers."""
    places = np.linspace(-1, 1, _AREA_GRID)
    toward = [box.at(*np.meshgrid(places, places)).reshape(-1, 3)]
    rings = np.outer(np.geomspace(1e-7, 0.1, 60), np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
    for each in scene.interferers:
        azimuth, elevation = np.radians([each.angle_deg, each.elevation_deg])
        near = unit_vectors(azimuth + rings.real, elevation + rings.imag)
        toward.append(near[box.holds(near)])
    return scene.manifold.parameters_toward(np.vstack(toward))


def _spread_out(vectors: Complexes, spacing_rad: float) -> Complexes:
    """Choose among (count, N) vectors by farthest-point sampling, down to `spacing_rad`."""
    units, nearness = _unit(vectors.T), np.zeros(len(vectors))
    chosen: list[int] = []
    while nearness.min() < math.cos(spacing_rad) and len(chosen) < _MAX_ANCHORS:
        chosen.append(int(nearness.argmin()))
        nearness = np.maximum(nearness, np.abs(units[:, chosen[-1]].conj() @ units))
    return vectors[chosen]


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def _unit(columns: Complexes) -> Complexes:
    scaled: Complexes = columns / np.linalg.norm(columns, axis=-2, keepdims=True)
    return scaled
