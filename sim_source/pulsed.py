"""Scenes whose frames are pulses, (pulses, range cells, N), in clutter that has Doppler.

The surface is a ring of patches in each range cell. A patch at sin(azimuth) = u has the Doppler

    drift + slope · u / 2,   in cycles for each pulse,

and its own motion blurs that into a Gaussian spectrum. Powers are for one element and one pulse.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.checks import require, require_count
from thetamle.core.frontend.scales import Scales
from thetamle.sim_source.scene import MAX_FRAME_BYTES, Mover, Scene, default_targets

PULSES = 32

_MOST_PULSES, _MOST_SLOPE, _MOST_RHO = 1024, 100, 0.999
_LEAST_MODE = 1e-12  # of the clutter's power; a weaker way for a patch to fluctuate is left out
_DEFAULT_OFFSETS = (0.11, 0.2, -0.15, -0.25)  # of the targets from the clutter, in cycles a pulse
_DEFAULT_SNR_DB, _LEAST_FLOOR_DB = 30.0, -60.0  # over the noise, summed over channels and pulses


@dataclass(frozen=True)
class Surface:
    """How the clutter moves. Frequencies are in cycles for each pulse, or shares of the PRF."""

    slope: float = 0.0  # the quarter wavelengths that the array moves along itself in each pulse
    drift: float = 0.0  # the Doppler that all the patches share
    spread: float = 0.0  # the standard deviation of one patch's Doppler

    def __post_init__(self) -> None:
        rule = f"must be from -{_MOST_SLOPE} to {_MOST_SLOPE}"
        require(abs(self.slope) <= _MOST_SLOPE, "slope", self.slope, rule)
        rule = "is a share of the pulse rate, and must be from {} to 0.5"
        require(abs(self.drift) <= 0.5, "drift", self.drift, rule.format(-0.5))
        require(0 <= self.spread <= 0.5, "spread", self.spread, rule.format(0))

    def doppler_at(self, sines: Floats) -> Floats:
        return self.drift + self.slope * sines / 2


PLATFORM = Surface(slope=1.0, spread=0.002)
SEA = Surface(drift=0.07, spread=0.03)


class Patches(NamedTuple):
    """A patch's echo is (a random sum of the modes) × its tone × its steering vector."""

    modes: Floats  # (pulses, modes)
    tones: Complexes  # (pulses, patches)
    vectors: Complexes  # (patches, N), each at its patch's amplitude


