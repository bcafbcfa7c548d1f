"""The keys that say where a detection is, and how fast it moves."""

from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Floats, Indices
from thetamle.core.frontend.scales import Scales, signed_bin
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold

Keys = dict[str, Any]
"""Each is an array with a row for each detection. Those that are not known are left out."""


class Ruler(NamedTuple):
    """For the cells of one frame."""

    scales: Scales
    doppler_bins: int

    def of_waves(
        self, manifold: Manifold, parameters: Floats, cells: Indices, bins: Indices
    ) -> Keys:
        bearings = manifold.bearings(parameters)._asdict()
        keys = {key: each for key, each in bearings.items() if not np.isnan(each[:1]).any()}
        place = self.place(cells, keys.get("azimuth_deg"), keys.get("elevation_deg"))
        return keys | place | self.speed(self.signed_bins(manifold, parameters, bins))

    def signed_bins(self, manifold: Manifold, parameters: Floats, bins: Indices) -> Indices:
        """The slowest speed, in Doppler bins, that lies in each bin and in its wave's fold."""
        signed: Indices = signed_bin(bins, self.doppler_bins)
        span = manifold.aperture.doppler_ambiguities * self.doppler_bins
        if span > self.doppler_bins:
            unfolded = signed + parameters[:, AMBIGUITY].astype(int) * self.doppler_bins
            signed = signed_bin(unfolded % span, span)
        return signed

    def place(self, cells: Any, azimuth_deg: Floats | None, elevation_deg: Floats | None) -> Keys:
        """An echo of unknown elevation is taken to be level."""
        range_m: Any = self.scales.range_m(cells)
        if range_m is None:
            return {}
        keys, ground_m = {"range_m": range_m}, range_m
        if elevation_deg is not None:
            keys["z_m"] = range_m * np.sin(np.radians(elevation_deg))
            ground_m = range_m * np.cos(np.radians(elevation_deg))
        if azimuth_deg is not None:
            keys["x_m"] = ground_m * np.sin(np.radians(azimuth_deg))
            keys["y_m"] = ground_m * np.cos(np.radians(azimuth_deg))
        return keys

    def speed(self, signed_doppler: Any) -> Keys:
        keys = {"signed_doppler": signed_doppler} if self.doppler_bins > 1 else {}
        velocity_mps = self.scales.velocity_mps(signed_doppler)
        return keys if velocity_mps is None else keys | {"velocity_mps": velocity_mps}
