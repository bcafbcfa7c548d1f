"""What the simulated array sees. Powers are per element, relative to the mean clutter power."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from thetamle.core.arrays import MAX_CHANNELS, MIN_CHANNELS, Floats
from thetamle.core.checks import require, require_choice, require_count
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import AnySector, manifold_of
from thetamle.core.geometry.directions import angles_of, unit_vectors
from thetamle.core.geometry.manifold import Manifold, steering_parameters_of
from thetamle.core.geometry.positions import Region
from thetamle.core.geometry.sector import Sector, phase_of_angle, require_angle

TEXTURES = ("chi2", "gamma", "inverse-gamma", "none")

MAX_FRAME_BYTES = 2**30


@dataclass(frozen=True)
class Clutter:
    """Gaussian speckle with covariance ρ^|n−m|·e^{j(n−m)·ridge}, times a random power of mean 1.

    For an array that is not a uniform row, |n − m| is the distance in half wavelengths.
    """

    texture: str = "chi2"
    nu: float = 3.0  # the texture's degrees of freedom or shape; smaller is spikier
    rho: float = 0.4
    ridge_deg: float = 0.0

    def __post_init__(self) -> None:
        require_choice("texture", self.texture, TEXTURES)
        least = 1 if self.texture == "inverse-gamma" else 0
        rule = f"must be above {least} for this texture"
        require(least < self.nu < math.inf, "nu", self.nu, rule)
        require(-1 <= self.rho <= 1, "rho", self.rho, "must be from -1 to 1")
        require_angle("ridge_deg", self.ridge_deg, 180)


@dataclass(frozen=True)
class Interferer:
    """A noise jammer: one direction, in every snapshot."""

    angle_deg: float
    power_db: float
    elevation_deg: float = 0.0

    def __post_init__(self) -> None:
        require_angle("angle_deg", self.angle_deg, 180)
        require_angle("elevation_deg", self.elevation_deg)
        _require_level("power_db", self.power_db)


@dataclass(frozen=True)
class Mover:
    """A point target of constant power. Its range wraps around at the ends of the frame."""

    cell: float
    snr_db: float = 15.0
    mismatch_rad: float | None = None  # φ − θ, from the sector's centre
    angle_deg: float | None = None
    speed: float = 0.0  # in range cells per frame
    doppler: float = 0  # a bin; among pulses it may be negative, or lie between bins
    elevation_deg: float = 0.0
    velocity_mps: float | None = None  # among pulses, it stands for both `speed` and `doppler`

    def __post_init__(self) -> None:
        _require_level("snr_db", self.snr_db)
        require(math.isfinite(self.speed), "speed", self.speed, "must be finite")
        require_angle("angle_deg", self.angle_deg or 0, 180)
        require_angle("elevation_deg", self.elevation_deg)
        aimed = self.angle_deg is not None or not self.elevation_deg
        require(aimed, "elevation_deg", self.elevation_deg, "needs angle_deg too")
        if self.velocity_mps is not None:
            rule = "must be finite, and cannot go with speed or doppler, which it sets"
            allowed = math.isfinite(self.velocity_mps) and not (self.speed or self.doppler)
            require(allowed, "velocity_mps", self.velocity_mps, rule)
        if self.mismatch_rad is not None:
            alone, finite = self.angle_deg is None, math.isfinite(self.mismatch_rad)
            require(alone, "mismatch_rad", self.mismatch_rad, "give this or angle_deg, not both")
            require(finite, "mismatch_rad", self.mismatch_rad, "must be finite")


@dataclass(frozen=True)
class Scene:
    least_channels: ClassVar[int] = MIN_CHANNELS

    sector: AnySector
    spacing_wavelengths: float = 0.5
    channels: int = 8
    cells: int = 512
    doppler_bins: int = 0  # 0: frames have no Doppler axis
    secondary: int = 0  # snapshots sent with each cell; 0: the daemon takes them from the frame
    clutter: Clutter = field(default_factory=Clutter)
    noise_db: float = -30.0
    interferers: tuple[Interferer, ...] = ()
    targets: tuple[Mover, ...] = ()
    responses: tuple[complex, ...] = ()  # each channel's complex gain, if they differ

    def __post_init__(self) -> None:
        require_count("channels", self.channels, self.least_channels, MAX_CHANNELS)
        require_count("doppler_bins", self.doppler_bins, 0, 65_536)
        require_count("secondary", self.secondary, 0, 65_536)
        require_count("cells", self.cells, 1, 2**26)
        rule = f"makes a frame of {self.frame_bytes} bytes, and the limit is {MAX_FRAME_BYTES}"
        require(self.frame_bytes <= MAX_FRAME_BYTES, "cells", self.cells, rule)
        _require_level("noise_db", self.noise_db)
        self._require_directions()
        for target in self.targets:
            rule = f"must be from 0 to {self.cells - 1}"
            require(0 <= target.cell <= self.cells - 1, "target cell", target.cell, rule)
            self._require_motion(target)

    def _require_motion(self, target: Mover) -> None:
        require(target.doppler % 1 == 0, "target doppler", target.doppler, "must be a whole bin")
        rule = f"must be from 0 to {self.grid[0] - 1}, with {self.doppler_bins} Doppler bins"
        require(0 <= target.doppler < self.grid[0], "target doppler", int(target.doppler), rule)
        rule = "applies only to a scene of pulses; give doppler and speed"
        require(target.velocity_mps is None, "target velocity_mps", target.velocity_mps, rule)

    def _require_directions(self) -> None:
        if isinstance(self.sector, Sector):
            require_angle("ridge_deg", self.clutter.ridge_deg)
            for each in (*self.interferers, *self.targets):
                require_angle("angle_deg", getattr(each, "angle_deg", 0) or 0)
            return
        rule = f"must be the array's {self.sector.channels}"
        require(self.channels == self.sector.channels, "channels", self.channels, rule)
        rule = "can be negative only for a uniform row"
        require(self.clutter.rho >= 0, "rho", self.clutter.rho, rule)
        for each in self.targets:
            rule = "applies only to a uniform row; give angle_deg and elevation_deg"
            require(each.mismatch_rad is None, "mismatch_rad", each.mismatch_rad, rule)

    @property
    def manifold(self) -> Manifold:
        return manifold_of(self.sector, Aperture(self.channels), self.spacing_wavelengths)

    def parameters_toward(self, angle_deg: float, elevation_deg: float = 0.0) -> Floats:
        if isinstance(self.sector, Region) or elevation_deg:
            direction = unit_vectors(*np.radians([angle_deg, elevation_deg]))
            return self.manifold.parameters_toward(direction)
        phase_rad = phase_of_angle(angle_deg, self.spacing_wavelengths)
        return steering_parameters_of(np.array([phase_rad]))

    def parameters_of(self, target: Mover) -> Floats:
        """The target's steering parameters, (4,)."""
        if target.angle_deg is not None:
            return self.parameters_toward(target.angle_deg, target.elevation_deg)
        if isinstance(self.sector, Region):
            return self.manifold.parameters_toward(self.sector.box.centre)
        return steering_parameters_of(np.array([self.sector.theta + (target.mismatch_rad or 0.0)]))

    @property
    def grid(self) -> tuple[int, int]:
        return max(self.doppler_bins, 1), self.cells

    @property
    def frame_bytes(self) -> int:
        return 8 * math.prod(self.grid) * self.channels * (1 + self.secondary)


def across(sector: AnySector, share: float) -> Mover:
    """A target at a share, from −1 to 1, of the way from the sector's centre to a corner."""
    if isinstance(sector, Sector):
        return Mover(0, mismatch_rad=share * sector.beta)
    azimuth_deg, elevation_deg = np.degrees(angles_of(sector.box.at(share, share))).tolist()
    return Mover(0, angle_deg=azimuth_deg, elevation_deg=elevation_deg)


def default_targets(sector: AnySector, cells: int) -> tuple[Mover, ...]:
    """Four targets from the sector's centre to near its edge, in step so that they never cross."""
    return tuple(
        replace(across(sector, share), cell=cells * (2 * n + 1) // 8, speed=0.5)
        for n, share in enumerate((0.0, 0.4, -0.6, 0.9))
    )


def _require_level(name: str, level_db: float) -> None:
    require(level_db <= 200, name, level_db, "must be at most 200")