@dataclass(frozen=True)
class PulsedScene(Scene):
    """`doppler_bins` counts the pulses. A cell's texture is the same in all those of a frame."""

    least_channels: ClassVar[int] = 1

    doppler_bins: int = PULSES
    surface: Surface | None = None  # None: there is no clutter
    scales: Scales = field(default_factory=Scales)
    period_s: float = 0.1  # from one frame to the next

    def __post_init__(self) -> None:
        require_count("pulses", self.doppler_bins, 2, _MOST_PULSES)
        require(not self.secondary, "secondary", self.secondary, "cannot go with pulses")
        super().__post_init__()
        rho, rule = self.clutter.rho, f"must be from -{_MOST_RHO} to {_MOST_RHO} for pulses"
        require(abs(rho) <= _MOST_RHO, "rho", rho, rule)
        if self.surface:
            most = MAX_FRAME_BYTES // (8 * self.doppler_bins * self._patch_count(self.surface))
            rule = f"must be at most {most}, to hold the clutter of this array, slope and pulses"
            require(self.cells <= most, "cells", self.cells, rule)

    def _require_motion(self, target: Mover) -> None:
        require(math.isfinite(target.doppler), "target doppler", target.doppler, "must be finite")
        rule = "needs frontend.range_step_m, with carrier_hz and pri_s; or give doppler and speed"
        known = target.velocity_mps is None or self._steps is not None
        require(known, "target velocity_mps", target.velocity_mps, rule)

    @property
    def _steps(self) -> tuple[float, float] | None:
        """The velocities, in m/s, of one Doppler bin and of one cell a frame, if they are known."""
        scales = self.scales.for_frame((*self.grid, self.channels))
        if not (scales.velocity_step_mps and scales.range_step_m):
            return None
        return scales.velocity_step_mps, scales.range_step_m / self.period_s

    def in_bins_and_cells(self, target: Mover) -> Mover:
        """The target, with any `velocity_mps` turned into `doppler` and `speed`."""
        if target.velocity_mps is None or self._steps is None:
            return target
        doppler, speed = (target.velocity_mps / step_mps for step_mps in self._steps)
        return replace(target, doppler=doppler, speed=speed, velocity_mps=None)

    def with_default_targets(self) -> "PulsedScene":
        """Four targets across the sector, from just beside the clutter's Doppler to far from it."""
        pulses, targets = self.doppler_bins, []
        gain_db = 10 * math.log10(pulses * self.channels)
        snr_db = max(self.noise_db, _LEAST_FLOOR_DB) + _DEFAULT_SNR_DB - gain_db
        plain = default_targets(self.sector, self.cells)
        for target, offset in zip(plain, _DEFAULT_OFFSETS, strict=True):
            angle_deg = self.manifold.bearings(self.parameters_of(target)[None]).angle_deg
            sine = np.nan_to_num(np.sin(np.radians(angle_deg)))
            doppler = pulses * ((self.surface or Surface()).doppler_at(sine).item() + offset)
            speed = doppler * self._steps[0] / self._steps[1] if self._steps else target.speed
            targets.append(replace(target, snr_db=snr_db, doppler=doppler, speed=speed))
        return replace(self, targets=tuple(targets))

    def echo_of(self, target: Mover) -> Complexes:
        """The target's samples, (pulses, N), at unit amplitude."""
        pulses = self.doppler_bins
        cycles = self.in_bins_and_cells(target).doppler / pulses * np.arange(pulses)
        vector = self.manifold.steering(self.parameters_of(target))
        return np.outer(np.exp(2j * np.pi * cycles), vector)

    @cached_property
    def patches(self) -> Patches:
        """Their powers give a half-wavelength row the covariance of `Clutter` in each pulse."""
        assert self.surface
        count, pulses = self._patch_count(self.surface), np.arange(self.doppler_bins)
        sines = (2 * np.arange(count) + 1) / count - 1
        phases_rad = np.pi * (sines - math.sin(math.radians(self.clutter.ridge_deg)))
        powers = np.abs(1 - self.clutter.rho * np.exp(1j * phases_rad)) ** -2
        toward = [self.parameters_toward(each) for each in np.degrees(np.arcsin(sines)).tolist()]
        vectors = self.manifold.steering(np.array(toward)) * np.sqrt(powers / powers.sum())[:, None]
        tones = np.exp(2j * np.pi * np.outer(pulses, self.surface.doppler_at(sines)))

        correlation = np.exp(-2 * (np.pi * self.surface.spread * (pulses[:, None] - pulses)) ** 2)
        variances, shapes = np.linalg.eigh(correlation)
        kept = variances > _LEAST_MODE * len(pulses)
        return Patches(shapes[:, kept] * np.sqrt(variances[kept]), tones, vectors)

    def clutter_covariance(self) -> Complexes:
        """That of a cell's pulses and channels, flattened in that order, at a texture of 1."""
        modes, tones, vectors = self.patches
        waves = np.einsum("pm,pk,kn->pnmk", modes, tones, vectors)
        factor = waves.reshape(self.doppler_bins * self.channels, -1)
        covariance: Complexes = factor @ factor.conj().T
        return covariance

    def _patch_count(self, surface: Surface) -> int:
        """Two for each beam of the array and its motion together, and more for a narrow pattern."""
        across = self.parameters_toward(90) - self.parameters_toward(-90)
        beams = np.ptp(self.manifold.elements @ across) / math.tau
        beams += abs(surface.slope) * self.doppler_bins
        return math.ceil(2 * beams + 5 / (1 - abs(self.clutter.rho)))
