"""The simulator's scenes of pulses, as the options describe them, and as a file."""

from collections.abc import Collection
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from thetamle.core.checks import require
from thetamle.daemon.cli.reading import creating, require_creatable
from thetamle.daemon.config.schema import Config
from thetamle.sim_source.pulsed import PLATFORM, PULSES, SEA, PulsedScene
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import Truth, simulate

_DEFAULT_FRAMES = 40


class SceneName(StrEnum):
    PLATFORM = "platform"
    SEA = "sea"
    CLEAR = "clear"


_SURFACES = {SceneName.PLATFORM: PLATFORM, SceneName.SEA: SEA, SceneName.CLEAR: None}


def pulsed_scene(
    name: SceneName,
    fields: dict[str, Any],
    motion: dict[str, Any],
    settings: Config,
    typed: Collection[str],
) -> PulsedScene:
    """`fields` are a `Scene`'s and `motion` a `Surface`'s. Those `typed` replace the name's own."""
    surface, defaults = _SURFACES[name], {"doppler_bins": PULSES}
    if surface:
        surface = replace(surface, **{key: motion[key] for key in motion if key in typed})
    else:
        defaults["noise_db"] = 0  # with no clutter, powers count from the noise
    fields = fields | {key: defaults[key] for key in defaults if key not in typed}
    scales, period_s = settings.front_end.scales, settings.frontend.period_s
    scene = PulsedScene(**fields, surface=surface, scales=scales, period_s=period_s)
    return scene if "target" in typed else scene.with_default_targets()


def write_pulses(path: Path, scene: Scene, frames: int | None, seed: int, force: bool) -> None:
    """Write an array of (frames, pulses, cells, N) a frame at a time, and the truth beside it."""
    require(path.suffix == ".npy", "--capture", str(path), "must end in .npy with --scene")
    truth_file, frames = path.with_suffix(".truth.csv"), frames or _DEFAULT_FRAMES
    require_creatable(truth_file, force)
    shape = frames, *scene.grid, scene.channels
    header = {"descr": "<c8", "fortran_order": False, "shape": shape}
    lines = [",".join(["seq", *Truth.__struct_fields__])]
    with creating(path, force) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for seq in range(frames):
            frame, truths = simulate(scene, seed, seq)
            file.write(frame.snapshots.astype("<c8").tobytes())
            for truth in truths:
                values = seq, *msgspec.structs.astuple(truth)
                lines.append(",".join("" if each is None else f"{each:.8g}" for each in values))
    with creating(truth_file, force) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
    print(f"Wrote {frames} frames to {path}, and the truth to {truth_file}.")
