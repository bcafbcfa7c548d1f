"""From the sectors that a caller names to the array manifolds that the detector searches."""

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from thetamle.core.checks import require
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import X
from thetamle.core.geometry.linear import LinearManifold, SingleElement
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.geometry.planar import PlanarManifold
from thetamle.core.geometry.positions import Region, axes_of
from thetamle.core.geometry.sector import Sector

AnySector = Sector | Region
Domain = AnySector | Manifold  # under a projection, a method is given the manifold itself

DEFAULT_NAME = "main"
MAX_SECTORS = 64

_NAME = re.compile(r"[\w-]{1,32}")  # safe in a table, a log line and a file name
_AMBIGUOUS_FIT = 0.9  # an aliased echo that fits an unaliased one so well cannot be resolved


def by_name(sectors: AnySector | Mapping[str, AnySector]) -> dict[str, AnySector]:
    """Check one sector, or several named ones, and return them by name."""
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


def require_channels(sector: Domain, channels: int) -> None:
    if isinstance(sector, Region) and channels > 1:
        rule = f"has {sector.channels} positions, and the data have {channels} channels"
        require(sector.channels == channels, "positions_wavelengths", None, rule)


@lru_cache(maxsize=4 * MAX_SECTORS)
def manifold_of(sector: Domain, aperture: Aperture, spacing_wavelengths: float = 0.5) -> Manifold:
    """The sector's manifold. The element spacing serves only to turn a row's phases into angles.

    Doppler ambiguities are left out if an unaliased echo from another direction looks the same.
    """
    if isinstance(sector, Manifold):
        return sector
    if aperture.channels == 1:
        return SingleElement.alone()
    require_channels(sector, aperture.channels)
    manifold = _manifold(sector, aperture, spacing_wavelengths)
    return manifold if _resolves_ambiguities(manifold) else manifold.without_doppler_ambiguities


def _manifold(sector: AnySector, aperture: Aperture, spacing_wavelengths: float) -> Manifold:
    if isinstance(sector, Sector):
        places = np.arange(float(aperture.channels))
        return LinearManifold(aperture, sector, places, spacing_wavelengths)
    positions = np.array(sector.geometry.positions_wavelengths)
    axes = axes_of(positions)
    if len(axes) > 1:
        axes = axes_of(positions[aperture.live])
        if len(axes) > 1:
            return PlanarManifold(aperture, sector.box, positions)
        positions[list(aperture.left_out)] = positions[aperture.live[0]]
    return LinearManifold.through(positions, axes[0] if len(axes) else X, sector.box, aperture)


def _resolves_ambiguities(manifold: Manifold) -> bool:
    if not (others := manifold.aperture.doppler_ambiguities - 1):
        return True
    aliased = manifold.parameters_toward(np.tile(manifold.boresight, (others, 1)))
    aliased[:, AMBIGUITY] = np.arange(1, others + 1)
    fits, _ = manifold.without_doppler_ambiguities.whole.nearest(manifold.steering(aliased))
    return bool(fits.max() < _AMBIGUOUS_FIT)
