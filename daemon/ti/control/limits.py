"""What a chip and TI's demo firmware cannot run. They say only `Error -1`, or they hang."""

import re
from collections.abc import Iterator

from thetamle.daemon.ti.profile import Profile

_BANDS_GHZ = (57, 64), (76, 81)
_LANE_BYTES_PER_US = 75  # 600 Mbit/s
_L3_KIB = {"16": 768, "18": 1024, "64": 768, "68": 768}  # the demo's memory, by the chip's family
_ROUNDING = 1e-6


def beyond_limits(profile: Profile, chip: str) -> Iterator[str]:
    """Each limit that the profile breaks, with its cure. `chip` is a platform, a board, or ""."""
    yield from _beyond_the_chip(profile)
    family = re.search(r"wr(\d\d)", chip, re.IGNORECASE)
    if profile.is_for_the_demo and family and family[1] in _L3_KIB:
        yield from _beyond_the_demo(profile, _L3_KIB[family[1]])


def _beyond_the_chip(profile: Profile) -> Iterator[str]:
    layout, sweep = profile.layout, profile.sweep
    if sweep.sampled_until_us > sweep.ramp_us + _ROUNDING:
        yield (
            f"samples until {sweep.sampled_until_us:g} µs, and its ramp ends at {sweep.ramp_us:g} "
            "µs: lengthen the ramp, take fewer samples, or raise the sample rate"
        )
    end_ghz = sweep.start_ghz + sweep.slope_mhz_per_us * sweep.ramp_us / 1e3
    low_ghz, high_ghz = min(_BANDS_GHZ, key=lambda band: abs(band[0] - sweep.start_ghz))
    if sweep.start_ghz < low_ghz or end_ghz > high_ghz + _ROUNDING:
        yield (
            f"sweeps from {sweep.start_ghz:g} to {end_ghz:g} GHz, and the chip's band is {low_ghz} "
            f"to {high_ghz} GHz: change the start frequency, the slope or the ramp's length"
        )
    chirp_us = sweep.idle_us + sweep.ramp_us
    chirp_bytes, bytes_per_us = layout.chirp_bytes, layout.lanes * _LANE_BYTES_PER_US
    if chirp_bytes > bytes_per_us * chirp_us:
        yield (
            f"makes {chirp_bytes} bytes in each chirp, and {layout.lanes} LVDS lanes carry "
            f"{bytes_per_us * chirp_us:.0f} in that time: make the idle time over "
            f"{chirp_bytes / bytes_per_us - sweep.ramp_us + 0.05:.1f} µs, or take fewer samples"
        )
    if profile.chirping_us > 1e6 * profile.period_s:
        yield (
            f"has chirps that take {profile.chirping_us / 1e3:.1f} ms, and a frame period of "
            f"{1e3 * profile.period_s:g} ms: lengthen the period, or take fewer loops"
        )


def _beyond_the_demo(profile: Profile, l3_kib: int) -> Iterator[str]:
    layout = profile.layout
    if layout.bits != 16 or not layout.is_complex:
        yield (
            "asks for a format that the demo firmware lacks, since it takes only 16-bit complex "
            "samples: use `adcCfg 2 1` and `adcbufCfg -1 0 1 1 1`"
        )
    if layout.lanes != 2:
        yield (
            "is read as four lanes, and the demo firmware sends on two lanes, with the channels "
            "not interleaved: use `adcbufCfg -1 0 1 1 1`, and leave frontend.lanes out"
        )
    range_bins, doppler_bins = fft_size(layout.samples), fft_size(layout.loops)
    cube_bytes = 4 * range_bins * layout.loops * layout.shape[-1]
    needed_kib = (cube_bytes + 2 * range_bins * doppler_bins) / 1024  # with the detection matrix
    if needed_kib > l3_kib:
        yield (
            f"needs {needed_kib:.0f} KiB for the demo firmware's radar cube, and the chip's L3 "
            f"memory has {l3_kib}: take fewer loops or transmitters, or at most "
            f"{range_bins // 2} samples"
        )


def fft_size(count: int) -> int:
    """The firmware pads each transform to a power of two."""
    return 1 << (count - 1).bit_length()
