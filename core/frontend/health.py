"""What the raw samples say of each channel: its power, and if it is dead, a copy or clipped."""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Complexes

_DEAD_DB = -25.0  # against the median channel
_COPY_RESIDUE = 1e-9  # of its power; a real channel's own noise is far above this
_LEAST_CLIPPED = 8  # samples


class ChannelHealth(NamedTuple):
    power_db: float  # without the mean, since a dead converter still has an offset
    fault: str | None


def inspect_channels(samples: Complexes) -> list[ChannelHealth]:
    """samples: (count, channels)."""
    finite = np.isfinite(samples)
    clean = np.where(finite, samples, 0).astype(np.complex128)
    centred = clean - clean.mean(axis=0)
    scatter = centred.T @ centred.conj() / len(centred)
    powers = scatter.diagonal().real
    alive = powers > np.median(powers[powers > 0] if powers.any() else 0) * 10 ** (_DEAD_DB / 10)

    def fault(channel: int) -> str | None:
        if not finite[:, channel].all():
            return f"NaN or infinite in {_percent(1 - finite[:, channel].mean())} of samples"
        if not alive[channel]:
            return "dead"
        for other in np.flatnonzero(alive[:channel]):
            alike = abs(scatter[channel, other]) / powers[channel] * abs(scatter[channel, other])
            if alike > (1 - _COPY_RESIDUE) * powers[other]:
                return f"a duplicate of channel {other}"
        column = clean[:, channel]
        share = (_clipped_share(column.real) + _clipped_share(column.imag)) / 2
        return f"clipped in {_percent(share)} of samples" if share else None

    with np.errstate(divide="ignore"):
        levels_db = (10 * np.log10(powers)).tolist()
    return [ChannelHealth(level, fault(channel)) for channel, level in enumerate(levels_db)]


def _clipped_share(values: Array) -> float:
    """A signal thins out toward its extremes. Where it is clipped, it piles up on them."""
    _, counts = np.unique(values, return_counts=True)
    if len(counts) < 4:
        return 0.0
    ends = (counts[0], counts[1:4].max()), (counts[-1], counts[-4:-1].max())
    return sum(int(end) for end, inside in ends if end >= max(_LEAST_CLIPPED, 4 * inside)) / len(
        values
    )


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100%"
