"""Calibration of each channel's gain, from lone echoes at unknown angles.

One lone echo gives every channel's phase, up to a slope, but cannot show that it is lone. So each
of several echoes is tried as the reference, and the one that makes most others plane waves is
kept. Then each echo's direction, and the gains that fit them all, are fitted in turn.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import bdtrc

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.frontend.phase_slopes import GRID_STEP_RAD, PhaseSlopes, over_their_waves
from thetamle.core.frontend.reflector import normalised, require_live
from thetamle.core.frontend.scene_echoes import LEAST_SNR_DB, SceneEchoes, distinct, unit_length
from thetamle.core.geometry.manifold import Manifold

LONE_FIT = 0.9  # a second echo 10 dB weaker leaves this

_FEWEST_ECHOES = 6  # three for each half of the cross-validation
_FEWEST_DIRECTIONS, _RESOLVED_MISFIT = 3, 0.5  # directions half a beamwidth apart
_MOST_CHANCE, _CLEAN_FIT = 1e-4, 0.99
_MOST_ERROR_DEG = 10.0  # θ-MLE tolerates no more
_LEAST_COHERENCE = 0.7  # of the median channel's
_WEAK_DB = -10.0
_REFERENCES, _WITNESSES = 32, 64
_SEARCHES, _ROUNDS, _SPLITS = 3, 6, 8
_LEAST_MISFIT = 1e-4  # so that no echo's weight is infinite
_CHECKED_ECHOES, _MOST_STARTS = 16, 8192
_NEGLIGIBLE_LOSS, _MOST_LOSS = 0.01, 0.1  # of plane-wave fit
_MORE = "Record for longer, while a person or a reflector moves across the field of view"


class Quality(NamedTuple):
    lone_echoes: int
    fits_before: Floats  # (echoes,): the plane-wave fit of every distinct echo
    fits_after: Floats  # the same, under gains that were fitted without that echo
    error_deg: float  # the rms error of the phases, apart from a slope


class SelfCalibration:
    """Finds the gains, up to a slope. Raises ValueError if the echoes do not determine them."""

    def __init__(self, echoes: SceneEchoes, manifold: Manifold) -> None:
        self._manifold, self._slopes = manifold, PhaseSlopes(manifold)
        self._patterns, self._rng = echoes.patterns, np.random.default_rng(0)
        channels, axes = self._slopes.basis.shape
        if channels <= axes + 1:
            raise ValueError(
                f"on these {channels} channels, any phases are those of some direction, so a "
                "scene cannot show their errors. Calibrate on a reflector at a known angle"
            )
        if len(self._patterns) < _FEWEST_ECHOES:
            raise ValueError(
                f"it holds {len(self._patterns)} distinct echo(es) {LEAST_SNR_DB:.0f} dB over the "
                f"median cell, and calibration from the scene needs {_FEWEST_ECHOES}. {_MORE}"
            )
        self._levels = np.median(np.abs(self._patterns), axis=0)
        require_live(self._levels)

        gains = self._from_the_best_reference()
        for _ in range(_SEARCHES):
            waves = self._slopes.search(self._patterns * gains)
            gains = self._alternate(self._patterns, waves.vectors, gains)
        waves = self._slopes.search(self._patterns * gains)
        fits_after, error_deg = self._cross_validate(waves.vectors, gains)
        is_lone = fits_after > LONE_FIT
        self._require_agreement(fits_after, waves.vectors, gains)
        _require_steady_channels(over_their_waves(self._patterns * gains, waves.vectors))
        if error_deg > _MOST_ERROR_DEG:
            raise ValueError(
                f"its echoes give the phases only to {error_deg:.0f} degrees rms, and calibration "
                f"needs {_MOST_ERROR_DEG:.0f}. {_MORE}"
            )
        fits_before = self._slopes.search(self._patterns).fits
        self.quality = Quality(int(is_lone.sum()), fits_before, fits_after, error_deg)

        # The reference may have been a mover with an aliased speed. Still echoes are not aliased,
        # and without any, most movers are taken not to be.
        votes = np.where(echoes.is_still, len(is_lone), 1) * is_lone
        unaliased = np.bincount(waves.ambiguities, votes).argmax()
        self._gains = gains / manifold.aperture.ambiguity_rotations**unaliased
        self._lone = self._patterns[is_lone][:_CHECKED_ECHOES]
        self._lone_fits = waves.fits[is_lone][:_CHECKED_ECHOES]

    def least_change(self) -> Complexes:
        """The gains, (N,), whose phases are least, of those that leave the echoes a direction."""

        def turned(slope: Floats) -> Complexes:
            gains: Complexes = self._gains * np.exp(-1j * self._slopes.basis @ slope)
            return gains

        def cost(slope: Floats) -> float:
            coherence = np.abs(np.exp(1j * np.angle(turned(slope))).mean())
            excess = max(self._loss(turned(slope)) - _NEGLIGIBLE_LOSS, 0)
            return float(excess / _NEGLIGIBLE_LOSS - coherence)

        for start in self._slopes.ranked(np.exp(1j * np.angle(self._gains)))[:_MOST_STARTS]:
            if self._loss(turned(start)) < _MOST_LOSS:
                simplex = start + GRID_STEP_RAD / 2 * np.eye(len(start) + 1, len(start))
                options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
                best = minimize(cost, start, method="Nelder-Mead", options=options)
                return normalised(turned(best.x))
        raise ValueError(
            "no slope of phase gives every echo a real direction. Check the geometry in [array], "
            "or give one echo's direction with --angle-deg, and --cell or --range-m"
        )

    def toward(self, pattern: Complexes, parameters: Floats) -> Complexes:
        """The gains, (N,), that give an echo, (N,), the direction of these parameters, (4,)."""
        (fit,), (wave,), (ambiguity,) = self._slopes.search(pattern[None] * self._gains)
        if fit < LONE_FIT:
            raise ValueError(
                f"the echo of known direction is not lone: once calibrated, one plane wave "
                f"explains {fit:.0%} of it, and must explain {LONE_FIT:.0%}. Name another"
            )
        slope = wave / self._manifold.aperture.ambiguity_rotations**ambiguity
        gains = self._gains * self._manifold.steering(parameters) / slope
        if self._loss(gains) > _MOST_LOSS:
            raise ValueError("the known direction would leave other echoes none: is it right?")
        return normalised(gains)

    def _from_the_best_reference(self) -> Complexes:
        """The gains that flatten the phases of the echo with which most others agree."""
        equalised = self._patterns / self._levels
        unevenness = np.abs(unit_length(equalised)).std(axis=1)  # several echoes in a cell beat
        likeliest = equalised[np.argsort(unevenness)[:_WITNESSES]]
        trials: Complexes = np.exp(-1j * np.angle(likeliest[:_REFERENCES]))
        fits = np.array([self._slopes.search(likeliest * each).fits for each in trials])
        # An echo that resembles the reference fits it whether or not either is lone.
        likeness = np.abs(trials @ unit_length(likeliest).T) ** 2 / trials.shape[1]
        support = (fits - LONE_FIT).clip(0) * (1 - likeness)
        gains: Complexes = trials[support.sum(axis=1).argmax()] / self._levels
        return gains

    def _alternate(self, patterns: Complexes, vectors: Complexes, gains: Complexes) -> Complexes:
        """Fit the lone echoes' directions and the gains in turn, from these starting values."""
        for _ in range(_ROUNDS):
            fits, vectors = self._slopes.refine(patterns * gains, vectors)
            is_lone = fits > LONE_FIT
            if not is_lone.any():
                break
            # An echo's misfit is its variance. The floor keeps one echo from fitting only itself.
            misfits = 1 - fits[is_lone]
            weights = 1 / np.maximum(misfits, max(np.median(misfits), _LEAST_MISFIT))
            ratios = over_their_waves(patterns[is_lone] * gains, vectors[is_lone])
            gains = gains / np.average(ratios, axis=0, weights=weights)
        return gains

    def _cross_validate(self, vectors: Complexes, gains: Complexes) -> tuple[Floats, float]:
        """Each echo's fit under the other half's gains, and the rms phase error in degrees."""
        patterns = self._patterns
        best_first = np.argsort(-self._slopes.refine(patterns * gains, vectors)[0])
        fits, differences_rad = np.zeros((_SPLITS, len(patterns))), []
        for held_out_fits in fits:
            # Echoes of like fit are split between the halves, so that both get lone ones.
            coins = self._rng.integers(2, size=len(patterns)).repeat(2)[: len(patterns)]
            is_first = (coins + np.arange(len(patterns))) % 2 == 0
            halves = best_first[is_first], best_first[~is_first]
            found = [self._alternate(patterns[half], vectors[half], gains) for half in halves]
            for half, theirs in zip(halves, found[::-1], strict=True):
                held_out_fits[half] = self._slopes.refine(patterns[half] * theirs, vectors[half])[0]
            phases_rad = np.angle(found[0] / found[1])
            differences_rad.append(
                phases_rad - phases_rad.mean() - self._slopes.slope_in(phases_rad)
            )
        # Each half has twice the variance of the whole, so their difference has four times it.
        return fits.mean(axis=0), float(np.degrees(np.std(differences_rad) / 2))

    def _require_agreement(self, fits: Floats, vectors: Complexes, gains: Complexes) -> None:
        lone_waves = unit_length(vectors[fits > LONE_FIT])
        count, total = len(lone_waves), len(fits)
        found = f"{count} of its {total} distinct echoes are plane waves under one set of gains"
        causes = "check the geometry in [array] and the channels' order"
        levels_db = 20 * np.log10(self._levels / np.median(self._levels))
        if levels_db.min() < _WEAK_DB:
            causes = f"see if element {levels_db.argmin()}, at {levels_db.min():.0f} dB, is dead"
        advice = f"{_MORE}. If it holds such echoes already, {causes}"
        if count < _FEWEST_ECHOES:
            raise ValueError(f"only {found}, and {_FEWEST_ECHOES} must be. {advice}")
        if self._chance_of(fits, gains) > _MOST_CHANCE:
            raise ValueError(f"only {found}, which may be chance. {advice}")
        directions = len(distinct(lone_waves, _RESOLVED_MISFIT))
        if directions < _FEWEST_DIRECTIONS:
            raise ValueError(
                f"its lone echoes come from only {directions} direction(s) half a beamwidth apart, "
                f"and it takes {_FEWEST_DIRECTIONS} to show that they are lone. {_MORE}"
            )

    def _chance_of(self, fits: Floats, gains: Complexes) -> float:
        """How often echoes with random phases would fit so well, as some do on a few channels."""
        phases_rad = self._rng.uniform(-np.pi, np.pi, self._patterns.shape)
        by_chance = self._slopes.search(self._patterns * gains * np.exp(1j * phases_rad)).fits
        bars = np.array([[LONE_FIT], [_CLEAN_FIT]])
        rates = (np.count_nonzero(by_chance > bars, axis=1) + 1) / (len(fits) + 2)
        return float(bdtrc(np.count_nonzero(fits > bars, axis=1) - 1, len(fits), rates).min())

    def _loss(self, gains: Complexes) -> float:
        """The fit that the worst tenth of the lone echoes lose, if held to real directions."""
        real_fits = self._slopes.search(self._lone * gains, only_real=True).fits
        return float(np.quantile(self._lone_fits - real_fits, 0.9))


def _require_steady_channels(ratios: Complexes) -> None:
    """ratios: every echo over its wave, (echoes, N). The lone ones alone would hide a dead channel,
    since they are those in which its noise happens to fit.
    """
    coherences = np.cos(np.angle(ratios)).mean(axis=0)
    if coherences.min() < _LEAST_COHERENCE * np.median(coherences):
        raise ValueError(f"element {coherences.argmin()} has no steady phase: is it dead?")
