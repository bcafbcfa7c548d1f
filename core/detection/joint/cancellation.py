"""Sidelobe cancellation. A strong echo from outside a sector would pass the test through its
sidelobes, so it is nulled, and what is left of its cell is tested again."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from thetamle.core.arrays import Complexes, Floats, Indices, unit_scaled, whitened
from thetamle.core.constants import JOINT
from thetamle.core.detection.joint.law import known_law, log_odds_at_rate
from thetamle.core.engines.search import searcher_of
from thetamle.core.engines.two_waves import FEWEST_CHANNELS, LEAST_POWER_RATIO, fit_two_waves
from thetamle.core.geometry.manifold import Manifold

# A null leaves the larger of `_RESIDUE` of the background and `_DEEPEST_NULL` of the echo.
_RESIDUE, _DEEPEST_NULL = 0.01, 1e-10


class Nulled(NamedTuple):
    places: Indices  # indices into the cells that were given
    whiteners: Complexes  # (places, N, N), with a null toward the outside echo
    share_of_power: Floats  # the share of the cell's power that remains
    least_statistic: Floats  # the Λ that the remainder needs; 1 if it cannot be trusted


def null_outside_echoes(
    whiteners: Complexes,
    cuts: Complexes,
    statistics: Floats,
    power_db: Floats,
    manifold: Manifold,
) -> Nulled | None:
    """Null each echo from outside the sector, or return None if no cell holds one.

    whiteners: (cells, N, N). cuts: (cells, N). `statistics` is each cell's Λ inside the sector.
    """
    if manifold.rest is None or not len(cuts):
        return None
    size, background = manifold.aperture.size, 10 ** (-power_db.clip(max=200) / 10)
    per_channel = (1 - statistics) / (size - 1 + JOINT.outsider_margin)
    margins = JOINT.outsider_margin * np.maximum(per_channel, background / size)
    clearly_better = statistics + np.minimum(margins, statistics)
    best, parameters = searcher_of(manifold.rest).maximise(
        whiteners, cuts, clearly_better if searcher_of(manifold).is_expensive else None
    )
    places = np.flatnonzero(best > clearly_better)
    if len(places):
        places = places[manifold.outside(parameters[places])]
    if not len(places):
        return None
    whiteners, cuts = whiteners[places], unit_scaled(cuts[places])
    if size < FEWEST_CHANNELS:
        return Nulled(places, whiteners, *np.ones((2, len(places))))

    pairs = fit_two_waves(manifold, whiteners, cuts, parameters[places])
    depths = np.maximum(_RESIDUE * background[places], _DEEPEST_NULL)
    nulled = _with_null(manifold, whiteners, pairs.steering_parameters[0], depths)
    before, after = (np.linalg.norm(whitened(each, cuts), axis=1) for each in (whiteners, nulled))
    length, width = manifold.white
    # The residue that channel mismatch leaves must not be taken for a second echo.
    plane = expit(log_odds_at_rate(JOINT.significance, known_law(size - 1, width), length))
    least = np.where(pairs.powers[1] > LEAST_POWER_RATIO * pairs.powers[0], 0, plane)
    least[manifold.outside(pairs.steering_parameters[1]) | ~pairs.resolved(manifold)] = 1
    return Nulled(places, nulled, (after / before) ** 2, least)


def _with_null(
    manifold: Manifold, whiteners: Complexes, parameters: Floats, depths: Floats
) -> Complexes:
    """The whiteners, as if the training data had held a strong interferer from each direction."""
    aperture, toward = manifold.aperture, whitened(whiteners, manifold.steering(parameters))
    toward *= (np.sqrt(1 - np.sqrt(depths)) / np.linalg.norm(toward, axis=1))[:, None]
    full = whiteners - toward[:, :, None] * (toward.conj()[:, None] @ whiteners)
    # The engines need a lower triangle, which QR gives with the columns reversed.
    upper = np.asarray(np.linalg.qr(aperture.on_live(full)[:, :, ::-1], mode="r"))
    return aperture.embedded(np.ascontiguousarray(upper[:, ::-1, ::-1]))
