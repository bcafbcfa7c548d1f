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

_RESIDUE, _DEEPEST_NULL = 0.01, 1e-10  # of the background, and of the echo


class Nulled(NamedTuple):
    places: Indices  # among the cells given
    whiteners: Complexes  # with a null toward the outsider
    share_of_power: Floats  # that is left
    least_statistic: Floats  # 1 where nothing that is left can be trusted


def null_outsiders(
    whiteners: Complexes,
    cuts: Complexes,
    statistics: Floats,
    power_db: Floats,
    manifold: Manifold,
) -> Nulled | None:
    """`statistics` are the cells' own in the sector. None if no cell holds an outsider."""
    if manifold.rest is None or not len(cuts):
        return None
    size, background = manifold.aperture.size, 10 ** (-power_db.clip(max=200) / 10)
    over_the_rest = (1 - statistics) / (size - 1 + JOINT.outsider_margin)
    margins = JOINT.outsider_margin * np.maximum(over_the_rest, background / size)
    clearly_better = statistics + np.minimum(margins, statistics)
    best, parameters = searcher_of(manifold.rest).maximise(
        whiteners, cuts, clearly_better if searcher_of(manifold).is_expensive else None
    )
    places = np.flatnonzero(best > clearly_better)
    if not len(places) or not len(places := places[manifold.outside(parameters[places])]):
        return None
    whiteners, cuts = whiteners[places], unit_scaled(cuts[places])
    if size < FEWEST_CHANNELS:
        return Nulled(places, whiteners, *np.ones((2, len(places))))

    pairs = fit_two_waves(manifold, whiteners, cuts, parameters[places])
    depths = np.maximum(_RESIDUE * background[places], _DEEPEST_NULL)
    nulled = _with_null(manifold, whiteners, pairs.steering_parameters[0], depths)
    before, after = (np.linalg.norm(whitened(each, cuts), axis=1) for each in (whiteners, nulled))
    length, width = manifold.white
    # What unmatched channels leave of the echo must not pass for another.
    plane = expit(log_odds_at_rate(JOINT.significance, known_law(size - 1, width), length))
    least = np.where(pairs.powers[1] > LEAST_POWER_RATIO * pairs.powers[0], 0, plane)
    least[manifold.outside(pairs.steering_parameters[1]) | ~pairs.resolved(manifold)] = 1
    return Nulled(places, nulled, (after / before) ** 2, least)


def _with_null(
    manifold: Manifold, whiteners: Complexes, parameters: Floats, depths: Floats
) -> Complexes:
    """As if a strong interferer like each wave had been in the training data."""
    aperture, toward = manifold.aperture, manifold.whitened_steering(whiteners, parameters)
    toward *= (np.sqrt(1 - np.sqrt(depths)) / np.linalg.norm(toward, axis=1))[:, None]
    full = whiteners - toward[:, :, None] * (toward.conj()[:, None] @ whiteners)
    # The engines need a lower triangle, which QR gives with the columns reversed.
    upper = np.asarray(np.linalg.qr(aperture.on_live(full)[:, :, ::-1], mode="r"))
    return aperture.embedded(np.ascontiguousarray(upper[:, ::-1, ::-1]))
