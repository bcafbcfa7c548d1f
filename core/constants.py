"""Every constant between a frame and the joint method's targets, in the order of its stages.

A `derived` one follows from a stated rate, a transform, or the promise in docs/joint.md, which has
the formulas. A `fitted` one was chosen on simulated scenes, and `benchmarks/ablation.py` varies it.
"""

from dataclasses import dataclass, field
from typing import Any


def derived(value: float) -> Any:
    return field(default=value, metadata={"origin": "derived"})


def fitted(value: float) -> Any:
    return field(default=value, metadata={"origin": "fitted"})


@dataclass(frozen=True)
class Constants:
    # The significance level of every auxiliary test: the chance that clutter alone triggers it.
    significance: float = derived(1e-3)
    # The standard errors by which a finer estimate must differ before it replaces a coarser one.
    clear_errors: float = derived(3.0)

    # Covariances
    tile_cells: int = fitted(32)
    keenest_cells: int = fitted(128)  # a misfit that takes more cells to show does no harm
    ample_samples_per_channel: int = derived(64)  # the estimate then costs under 0.1 dB
    window_samples_per_channel: float = fitted(3.0)
    fewest_samples_per_channel: float = derived(2.0)  # Reed, Mallett and Brennan's 3 dB
    least_fitting_share: float = fitted(0.25)  # of the tiles; a small group can fit by chance
    most_correlation_cells: float = derived(4.0)  # a Blackman-Harris window gives 2.8

    # CFAR normalisation
    wide_cells: int = fitted(64)  # an object that fills under half of them is not clutter
    profile_cells: int = derived(9)  # over twice an echo's main lobe
    outlier_spreads: float = fitted(2.0)  # in units of the median less the lower quartile
    spiky_roughness: float = fitted(1.35)  # relative to the roughness of noise
    fewest_spiky_cells: int = derived(200)  # ten of them lie over the tail's highest quantile

    # Echoes that last
    cfar_cells: int = derived(32)  # this and the next define the CFAR that finds plain peaks
    cfar_guard_cells: int = derived(2)
    plain_db: float = derived(12.0)  # 3 dB under the prominence that the promise covers
    remembered_frames: int = derived(4)  # the promise starts at frame 4, and allows one miss
    fastest_cells_per_frame: int = fitted(16)
    heaviest_tail_index: float = fitted(1.5)  # P(power > x) falls at least as fast as x^(−index)
    most_lingering: float = fitted(0.8)  # more correlation between frames means a still object
    clutter_gain: float = fitted(1.3)  # a cell that whitening weakens more lies along the clutter

    # The clutter's model
    memory_cells: int = fitted(65_536)
    tail_growth: float = fitted(0.6)  # how much of the slope's rise is extrapolated into the tail
    tail_decline: float = fitted(0.3)  # the same, for a slope that falls
    textured_slope: float = fitted(1.3)
    strong_share: float = fitted(0.1)  # the alignment is learned from this share of the cells
    aligned_rate: float = fitted(0.3)  # it is measured at the Λ that this share of them exceed
    shared_growth: float = fitted(0.8)  # the alignment's growth per decade of false-alarm rate
    window_growth: float = fitted(0.5)  # the same, under a local window
    window_saturation: float = fitted(0.5)  # a larger alignment grows no faster than this one

    # Thresholds
    impure_weight: float = fitted(0.34)  # the share of echoes that are not one plane wave
    tail_order: float = fitted(0.75)  # P(Λ > t) falls as the odds to the power of this times N − 1

    # Sidelobe cancellation, and Doppler ambiguities
    outsider_margin: float = fitted(4.0)  # times the cell's unexplained power per channel
    fast_lead: float = fitted(2.5)  # times the power that the aliased fit leaves unexplained

    # Targets
    same_echo: float = derived(0.7)  # 3 dB
    sidelobe_reach_cells: int = fitted(64)
    ridge_amplitude: float = fitted(0.5)
    valley_amplitude: float = fitted(0.15)
    second_wave_snr: float = derived(14.0)  # what a lone echo needs at a rate of about 1e-5
    second_wave_misfit: float = fitted(0.35)


JOINT = Constants()
