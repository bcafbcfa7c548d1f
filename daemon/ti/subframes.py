"""A frame's chirps in their order, and the subframes into which they fall.

A subframe is the chirps that can be transformed together: those of one of the radar's own subframes
that share a ramp. So a plain frame that mixes chirp profiles has a subframe for each.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import MAX_DIMENSIONS, Floats
from thetamle.daemon.ti.adc_layout import Placement
from thetamle.daemon.ti.commands import Value
from thetamle.daemon.ti.dialects.description import (
    CHIP_TRANSMITTERS,
    SLOPE_STEPS,
    STEP_60_GHZ,
    STEP_77_GHZ,
    Chirps,
    Description,
    FrameTiming,
    Ramp,
    by_index,
    chirp_indices,
)


class Sweep(NamedTuple):
    """One chirp's ramp as the chip makes it. Sampling is timed from the start of the ramp."""

    ramp_id: int
    start_ghz: float
    slope_mhz_per_us: float
    idle_us: float
    ramp_us: float
    sampled_from_us: float
    samples: int
    rate_hz: float

    @property
    def sampled_until_us(self) -> float:
        return self.sampled_from_us + 1e6 * self.samples / self.rate_hz

    @property
    def carrier_hz(self) -> float:
        """The frequency in the middle of the samples."""
        middle_us = (self.sampled_from_us + self.sampled_until_us) / 2
        return 1e9 * self.start_ghz + 1e6 * self.slope_mhz_per_us * middle_us


class Chirp(NamedTuple):
    sweep: Sweep
    weights: tuple[complex, ...]  # the factor on each transmitter's echo, which is 0 if it is off
    tx_mask: Value  # for errors


class Subframe(NamedTuple):
    chirps: Sequence[Chirp]  # those of one loop
    delays_s: Sequence[float]  # from the first of them to each
    loop_s: float
    loops: int
    placement: Placement | None  # None if it is the whole frame

    @property
    def chirping_us(self) -> float:
        sweep = self.chirps[0].sweep
        return self.loops * len(self.chirps) * (sweep.idle_us + sweep.ramp_us)


def subframes_of(radar: Description, receivers: int) -> list[Subframe]:
    loops = [(frame, _chirps_of_a_loop(radar, frame)) for frame in radar.frames]
    counts = [frame.loops.whole("number of loops", range(1, 2**16)) for frame, _ in loops]
    strides = [sum(each.sweep.samples for each in chirps) for _, chirps in loops]
    *firsts, total = itertools.accumulate(map(int.__mul__, counts, strides), initial=0)
    subframes = []
    for (frame, chirps), count, stride, first in zip(loops, counts, strides, firsts, strict=True):
        starts = np.cumsum([first, *(each.sweep.samples for each in chirps)])
        times_s, loop_s = _timing(frame, chirps)
        for sweep in dict.fromkeys(each.sweep for each in chirps):
            own = [n for n, each in enumerate(chirps) if each.sweep == sweep]
            is_whole = len(loops) == 1 and len(own) == len(chirps)
            placement = None if is_whole else Placement(tuple(starts[own].tolist()), stride, total)
            delays_s = (times_s[own] - times_s[own[0]]).tolist()
            found = Subframe([chirps[n] for n in own], delays_s, loop_s, count, placement)
            # A small loop of plain chirps keeps a channel for each, even if they repeat.
            is_plain = all(set(each.weights) <= {0, 1} for each in chirps)
            is_kept = is_whole and is_plain and len(own) * receivers <= MAX_DIMENSIONS
            subframes.append(found if is_kept else _with_the_shortest_loop(found))
    return subframes


def _with_the_shortest_loop(subframe: Subframe) -> Subframe:
    """Cut a loop that repeats itself at an even pace into those repeats."""
    chirps, delays_s, loop_s, loops, placement = subframe
    weights = [each.weights for each in chirps]
    for length in range(1, len(chirps)):
        repeats, left_over = divmod(len(chirps), length)
        if left_over or weights[length:] != weights[:-length]:
            continue
        later_s = [*delays_s[length:], *([loop_s] if loops > 1 else [])]
        paces_s = np.subtract(later_s, delays_s[: len(later_s)])
        if np.allclose(paces_s, paces_s[0], atol=1e-12):
            short = chirps[:length], delays_s[:length], float(paces_s[0])
            return Subframe(*short, loops * repeats, placement)
    return subframe


