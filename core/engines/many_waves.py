"""The plane waves in a large array's snapshot, which may be a dozen or more.

The strongest beam of what is left gives each next wave, as in CLEAN. All are then fitted together.
"""

import math
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.geometry.cosines import cosines_of
from thetamle.core.geometry.lattice import Lattice, lattice_of
from thetamle.core.geometry.manifold import Manifold

FAINT = 0.03  # of a cell's strongest wave; near echoes and unmatched channels leave weaker lobes

_MOST_WAVES, _CHANNELS_PER_WAVE = 24, 6
_FAINTEST_FITTED = FAINT / 3
_LAST_STEPS, _DAMPING = 3, 1e-4
_CELLS_AT_ONCE = 64


class Waves(NamedTuple):
    """Each array has a row for each cell. A cell's amplitudes are 0 after its last wave."""

    cells: Indices  # flat indices into the frame
    steering_parameters: Floats  # (cells, waves, 4)
    amplitudes: Complexes  # (cells, waves), on the cell's own scale
    are_echoes: Booleans  # (cells, waves): neither a stray lobe, nor in the cells nearby too

    def take(self, rows: Indices) -> "Waves":
        return Waves._make(each[rows] for each in self)


def fit_waves(
    manifold: Manifold, cells: Indices, snapshots: Complexes, nearby: Complexes
) -> tuple[Waves, Complexes]:
    """The waves, and what they leave. snapshots: (cells, N). nearby: (cells, neighbours, N)."""
    lattice = lattice_of(manifold)
    most = min(_MOST_WAVES, manifold.aperture.size // _CHANNELS_PER_WAVE)
    blocks = np.array_split(snapshots, 1 + len(cells) // _CELLS_AT_ONCE)
    fits = [_fit(lattice, each, max(most, 1)) for each in blocks]
    cosines, amplitudes, rest = map(np.concatenate, zip(*fits, strict=True))
    count = max(np.count_nonzero(amplitudes, axis=1).max(), 1)
    cosines, amplitudes = cosines[:, :count], amplitudes[:, :count]

    powers = np.abs(amplitudes) ** 2
    beams = lattice.waves_at(cosines).conj() / manifold.aperture.size
    backgrounds = np.median(np.abs(beams @ nearby.mT) ** 2, axis=2) / math.log(2)
    are_faint = powers < FAINT * powers.max(axis=1, keepdims=True)
    # Those lobes come several at a time, so a faint wave that is most of what is left is an echo.
    left = (powers * are_faint).sum(axis=1) + np.vecdot(rest, rest).real / manifold.aperture.size
    are_echoes = ~are_faint | (powers > left[:, None] / 2)
    are_echoes &= powers > JOINT.second_wave_snr * backgrounds
    parameters = cosines_of(manifold).as_parameters(cosines.reshape(powers.size, -1))
    return Waves(cells, parameters.reshape(*powers.shape, -1), amplitudes, are_echoes), rest


def _fit(lattice: Lattice, snapshots: Complexes, most: int) -> tuple[Floats, Complexes, Complexes]:
    """The cosines, (cells, most, axes), the amplitudes, (cells, most), and what is left."""
    cosines = np.zeros((len(snapshots), most, len(lattice.steps)))
    amplitudes, rest = np.zeros(cosines.shape[:2], complex), snapshots.copy()
    rows, strongest = np.arange(len(snapshots)), np.zeros(len(snapshots))
    over_median = math.log(lattice.beams / JOINT.significance) / math.log(2)
    for count in range(most + 1):
        powers = np.abs(rest[rows].conj().astype(np.complex64) @ lattice.waves.T) ** 2
        highest = powers.max(axis=1)
        strongest[rows] = np.maximum(strongest[rows], highest)
        half_of_the_rest = rest.shape[1] * np.vecdot(rest[rows], rest[rows]).real / 2
        has_more = highest > np.minimum(_FAINTEST_FITTED * strongest[rows], half_of_the_rest)
        has_more &= (highest > over_median * np.median(powers, axis=1)) & (count < most)
        if count and len(done := rows[~has_more]):
            found = _refined(lattice, snapshots[done], cosines[done, :count], _LAST_STEPS)
            cosines[done, :count], amplitudes[done, :count], rest[done] = found
        if not len(rows := rows[has_more]):
            break
        cosines[rows, count] = lattice.cosines[powers[has_more].argmax(axis=1)]
        found = _refined(lattice, snapshots[rows], cosines[rows, : count + 1], 2)
        cosines[rows, : count + 1], _, rest[rows] = found
    return cosines, amplitudes, rest


def _refined(
    lattice: Lattice, snapshots: Complexes, cosines: Floats, steps: int
) -> tuple[Floats, Complexes, Complexes]:
    """Gauss and Newton's steps. Each slope has a complex factor of its own, whose imaginary part
    takes out the tilt in amplitude that a wide band gives an echo from one side."""
    for _ in range(steps):
        waves = lattice.waves_and_slopes(cosines)
        basis = waves.reshape(len(waves), -1, waves.shape[-1])
        gram = basis.conj() @ basis.mT + _DAMPING * basis.shape[-1] * np.eye(basis.shape[1])
        factors = np.linalg.solve(gram, np.vecdot(basis, snapshots[:, None])[..., None])
        rest = snapshots - (factors.mT @ basis)[:, 0]
        factors = factors.reshape(waves.shape[:3])
        cosines = cosines + (factors[..., 1:] / factors[..., :1]).real.clip(-1, 1) * lattice.steps
    return cosines, factors[..., 0], rest
