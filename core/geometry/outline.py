"""A sector's outline for plots, along the one angle that detections call `angle_deg`."""

import math
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Floats
from thetamle.core.geometry.construction import AnySector
from thetamle.core.geometry.directions import unit_vectors
from thetamle.core.geometry.linear import LinearManifold
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.sector import Sector, angle_of_phase


class Outline(NamedTuple):
    nominal_deg: float
    spans_deg: list[list[float]]  # several if it wraps around, or has grating lobes

    @classmethod
    def of(cls, sector: AnySector, manifold: Manifold) -> "Outline":
        if isinstance(sector, Sector):
            spacing = manifold.spacing_wavelengths if isinstance(manifold, LinearManifold) else 0.5
            return cls(float(angle_of_phase(sector.theta, spacing)), spans_deg(sector, spacing))
        azimuth, elevation, width, height = map(math.degrees, sector.box)
        centre, reach = (elevation, height) if manifold.is_upright else (azimuth, width)
        spans = (centre + np.array([[-360], [0], [360]]) + [-reach, reach]).clip(-180, 180)
        return cls(centre, spans[(spans[:, 0] < 180) & (spans[:, 1] > -180)].tolist())

    @property
    def reach_deg(self) -> int:
        """How far to each side of broadside a plot must extend."""
        return 180 if np.abs(self.spans_deg).max(initial=0) > 90 + 1e-6 else 90


def parameters_at(manifold: Manifold, angles_deg: Floats, elevation_deg: float) -> Floats:
    angles = np.radians(angles_deg)
    if manifold.is_upright:
        return manifold.parameters_toward(unit_vectors(0, angles))
    return manifold.parameters_toward(unit_vectors(angles, math.radians(elevation_deg)))


def spans_deg(sector: Sector, spacing_wavelengths: float) -> list[list[float]]:
    turns = np.arange(-np.ceil(spacing_wavelengths) - 1, np.ceil(spacing_wavelengths) + 2)
    centres = np.angle(np.exp(1j * sector.theta)) + 2 * np.pi * turns
    sines = (centres[:, None] + [-sector.beta, sector.beta]) / (2 * np.pi * spacing_wavelengths)
    visible = sines[(sines[:, 0] < 1 - 1e-9) & (sines[:, 1] > 1e-9 - 1)]
    spans: list[list[float]] = np.degrees(np.arcsin(visible.clip(-1, 1))).tolist()
    return spans
