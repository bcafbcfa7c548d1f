"""A sector of a uniform row: an interval of the phase step between adjacent elements."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.checks import require


@dataclass(frozen=True)
class Sector:
    """The phases from `theta − beta` to `theta + beta`, in radians. It may cross ±π."""

    theta: float
    beta: float

    def __post_init__(self) -> None:
        require(math.isfinite(self.theta), "theta", self.theta, "must be finite")
        require(0 <= self.beta <= math.pi, "beta", self.beta, "must be from 0 to π")

    @classmethod
    def from_degrees(cls, centre: float, half_width: float, spacing: float = 0.5) -> Self:
        """The angles within `half_width` of `centre`, cut off at ±90°; `spacing` in wavelengths."""
        require_angle("centre", centre)
        require(0 <= half_width <= 180, "half_width", half_width, "must be from 0 to 180")
        require_spacing(spacing)
        low = phase_of_angle(max(centre - half_width, -90), spacing)
        high = phase_of_angle(min(centre + half_width, 90), spacing)
        return cls((low + high) / 2, min((high - low) / 2, math.pi))

    def split(self, parts: int) -> list["Sector"]:
        """Equal sectors that tile this one."""
        beta = self.beta / parts
        return [Sector(self.theta + (2 * n + 1 - parts) * beta, beta) for n in range(parts)]


FULL_CIRCLE = Sector(0.0, math.pi)


def edges(sector: Sector) -> tuple[float, float]:
    return sector.theta - sector.beta, sector.theta + sector.beta


def wrapped(phase_rad: ArrayLike) -> Floats:
    """The same phase, from −π to π."""
    phases: Floats = (np.asarray(phase_rad, float) + np.pi) % (2 * np.pi) - np.pi
    return phases


def beyond(sector: Sector, phase_rad: ArrayLike) -> Floats:
    """How far outside the sector each phase is, in radians, or 0 if it is inside."""
    return np.maximum(np.abs(wrapped(np.subtract(phase_rad, sector.theta))) - sector.beta, 0)


def require_angle(name: str, angle_deg: float, most_deg: int = 90) -> None:
    require(abs(angle_deg) <= most_deg, name, angle_deg, f"must be from -{most_deg} to {most_deg}")


def require_spacing(spacing_wavelengths: float) -> None:
    allowed = 0 < spacing_wavelengths <= 100
    require(allowed, "spacing", spacing_wavelengths, "must be above 0 and at most 100")


def steering(phase_rad: ArrayLike, channels: int) -> Complexes:
    """p(φ) = [1, e^{jφ}, …, e^{j(N−1)φ}], with the channels on a new last axis."""
    return np.exp(1j * np.multiply.outer(phase_rad, np.arange(channels)))


def phase_of_angle(angle_deg: float, spacing_wavelengths: float) -> float:
    """φ = 2π (d/λ) sin(angle)."""
    return 2 * math.pi * spacing_wavelengths * math.sin(math.radians(angle_deg))


def angle_of_phase(phase_rad: ArrayLike, spacing_wavelengths: float) -> Floats:
    """The angle in degrees. A phase that no angle gives is moved by whole turns to one that does.

    Under half-wavelength spacing there may be none, and the nearer of ±90° is returned.
    """
    turns = np.asarray(phase_rad, float) / (2 * np.pi)
    reach = max(spacing_wavelengths, 0.5)
    turns = turns - np.sign(turns) * np.ceil(np.maximum(np.abs(turns) - reach - 1e-12, 0))
    angles: Floats = np.degrees(np.arcsin(np.clip(turns / spacing_wavelengths, -1, 1)))
    return angles
