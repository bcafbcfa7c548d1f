"""`thetamle calibrate`."""

import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from thetamle.core.arrays import Complexes, Floats, as_cube
from thetamle.core.checks import require
from thetamle.core.detection.passes import Passes
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.reflector import Reflector, strongest_echo
from thetamle.core.frontend.scales import Scales, signed_bin
from thetamle.core.frontend.transforms import Fmcw
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import unit_vectors
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.sector import require_angle
from thetamle.core.processor import Processor
from thetamle.core.windows.history import MemoryBudget
from thetamle.daemon.cli import options, reading
from thetamle.daemon.config.calibration import FORMAT_VERSION, Calibration
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.samples import SampleWatch
from thetamle.daemon.files import InputFileError
from thetamle.daemon.monitoring.losses import Ledger

_log = logging.getLogger(__name__)

_FORCE_HELP = "Replace an existing file, and write even if the echo is not one steady point."
_GATE_CELLS = 3  # on each side of the range given
_LEAKAGE_CELLS = 4  # an FMCW radar's first cells hold leakage from its own transmitter


def calibrate(
    file: options.File,
    angle_deg: Annotated[float, typer.Option(help="Where the reflector is; 0 is broadside.")],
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
) -> None:
    """Derive each channel's gain from a recording of one strong reflector."""
    require_angle("--elevation-deg", elevation_deg)
    require(cell is None or range_m is None, "--cell", cell, "cannot go with --range-m")
    reading.require_creatable(out, force)
    uncalibrated = [*(overrides or ()), 'frontend.calibration=""']  # its file may not exist yet
    settings = reading.settings_for_a_file(file, config, uncalibrated, variable, reshape, axes)
    bare = dataclasses.replace(settings.frontend, gain_db=None, phase_deg=None, remove_static=None)
    front_end = dataclasses.replace(settings, frontend=bare).front_end
    front_end = dataclasses.replace(front_end, gains=None)
    require_angle("--angle-deg", angle_deg, 180 if settings.installation.geometry else 90)

    shapes: set[tuple[int, ...]] = set()
    power: Floats = np.zeros(())
    ledger = Ledger()
    for raw_shape, cube in _cubes(file, settings, front_end, ledger):
        shapes.add(raw_shape)
        if len(shapes) > 1:
            raise InputFileError(f"{file}: its frames differ in shape, and so in their cells")
        power = power + (np.abs(cube) ** 2).sum(axis=-1)
    if not shapes:
        raise InputFileError(f"{file}: holds no whole frame of finite samples")
    scales = front_end.scales.for_frame(raw_shape)
    gate = _range_gate(front_end, scales, power.shape[1], cell, range_m)
    manifold = next(iter(settings.manifolds(Aperture(cube.shape[-1])).values()))
    steering = manifold.parameters_toward(unit_vectors(*np.radians([angle_deg, elevation_deg])))
    place = _describe_direction(angle_deg, elevation_deg)
    try:
        echo = strongest_echo(power, gate)
        reflector = Reflector(power, echo, manifold)
        for _, cube in _cubes(file, settings, front_end, ledger):
            reflector.add(cube)
        _require_a_steady_point(reflector, steering, echo.cell, force)
        gains = reflector.gains(steering)
    except ValueError as error:
        raise InputFileError(f"{file}: {error}") from None
    if (observed := reflector.other_wave(steering)) is not None:
        text = "without calibration, the echo is already a plane wave from %s: is it really at %s?"
        _log.warning(text, _describe_steering(observed, manifold), place)

    found = Calibration(
        version=FORMAT_VERSION,
        conjugate=front_end.conjugate,
        channels=front_end.taken(raw_shape[-1]),
        gain_db=tuple(20 * np.log10(np.abs(gains))),
        phase_deg=tuple(np.angle(gains, deg=True)),
    )
    distance = "" if scales.range_step_m is None else f" ({scales.range_m(echo.cell):.2f} m)"
    doppler = signed_bin(echo.doppler, len(power))
    summary = (
        f"From {reflector.frames} frame(s) of a reflector at {place}, in Doppler "
        f"bin {doppler}, cell {echo.cell}{distance}, {echo.prominence_db:.0f} dB over the "
        "median."
    )
    with reading.creating(out, force) as written:
        written.write(found.as_toml(summary).encode())
    print(f"{found.as_toml(summary)}\nWrote {out}; name it in frontend.calibration.")


def _describe_direction(azimuth_deg: float, elevation_deg: float) -> str:
    elevation = f" and {elevation_deg:+g} up" if elevation_deg else ""
    return f"{azimuth_deg:+g} degrees{elevation}"


def _describe_steering(steering: Floats, manifold: Manifold) -> str:
    seen = manifold.bearings(steering[None])
    return _describe_direction(*np.nan_to_num([seen.azimuth_deg[0], seen.elevation_deg[0]]).round())


def _require_a_steady_point(reflector: Reflector, steering: Floats, cell: int, force: bool) -> None:
    if doubts := "; ".join(reflector.doubts(steering)):
        complaint = f"the echo in cell {cell} is not one steady point: {doubts}"
        if not force:
            advice = "Record a still reflector that is alone at its range; --force goes on anyway"
            raise ValueError(f"{complaint}. {advice}")
        _log.warning("%s", complaint)


def _cubes(
    file: Path, settings: Config, front_end: FrontEnd, ledger: Ledger
) -> Iterator[tuple[tuple[int, ...], Complexes]]:
    """Each frame's raw shape, and its cells as (Doppler bins, range cells, N)."""
    chain = dataclasses.replace(settings.chain_settings(), front_end=front_end)
    processor = Processor(chain, Passes(1), MemoryBudget(0))
    watch = SampleWatch(settings, ledger, file.name)
    for arrival in reading.arrivals_of(file, settings, ledger):
        settings.installation.require_channels(arrival.frame.snapshots.shape[-1])
        transformed = processor.transform(arrival.frame)
        watch.observe(transformed)
        cells = transformed.cells.snapshots.astype(np.complex128)
        if np.isfinite(cells).all():
            yield arrival.frame.snapshots.shape, as_cube(cells)
        else:
            ledger.drop("malformed", arrival.topic, "it has NaN or infinite samples")


def _range_gate(
    front_end: FrontEnd, scales: Scales, cells: int, cell: int | None, range_m: float | None
) -> range:
    """The range cells in which to look for the reflector."""
    if range_m is not None:
        rule = "needs a range scale in [frontend]; give --cell instead"
        require(scales.range_step_m is not None, "--range-m", range_m, rule)
        place = (range_m - scales.range_start_m) / (scales.range_step_m or 1)
        rule = f"must be from {scales.range_m(0):g} to {scales.range_m(cells - 1):g}"
        require(-0.5 < place < cells - 0.5, "--range-m", range_m, rule)
        cell = round(place)
    if cell is None:
        leaks = isinstance(front_end.transform, Fmcw) and cells > 2 * _LEAKAGE_CELLS
        return range(_LEAKAGE_CELLS if leaks else 0, cells)
    require(cell < cells, "--cell", cell, f"must be under the frame's {cells} cells")
    return range(max(cell - _GATE_CELLS, 0), min(cell + _GATE_CELLS + 1, cells))
