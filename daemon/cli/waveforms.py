"""`thetamle simulate --waveform`: a capture of moving reflectors, by one kind of TI radar."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from thetamle.core.checks import require
from thetamle.daemon.cli.reading import creating, require_creatable
from thetamle.sim_source import ti_files
from thetamle.sim_source.ti_radars import Reflector, Waveform, crossing_reflectors, radar_with

_DEFAULT_FRAMES = 20
_TRUTHS = "range_m", "velocity_mps", "azimuth_deg", "elevation_deg"


def write_waveform(
    path: Path, waveform: Waveform, frames: int | None, seed: int, force: bool
) -> None:
    """`path` is a .bin file, or for the cascade a folder."""
    radar, count = radar_with(waveform, seed), frames or _DEFAULT_FRAMES
    scenes = [crossing_reflectors(radar, seq * radar.period_s) for seq in range(count)]
    truth = "".join(_truth_lines(scenes)).encode()
    options = ["--board", radar.board, "--out", str(path.with_suffix(".toml"))]
    if is_cascade := waveform is Waveform.CASCADE:
        require(not path.suffix, "--capture", str(path), "must name a folder for the cascade")
        path.mkdir(exist_ok=True)
        data = [path / f"{chip}_0000_data.bin" for chip in ti_files.CASCADE_CHIPS]
        frame_bytes = len(ti_files.cascade_bytes(radar.frame([], np.random.default_rng()))[0])
        index = ti_files.cascade_index(radar, range(count), frame_bytes)
        others = {path / f"{chip}_0000_idx.bin": index for chip in ti_files.CASCADE_CHIPS}
        others[path / "cascade.mmwave.json"] = ti_files.cascade_profile(radar).encode()
        others[path / "calibration.mat"] = ti_files.cascade_calibration(radar)
        others[path / "truth.csv"] = truth
        options += ["--set", f"frontend.calibration={path / 'calibration.mat'}"]
    else:
        require(path.suffix.lower() == ".bin", "--capture", str(path), "must end in .bin")
        data, others = [path], {path.with_suffix(".truth.csv"): truth}
        others[path.with_suffix(".cfg")] = ti_files.sdk_profile(radar).encode()

    for each in (*data, *others):
        require_creatable(each, force)
    for name, content in others.items():
        with creating(name, force) as file:
            file.write(content)
    with ExitStack() as opened:
        files = [opened.enter_context(creating(each, force)) for each in data]
        rng = np.random.default_rng(seed)
        for chirps in (radar.frame(each, rng) for each in scenes):
            if is_cascade:
                parts = ti_files.cascade_bytes(chirps)
            else:
                parts = [ti_files.card_bytes(radar, chirps)]
            for file, part in zip(files, parts, strict=True):
                file.write(part)
    print(
        f"Wrote {count} frames to {path}, with their profile and their truth.\n"
        "Four reflectors move, one in each quadrant, and two stand 2° apart.\n"
        f"Next: {shlex.join(['thetamle', 'init', str(path), *options])}"
    )


def _truth_lines(scenes: list[list[Reflector]]) -> Iterator[str]:
    yield f"seq,name,{','.join(_TRUTHS)}\n"
    for seq, reflectors in enumerate(scenes):
        for number, each in enumerate(reflectors, 1):
            measures = ",".join(f"{getattr(each, key):z.3f}" for key in _TRUTHS)
            yield f"{seq},reflector {number},{measures}\n"
