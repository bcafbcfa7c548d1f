"""Measures each channel's power in the raw samples, and finds dead, copied or clipped channels."""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.geometry.channel_faults import LEAST_SNAPSHOTS, ChannelFault, find_faults
from thetamle.daemon.diagnostics.samples import count_clipped


class ChannelHealth(NamedTuple):
    power_db: float  # without the mean, since a dead converter still has an offset
    fault: str | None


def inspect_channels(samples: Complexes) -> list[ChannelHealth]:
    """samples: (count, N). With too few samples, only an all-zero channel is found to be dead."""
    finite = np.isfinite(samples)
    clean = np.where(finite, samples, 0).astype(np.complex128)
    if len(samples) < LEAST_SNAPSHOTS:
        powers, faults = (np.abs(clean) ** 2).mean(axis=0), {}
    else:
        powers, faults = clean.var(axis=0), find_faults(samples) or {}
    faults |= {channel: ChannelFault("dead") for channel in np.flatnonzero(powers == 0).tolist()}

    def fault(channel: int) -> str | None:
        if not finite[:, channel].all():
            return f"NaN or infinite in {_percent(1 - finite[:, channel].mean())} of samples"
        if channel in faults:
            return str(faults[channel])
        column = clean[:, channel]
        share = (count_clipped(column.real) + count_clipped(column.imag)) / (2 * len(column))
        return f"clipped in {_percent(share)} of samples" if share else None

    with np.errstate(divide="ignore"):
        levels_db = (10 * np.log10(powers)).tolist()
    return [ChannelHealth(level, fault(channel)) for channel, level in enumerate(levels_db)]


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100%"
