"""`thetamle calibrate`."""

import logging
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.checks import require
from thetamle.core.frontend.reflector import Echo, Reflector, normalised, strongest_echo
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.frontend.scene_echoes import SceneEchoes
from thetamle.core.frontend.self_calibration import SelfCalibration
from thetamle.core.frontend.transforms import Fmcw
from thetamle.core.geometry.directions import unit_vectors
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.sector import require_angle
from thetamle.daemon.cli import options, reading
from thetamle.daemon.cli.uncalibrated import UncalibratedRecording
from thetamle.daemon.config.calibration import FORMAT_VERSION, Calibration

_log = logging.getLogger(__name__)

_ANGLE_HELP = "Where the reflector is; 0 is broadside. Optional with --from-scene."
_FORCE_HELP = "Replace an existing file, and write even if the reflector is not one steady point."
_SCENE_HELP = "Use the recording's lone echoes, at unknown angles, and need no reflector."
_GATE_CELLS = 3  # on each side of the range given
_LEAKAGE_CELLS = 4  # an FMCW radar's first cells hold leakage from its own transmitter


class _Known(NamedTuple):
    """The echo whose direction the user gives."""

    azimuth_deg: float
    elevation_deg: float
    cell: int | None
    range_m: float | None

    def steering(self, manifold: Manifold) -> Floats:
        angles_rad = np.radians([self.azimuth_deg, self.elevation_deg])
        return manifold.parameters_toward(unit_vectors(*angles_rad))

    def __str__(self) -> str:
        return _describe_direction(self.azimuth_deg, self.elevation_deg)


def calibrate(
    file: options.File,
    angle_deg: Annotated[float | None, typer.Option(help=_ANGLE_HELP)] = None,
    cell: Annotated[
        int | None, typer.Option(min=0, help="The reflector's approximate range cell.")
    ] = None,
    range_m: Annotated[float | None, typer.Option(help="Or its approximate range.")] = None,
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("calibration.toml"),
    force: Annotated[bool, typer.Option("--force", help=_FORCE_HELP)] = False,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    variable: options.Variable = None,
    reshape: options.Reshape = None,
    axes: options.Axes = None,
    elevation_deg: Annotated[float, typer.Option(help="Its angle above the horizon.")] = 0.0,
    from_scene: Annotated[bool, typer.Option("--from-scene", help=_SCENE_HELP)] = False,
) -> None:
    """Derive each channel's gain from a recording of one strong reflector, or of any scene."""
    known = _known_echo(from_scene, angle_deg, elevation_deg, cell, range_m)
    reading.require_creatable(out, force)
    uncalibrated = [*(overrides or ()), 'frontend.calibration=""']  # its file may not exist yet
    settings = reading.settings_for_a_file(file, config, uncalibrated, variable, reshape, axes)
    if known:
        widest_deg = 180 if settings.installation.geometry else 90
        require_angle("--angle-deg", known.azimuth_deg, widest_deg)

    recording = UncalibratedRecording(file, settings)
    with recording.blamed():
        if not recording.manifold.measures_angle:
            raise ValueError("has one channel, which needs no calibration")
    if known and not from_scene:
        gains, summary = _from_a_reflector(recording, known, force)
    else:
        gains, summary = _from_the_scene(recording, known)
    found = Calibration(
        version=FORMAT_VERSION,
        conjugate=recording.front_end.conjugate,
        channels=recording.front_end.taken(recording.raw_shape[-1]),
        gain_db=tuple(20 * np.log10(np.abs(gains))),
        phase_deg=tuple(np.angle(gains, deg=True)),
    )
    with reading.creating(out, force) as written:
        written.write(found.as_toml(summary).encode())
    print(f"{found.as_toml(summary)}\nWrote {out}; name it in frontend.calibration.")


def _known_echo(
    from_scene: bool,
    angle_deg: float | None,
    elevation_deg: float,
    cell: int | None,
    range_m: float | None,
) -> _Known | None:
    require_angle("--elevation-deg", elevation_deg)
    require(cell is None or range_m is None, "--cell", cell, "cannot go with --range-m")
    has_range = cell is not None or range_m is not None
    if angle_deg is None:
        rule = "must give the reflector's direction; with no reflector, use --from-scene"
        require(from_scene, "--angle-deg", None, rule)
        rule = "must be given with --cell, --range-m or --elevation-deg, which name a known echo"
        require(not (has_range or elevation_deg), "--angle-deg", None, rule)
        return None
    rule = "needs --cell or --range-m with --from-scene, to say which echo has that direction"
    require(has_range or not from_scene, "--angle-deg", angle_deg, rule)
    return _Known(angle_deg, elevation_deg, cell, range_m)


def _from_a_reflector(
    recording: UncalibratedRecording, known: _Known, force: bool
) -> tuple[Complexes, str]:
    """The gains, (N,), and a summary."""
    steering = known.steering(recording.manifold)
    reflector = _reflector_in(recording, known)
    with recording.blamed():
        _require_a_steady_point(reflector, steering, force)
        gains = reflector.gains(steering)
    place = _describe_echo(reflector.echo, recording)
    return gains, f"From {recording.frames} frame(s) of a reflector at {known}, {place}."


