"""Settings that are allowed, but can hardly be what was meant."""

import logging
import math
from collections.abc import Iterator

from thetamle.core.arrays import MAX_CHANNELS
from thetamle.core.geometry.ambiguity import ambiguities
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.positions import Region
from thetamle.core.geometry.sector import FULL_CIRCLE, Sector, beyond, phase_of_angle
from thetamle.daemon.config.schema import Config, DetectorSettings, SectorSettings

_log = logging.getLogger(__name__)

_RAW_AXES = ("pulse", "chirp", "sample")
_ABSURD_PFA = 0.2


def warn_of_doubts(config: Config) -> None:
    for doubt in doubts(config):
        _log.warning("%s", doubt)


def doubts(config: Config) -> Iterator[str]:
    yield from _of_the_input(config)
    yield from config.installation.doubts
    sectors = zip(config.sectors_by_key().items(), config.build_sectors().values(), strict=True)
    for (key, settings), sector in sectors:
        if isinstance(sector, Region):
            for each in ambiguities(manifold_of(sector, Aperture(sector.channels)), sector.box):
                yield f"[{key}] is ambiguous: {each}"
        else:
            yield from _of_a_row(key, settings, sector, config.array.spacing_wavelengths)
    yield from _of_the_threshold(config.detector, config.live_channels() or MAX_CHANNELS)


def _of_the_input(config: Config) -> Iterator[str]:
    link = config.input
    for key, value in ("shape", link.shape), ("vlen", link.vlen):
        if value is not None and link.kind != "gnuradio":
            yield f'input.{key} does nothing to a "{link.kind}" input: is input.kind "gnuradio"?'
    raw = [name for name in config.file.axes or () if name.strip().lower().startswith(_RAW_AXES)]
    if raw and config.front_end.transform is None:
        yield (
            f"the axis {raw[0]!r} is taken for cells as it is: to transform it, set frontend.kind "
            'to "fmcw", "pulsed" or "doppler"'
        )


def _of_a_row(key: str, settings: SectorSettings, sector: Sector, spacing: float) -> Iterator[str]:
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
        if phase_of_angle(high, spacing) - phase_of_angle(low, spacing) > 2 * math.pi + 1e-9:
            clear_deg = math.degrees(math.asin(min(1 / (2 * spacing), 1)))
            yield (
                f"with array.spacing_wavelengths = {spacing:g}, several angles in [{key}] give the "
                f"same phase, so angles are ambiguous: it can tell ±{clear_deg:.1f}° of broadside"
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


def _of_the_threshold(detector: DetectorSettings, channels: int) -> Iterator[str]:
    if isinstance(threshold := detector.threshold, str):
        return
    if (1 - threshold) ** (channels - 1) > _ABSURD_PFA:  # the least rate: one angle, no estimate
        yield (
            f"detector.threshold = {threshold:g} is a level of the statistic, which noise often "
            "exceeds: for a false-alarm rate, set detector.pfa instead"
        )
    elif detector.pfa != DetectorSettings.pfa:
        yield f"detector.pfa is not used, since detector.threshold = {threshold:g} is a number"
