"""Warnings about settings that are allowed, but can hardly be what was meant."""

import math
from collections.abc import Iterator

import numpy as np

from thetamle.core.arrays import MAX_DIMENSIONS, Floats
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.directions import Box, angles_of
from thetamle.core.geometry.linear import LinearManifold
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.planar import SAME_WAVE, PlanarManifold
from thetamle.core.geometry.positions import Region
from thetamle.core.geometry.sector import FULL_CIRCLE, Sector, beyond, phase_of_angle
from thetamle.daemon.advice import Log
from thetamle.daemon.config.schema import Config, DetectorSettings, SectorSettings

_log = Log(__name__)

_RAW_AXES = ("pulse", "chirp", "sample")
_ABSURD_PFA = 0.2

_SECTOR_GRID = np.linspace(-0.93, 0.93, 9)  # avoids the edges, where most sectors are ambiguous
_DIRECTION_TOLERANCE = 0.03  # as a distance between unit vectors
_WIDEST_SPAN_RAD = math.tau / math.sin(math.radians(80))  # antennas hardly see beyond that angle
_STEPS_PER_BEAM, _GRATING_LOBE = 32, 0.98


def doubts(config: Config) -> Iterator[str]:
    yield from _input_warnings(config)
    yield from config.installation.doubts
    channels = config.live_channels() or config.file.channels
    if channels != 1:  # one channel ignores a sector's angles
        yield from _sector_warnings(config)
    yield from _threshold_warnings(config.detector, config.live_channels())


def _sector_warnings(config: Config) -> Iterator[str]:
    sectors = zip(config.sectors_by_key().items(), config.build_sectors().values(), strict=True)
    for (key, settings), sector in sectors:
        if isinstance(sector, Region):
            for each in ambiguities(manifold_of(sector, Aperture(sector.channels)), sector.box):
                yield f"[{key}] is ambiguous: {each}"
        else:
            yield from _row_warnings(key, settings, sector, config.installation.spacing_wavelengths)


def warn_of_doubts(config: Config) -> None:
    profile = config.frontend.profile
    if profile and profile.choice_of_subframe and config.frontend.subframe is not None:
        _log.info("%s", profile.choice_of_subframe)  # without that setting, it is a doubt
    for doubt in doubts(config):
        _log.warning("%s", doubt, extra={"reason": "setting"})


def _input_warnings(config: Config) -> Iterator[str]:
    link = config.input
    for key, value in ("shape", link.shape), ("vlen", link.vlen):
        if value is not None and link.kind != "gnuradio":
            yield f'input.{key} does nothing to a "{link.kind}" input: is input.kind "gnuradio"?'
    code = config.front_end.code
    if code.has_empty_bands and not config.unfolds_doppler:
        yield (
            "without frontend.unfold_doppler, Doppler division gives the wrong speed and angle to "
            f"every echo that is faster than 1/{code.chirps} of the profile's top speed"
        )
    raw = [name for name in config.file.axes or () if name.strip().lower().startswith(_RAW_AXES)]
    if raw and config.front_end.transform is None:
        yield (
            f"the axis {raw[0]!r} is taken for cells, with no transform: to transform it, set "
            'frontend.kind to "fmcw", "pulsed" or "doppler"'
        )


def _row_warnings(
    key: str, settings: SectorSettings, sector: Sector, spacing: float
) -> Iterator[str]:
    if any(settings.elevation_deg or ()):
        yield (
            f"{key}.elevation_deg does nothing, since a row has no height: for another array, set "
            "array.board or array.positions_wavelengths"
        )
    centre, half_width = settings.centre_deg, settings.half_width_deg
    if centre is not None and half_width is not None:
        if abs(centre) + half_width > 90:
            yield f"a row cannot tell front from back, so [{key}] is cut off at ±90°"
        low, high = max(centre - half_width, -90), min(centre + half_width, 90)
        if phase_of_angle(high, spacing) - phase_of_angle(low, spacing) > _WIDEST_SPAN_RAD:
            limit_deg = math.degrees(math.asin(min(1 / (2 * spacing), 1)))
            yield (
                f"with array.spacing_wavelengths = {spacing:g}, several angles in [{key}] give the "
                f"same phase, so angles are ambiguous beyond ±{limit_deg:.1f}° of broadside"
            )
        return
    reach_rad = phase_of_angle(90, spacing)
    if abs(sector.theta) > max(reach_rad, 2 * math.pi):
        yield (
            f"{key}.theta_rad = {sector.theta:g} is a phase of more than a turn: for an angle in "
            f"degrees, set {key}.centre_deg and {key}.half_width_deg"
        )
    elif beyond(sector, FULL_CIRCLE.theta) > reach_rad:
        yield f"with array.spacing_wavelengths = {spacing:g}, no angle gives a phase in [{key}]"