def _from_the_scene(
    recording: UncalibratedRecording, known: _Known | None
) -> tuple[Complexes, str]:
    """The gains, (N,), and a summary. The change is from the board's and the profile's gains."""
    reflector = _reflector_in(recording, known) if known else None
    echoes, nominal = SceneEchoes(recording.manifold.aperture.channels), recording.nominal_gains
    leaking = _leaking_cells(recording)
    for cube in recording.cubes():
        # The transform wraps the leakage around to the last cells too.
        echoes.add(cube[:, leaking : cube.shape[1] - leaking] * nominal)
    with recording.blamed():
        found = SelfCalibration(echoes, recording.manifold)
        if known and reflector:
            place = _describe_echo(reflector.echo, recording)
            if reflector.unsteadiness:
                raise ValueError(
                    f"the echo {place}, has no one direction: {reflector.unsteadiness}"
                )
            gains = found.toward(reflector.pattern * nominal, known.steering(recording.manifold))
            offset = f"Angles are set by the echo at {known}, {place}."
        else:
            gains = found.least_change()
            offset = (
                "All angles share an unknown offset. To remove it, give one echo's direction with "
                "--angle-deg, and --cell or --range-m."
            )
    lone, fits_before, fits_after, error_deg = found.quality
    before, after = np.quantile([fits_before, fits_after], [0.5, 0.75], axis=1).T
    if (after < before).all():
        _log.warning("these gains do not improve the fit, so the channels were matched already")
    lines = (
        f"From {recording.frames} frame(s), with {len(fits_after)} distinct echoes, {lone} lone.",
        f"One plane wave explains {before[0]:.1%} of the median held-out echo before, and "
        f"{after[0]:.1%} after; at the upper quartile, {before[1]:.1%} and {after[1]:.1%}.",
        f"The estimated phase error is {error_deg:.1f} degrees rms, apart from a common slope.",
        offset,
    )
    return normalised(gains * nominal), "\n# ".join(lines)


def _reflector_in(recording: UncalibratedRecording, known: _Known) -> Reflector:
    gate = _range_gate(recording, known.cell, known.range_m)
    with recording.blamed():
        echo = strongest_echo(recording.power, gate)
    reflector = Reflector(recording.power, echo, recording.manifold)
    for cube in recording.cubes():
        reflector.add(cube)
    if (observed := reflector.other_wave(known.steering(recording.manifold))) is not None:
        text = "without calibration, the echo is already a plane wave from %s: is it really at %s?"
        _log.warning(text, _describe_steering(observed, recording.manifold), known)
    return reflector


def _describe_echo(echo: Echo, recording: UncalibratedRecording) -> str:
    range_m = recording.scales.range_m(echo.cell)
    distance = "" if range_m is None else f" ({range_m:.2f} m)"
    return (
        f"in Doppler bin {signed_bin(echo.doppler, len(recording.power))}, cell {echo.cell}"
        f"{distance}, {echo.prominence_db:.0f} dB over the median"
    )


def _describe_direction(azimuth_deg: float, elevation_deg: float) -> str:
    elevation = f" and {elevation_deg:+g} up" if elevation_deg else ""
    return f"{azimuth_deg:+g} degrees{elevation}"


def _describe_steering(steering: Floats, manifold: Manifold) -> str:
    seen = manifold.bearings(steering[None])
    return _describe_direction(*np.nan_to_num([seen.azimuth_deg[0], seen.elevation_deg[0]]).round())


def _require_a_steady_point(reflector: Reflector, steering: Floats, force: bool) -> None:
    if doubts := "; ".join(reflector.doubts(steering)):
        complaint = f"the echo in cell {reflector.echo.cell} is not one steady point: {doubts}"
        if not force:
            advice = "Record a still reflector that is alone at its range; --force goes on anyway"
            raise ValueError(f"{complaint}. {advice}")
        _log.warning("%s", complaint)


def _leaking_cells(recording: UncalibratedRecording) -> int:
    is_fmcw = isinstance(recording.front_end.transform, Fmcw)
    return _LEAKAGE_CELLS if is_fmcw and recording.power.shape[1] > 2 * _LEAKAGE_CELLS else 0


def _range_gate(recording: UncalibratedRecording, cell: int | None, range_m: float | None) -> range:
    """The range cells in which to look for the reflector."""
    scales, cells = recording.scales, recording.power.shape[1]
    if range_m is not None:
        rule = "needs a range scale in [frontend]; give --cell instead"
        require(scales.range_step_m is not None, "--range-m", range_m, rule)
        place = (range_m - scales.range_start_m) / (scales.range_step_m or 1)
        rule = f"must be from {scales.range_m(0):g} to {scales.range_m(cells - 1):g}"
        require(-0.5 < place < cells - 0.5, "--range-m", range_m, rule)
        cell = round(place)
    if cell is None:
        return range(_leaking_cells(recording), cells)
    require(cell < cells, "--cell", cell, f"must be under the frame's {cells} cells")
    return range(max(cell - _GATE_CELLS, 0), min(cell + _GATE_CELLS + 1, cells))