def _timing(frame: FrameTiming, chirps: Sequence[Chirp]) -> tuple[Floats, float]:
    """When each chirp's ramp ends, and the seconds from one loop to the next."""
    lengths_us = [frame.accumulated * (each.sweep.idle_us + each.sweep.ramp_us) for each in chirps]
    ends_s, busy_us = np.cumsum(lengths_us) / 1e6, sum(lengths_us)
    if frame.burst_us:
        return ends_s, frame.burst_us.number("burst period", least=round(busy_us, 6)) / 1e6
    return ends_s, busy_us / 1e6


def _chirps_of_a_loop(radar: Description, frame: FrameTiming) -> list[Chirp]:
    """Each chip of a cascade has its own transmitters, and all must make the same ramps."""
    by_chip = [list(_chirps_of_a_chip(chip, frame)) for chip in (radar, *radar.slaves)]
    chirps = []
    for chirp, *others in zip(*by_chip, strict=True):
        for other in others:
            if other.sweep != chirp.sweep:
                raise other.tx_mask.error("is of a chirp whose ramp differs from the master's")
        if others:
            weights = (each.weights[:CHIP_TRANSMITTERS] for each in (chirp, *others))
            chirps.append(chirp._replace(weights=sum(weights, ())))
        else:
            chirps.append(chirp)
        if not any(chirps[-1].weights):
            raise chirp.tx_mask.error(
                "has 0 as its TX mask: a chirp with no transmitter is not read"
            )
    if radar.unread_code and len(chirps) > 1:
        raise radar.unread_code.error(
            "codes the transmitters' phases from chirp to chirp in a form that is not read: give "
            "the radar's settings as Studio's .mmwave.json, or as a .cfg with bpmCfgAdvanced"
        )
    return chirps


def _chirps_of_a_chip(chip: Description, frame: FrameTiming) -> Iterator[Chirp]:
    defined, phases = by_index(chip.chirps), (by_index(chip.inversions), by_index(chip.shifts))
    ramps = {ramp.id.whole("id", range(4)): ramp for ramp in chip.ramps}
    for index in chirp_indices(frame):
        if index not in defined:
            raise frame.last.error(f"uses chirp {index}, which is not defined")
        chirp = defined[index]
        sending = chirp.tx_mask.whole("TX mask", range(16)) >> np.arange(4) & 1
        cycles = sum(
            (np.array(each[index].cycles) for each in phases if index in each), np.zeros(4)
        )
        # A beat signal's phase grows with delay, so a shifter that advances the echo lowers it.
        weights = sending * np.exp(-2j * np.pi * cycles).round(12)
        sweep = _sweep_of(chirp, ramps, chip.slope_rounding)
        if frame.samples:
            frame.samples.whole("number of samples", range(sweep.samples, sweep.samples + 1))
        yield Chirp(sweep, tuple(weights.tolist()), chirp.tx_mask)


def _sweep_of(
    chirp: Chirps, ramps: Mapping[int, Ramp], rounding: Callable[[float], float]
) -> Sweep:
    ramp_id = chirp.ramp_id.whole("profile", range(4))
    if ramp_id not in ramps:
        raise chirp.ramp_id.error(f"uses profile {ramp_id}, which is not defined")
    ramp, offsets = ramps[ramp_id], [each.number("offset", least=0) for each in chirp.offsets]
    more_ghz, more_mhz_per_us, more_idle_us, later_us = offsets or [0.0] * 4
    step_mhz_per_us = SLOPE_STEPS * (STEP_60_GHZ if ramp.is_60_ghz else STEP_77_GHZ)
    slopes = ramp.slope_mhz_per_us.number("slope", least=step_mhz_per_us), more_mhz_per_us
    slope_steps = sum(rounding(each / step_mhz_per_us) for each in slopes)
    return Sweep(
        ramp_id=ramp_id,
        start_ghz=ramp.start_ghz.number("start frequency", least=1) + more_ghz,
        slope_mhz_per_us=slope_steps * step_mhz_per_us,
        idle_us=ramp.idle_us.number("idle time", least=0) + more_idle_us,
        ramp_us=ramp.end_us.number("ramp time", least=1),
        sampled_from_us=ramp.adc_start_us.number("ADC start time", least=0) + later_us,
        samples=ramp.samples.whole("number of samples", range(2, 65_537)),
        rate_hz=ramp.rate_ksps.number("sample rate", least=1) * 1e3,
    )
