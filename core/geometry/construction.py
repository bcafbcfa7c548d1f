"""From the sectors that a caller names to the looks that the detector searches."""

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from thetamle.core.checks import require
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import X
from thetamle.core.geometry.linear import LinearManifold
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.geometry.planar import PlanarManifold
from thetamle.core.geometry.positions import Region, axes_of
from thetamle.core.geometry.sector import Sector

AnySector = Sector | Region

DEFAULT_NAME = "main"
MAX_SECTORS = 64

_NAME = re.compile(r"[\w-]{1,32}")  # safe in a table, a log line and a file name
_LIKE_A_SLOW_ECHO = 0.9


def by_name(sectors: AnySector | Mapping[str, AnySector]) -> dict[str, AnySector]:
    """One sector, or several named ones, checked and in one form."""
    if isinstance(sectors, AnySector):
        return {DEFAULT_NAME: sectors}
    named = isinstance(sectors, Mapping) and all(isinstance(s, AnySector) for s in sectors.values())
    require(named, "sector", sectors, "must be a Sector, or a mapping from names to Sectors")
    rule = f"there are {len(sectors)}, and there must be 1 to {MAX_SECTORS}"
    require(1 <= len(sectors) <= MAX_SECTORS, "sectors", None, rule)
    for name in sectors:
        allowed = isinstance(name, str) and _NAME.fullmatch(name) is not None
        require(allowed, "sector name", name, "must be 1 to 32 letters, digits, - or _")
    arrays = {each.geometry if isinstance(each, Region) else None for each in sectors.values()}
    require(len(arrays) == 1, "sectors", None, "must all be of one Geometry, or all be Sectors")
    return dict(sectors)


def require_channels(sector: AnySector, channels: int) -> None:
    if isinstance(sector, Region):
        rule = f"has {sector.channels} positions, and the data have {channels} channels"
        require(sector.channels == channels, "positions_wavelengths", None, rule)


@lru_cache(maxsize=4 * MAX_SECTORS)
def manifold_of(
    sector: AnySector, aperture: Aperture, spacing_wavelengths: float = 0.5
) -> Manifold:
    """The spacing is that of a `Sector`'s row, and only turns phases into angles.

    The Doppler folds are left out if a slow echo from another direction looks the same.
    """
    require_channels(sector, aperture.channels)
    manifold = _manifold(sector, aperture, spacing_wavelengths)
    return manifold if _resolves_ambiguities(manifold) else manifold.without_doppler_ambiguities


def _manifold(sector: AnySector, aperture: Aperture, spacing_wavelengths: float) -> Manifold:
    if isinstance(sector, Sector):
        return LinearManifold(
            aperture, sector, np.arange(float(aperture.channels)), spacing_wavelengths
        )
    positions = np.array(sector.geometry.positions_wavelengths)
    if len(axes := axes_of(positions)) > 1:
        if len(axes := axes_of(positions[aperture.live])) > 1:
            return PlanarManifold(aperture, sector.box, positions)
        positions[list(aperture.left_out)] = positions[aperture.live[0]]
    return LinearManifold.through(positions, axes[0] if len(axes) else X, sector.box, aperture)


def _resolves_ambiguities(manifold: Manifold) -> bool:
    if not (others := manifold.aperture.doppler_ambiguities - 1):
        return True
    parameters = manifold.parameters_toward(np.tile(manifold.boresight, (others, 1)))
    parameters[:, AMBIGUITY] = np.arange(1, others + 1)
    fits, _ = manifold.without_doppler_ambiguities.whole.nearest(manifold.steering(parameters))
    return bool(fits.max() < _LIKE_A_SLOW_ECHO)
