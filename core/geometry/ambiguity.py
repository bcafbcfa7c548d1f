"""The directions in a sector that its array cannot tell apart, in words."""

import math
from collections.abc import Iterator

import numpy as np

from thetamle.core.arrays import Floats
from thetamle.core.geometry.directions import Box, angles_of
from thetamle.core.geometry.linear import LinearManifold
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.planar import SAME_WAVE, PlanarManifold

_PLACES = np.linspace(-0.93, 0.93, 9)  # on its very edges, most sectors are ambiguous
_CLEARLY = 0.03  # of a unit vector
_STEPS_PER_BEAM, _GRATING_LOBE = 32, 0.98


def ambiguities(manifold: Manifold, box: Box) -> Iterator[str]:
    samples = box.at(*np.meshgrid(_PLACES, _PLACES)).reshape(-1, 3)
    if isinstance(manifold, LinearManifold):
        yield from _of_a_line(manifold, box, samples)
    elif isinstance(manifold, PlanarManifold):
        yield from _of_a_patch(manifold, samples)


def _of_a_line(line: LinearManifold, box: Box, samples: Floats) -> Iterator[str]:
    if line.is_upright:
        if box.half_width:
            yield "the array is an upright line, so it measures no azimuth"
    elif not line.is_level:
        yield "the array is a slanting line, so it cannot tell azimuth from elevation"
    elif box.half_height:
        yield "the array has no height, so it measures no elevation, and takes echoes to be level"
    if not line.is_upright and (samples @ line.broadside).min() < -_CLEARLY:
        yield "the array is a line, so it cannot tell front from back"

    low, high = box.reach(line.axis)
    wavelengths = line.places * line.spacing_wavelengths
    shifts = np.linspace(0, high - low, 3 + int(_STEPS_PER_BEAM * 2 * np.ptp(wavelengths)))
    alike = np.abs(np.exp(1j * math.tau * np.outer(shifts, wavelengths)).mean(axis=1)) ** 2
    peaks = (alike[1:-1] > np.maximum(alike[:-2], _GRATING_LOBE)) & (alike[1:-1] >= alike[2:])
    if peaks.any():
        clear_deg = math.degrees(math.asin(shifts[1 + peaks.argmax()] / 2))
        yield f"it has grating lobes: the array can tell ±{clear_deg:.0f}° of broadside"


def _of_a_patch(patch: PlanarManifold, samples: Floats) -> Iterator[str]:
    images = patch.mirrored(samples)
    distances = np.linalg.norm(images - samples, axis=1) * patch.box.holds(images)
    if patch.normal is not None and distances.max() > 2 * _CLEARLY:
        sides = "above from below" if abs(patch.normal[2]) > 0.7 else "front from back"
        example = _pair(samples[distances.argmax()], images[distances.argmax()])
        yield f"the array is flat, so it cannot tell {sides}: {example}"

    matches = patch.matches(samples)
    twins = matches[:, 1:].mT
    apart = patch.beams_apart(patch.parameters_toward(twins), patch.parameters_toward(samples))
    if len(lobes := np.argwhere((matches[:, 0] > SAME_WAVE) & (apart > 1))):
        part, sample = lobes[np.argmax(samples[lobes[:, 1]] @ patch.box.centre)]
        yield f"it has grating lobes: {_pair(samples[sample], twins[part, sample])}"


def _pair(*directions: Floats) -> str:
    first, second = (
        "azimuth {:+z.0f}° at elevation {:+z.0f}°".format(*np.degrees(angles_of(each)))
        for each in directions
    )
    return f"{first} looks like {second}"
