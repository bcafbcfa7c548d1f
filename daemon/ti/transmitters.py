"""From what a loop's chirps send to the slow-time code that separates their transmitters."""

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.frontend.slow_time import SlowTimeCode
from thetamle.daemon.ti.subframes import Subframe

_MOST_NOISE_GAIN = 10.0  # in amplitude, of the worst decoded combination over the best


def code_of(subframe: Subframe) -> tuple[SlowTimeCode, tuple[int, ...]]:
    """The code, and the transmitter of each of its columns, counted from 1. Raises ConfigError.

    A transmitter that sends a chirp alone has a column for that chirp. The others share theirs.
    """
    weights = np.array([each.weights for each in subframe.chirps])
    if (weights == weights[0]).all():
        # Transmitters that always send together act as one, so the receivers alone form the array.
        weights = np.eye(weights.shape[1])[np.full(len(weights), np.flatnonzero(weights[0])[0])]
    is_alone = np.count_nonzero(weights, axis=1) == 1
    if not ((weights[is_alone].sum(axis=1) == 1).all() and _is_invertible(weights[~is_alone])):
        is_alone[:] = False
    if not _is_invertible(weights[~is_alone]):
        mask = max(subframe.chirps, key=lambda each: np.count_nonzero(each.weights)).tx_mask
        raise mask.error(
            f"has the TX mask {mask.text}, and the loop's {len(weights)} chirps cannot "
            "separate their transmitters: these must take turns (TDM), all send alike on every "
            "chirp, or have phases that form a code which can be inverted"
        )

    shared = weights * ~is_alone[:, None]
    # As in TI's firmware, the one that is never inverted takes the first chirp's place.
    sharing = sorted(
        np.flatnonzero(shared.any(axis=0)), key=lambda tx: shared[:, tx].real.min() < 0
    )
    columns = {
        chirp: (tx, shared[:, tx])
        for chirp, tx in zip(np.flatnonzero(~is_alone), sharing, strict=False)
    }
    for chirp in np.flatnonzero(is_alone):
        columns[chirp] = np.flatnonzero(weights[chirp])[0], np.eye(len(weights))[chirp]
    transmitters, matrix = zip(*map(columns.get, sorted(columns)), strict=True)
    delays_in_loops = tuple(each / subframe.loop_s for each in subframe.delays_s)
    code = SlowTimeCode(tuple(map(tuple, np.transpose(matrix).tolist())), delays_in_loops)
    return code, tuple(int(each) + 1 for each in transmitters)


def _is_invertible(weights: Complexes) -> bool:
    used = weights[:, weights.any(axis=0)]
    return not used.size or (len(used) >= used.shape[1] and np.linalg.cond(used) < _MOST_NOISE_GAIN)