def _threshold_warnings(detector: DetectorSettings, channels: int | None) -> Iterator[str]:
    if isinstance(threshold := detector.threshold, str):
        return
    dimensions = MAX_DIMENSIONS  # the most that there can be, which give the lowest rate
    if channels and channels > 1 and not detector.space_time:
        dimensions = min(channels, MAX_DIMENSIONS)
    lowest_pfa = (1 - threshold) ** (dimensions - 1)  # for one angle and a known covariance
    if lowest_pfa > _ABSURD_PFA:
        yield (
            f"detector.threshold = {threshold:g} is a level of the statistic, which noise often "
            "exceeds: for a false-alarm rate, set detector.pfa instead"
        )
    elif detector.pfa != DetectorSettings.pfa:
        yield f"detector.pfa is not used, since detector.threshold = {threshold:g} is a number"


def ambiguities(manifold: Manifold, box: Box) -> Iterator[str]:
    directions = box.at(*np.meshgrid(_SECTOR_GRID, _SECTOR_GRID)).reshape(-1, 3)
    if isinstance(manifold, LinearManifold):
        yield from _linear_ambiguities(manifold, box, directions)
    elif isinstance(manifold, PlanarManifold):
        yield from _planar_ambiguities(manifold, directions)


def _linear_ambiguities(manifold: LinearManifold, box: Box, directions: Floats) -> Iterator[str]:
    if manifold.is_upright:
        if box.half_width:
            yield "the array is an upright line, so it measures no azimuth"
    elif not manifold.is_level:
        yield "the array is a slanting line, so it cannot tell azimuth from elevation"
    elif box.half_height:
        yield "the array has no height, so it measures no elevation, and assumes echoes are level"
    if not manifold.is_upright and (directions @ manifold.broadside).min() < -_DIRECTION_TOLERANCE:
        yield "the array is a line, so it cannot tell front from back"

    low, high = box.reach(manifold.axis)
    wavelengths = manifold.places * manifold.spacing_wavelengths
    shifts = np.linspace(0, high - low, 3 + int(_STEPS_PER_BEAM * 2 * np.ptp(wavelengths)))
    waves = (np.exp(1j * math.tau * shifts * each) for each in wavelengths)
    pattern = np.abs(sum(waves) / len(wavelengths)) ** 2
    inner = pattern[1:-1]
    peaks = (inner > np.maximum(pattern[:-2], _GRATING_LOBE)) & (inner >= pattern[2:])
    if peaks.any():
        limit_deg = math.degrees(math.asin(shifts[1 + peaks.argmax()] / 2))
        yield f"it has grating lobes: angles are ambiguous beyond ±{limit_deg:.0f}° of broadside"


def _planar_ambiguities(manifold: PlanarManifold, directions: Floats) -> Iterator[str]:
    images = manifold.mirrored(directions)
    distances = np.linalg.norm(images - directions, axis=1) * manifold.box.holds(images)
    if manifold.normal is not None and distances.max() > 2 * _DIRECTION_TOLERANCE:
        sides = "above from below" if abs(manifold.normal[2]) > 0.7 else "front from back"
        example = _looks_like(directions[distances.argmax()], images[distances.argmax()])
        yield f"the array is flat, so it cannot tell {sides}: {example}"

    twins = _thinned(manifold).matches(directions)[:, 1:].mT
    theirs, ours = manifold.parameters_toward(twins), manifold.parameters_toward(directions)
    fits = np.abs(manifold.steering(theirs - ours)[..., manifold.aperture.live].mean(axis=-1)) ** 2
    lobes = np.argwhere((fits > SAME_WAVE) & (manifold.beams_apart(theirs, ours) > 1))
    if len(lobes):
        part, sample = lobes[np.argmax(directions[lobes[:, 1]] @ manifold.box.centre)]
        yield f"it has grating lobes: {_looks_like(directions[sample], twins[part, sample])}"


def _thinned(manifold: PlanarManifold) -> PlanarManifold:
    """Some of a large array's elements. They have its grating lobes, and are quick to search."""
    live = manifold.aperture.live
    if len(live) <= MAX_DIMENSIONS:
        return manifold
    some = np.random.default_rng(0).choice(live, MAX_DIMENSIONS, replace=False)
    return PlanarManifold(Aperture(len(some)), manifold.box, manifold.positions_wavelengths[some])


def _looks_like(*directions: Floats) -> str:
    first, second = (
        "azimuth {:+z.0f}° at elevation {:+z.0f}°".format(*np.degrees(angles_of(each)))
        for each in directions
    )
    return f"{first} looks like {second}"
