"""Each kind of TI waveform: its accuracy, its false alarms and its time, from simulated captures.

python benchmarks/waveforms.py [WAVEFORM]...
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import thetamle
from support import waveforms
from thetamle.sim_source.ti_radars import Waveform, radar_with

PFA, CODES = 1e-4, 10.0
FRAMES = {Waveform.CASCADE: (15, 100)}  # with reflectors, and of noise; the others have more
KEYS = "velocity_mps", "azimuth_deg", "elevation_deg"


def measure(waveform: Waveform, folder: Path) -> str:
    radar, rng = radar_with(waveform), np.random.default_rng(0)
    busy, quiet = FRAMES.get(waveform, (100, 400))
    speeds = rng.uniform(-0.99, 0.99, (busy, 4)) * radar.fastest_mps
    scenes = [waveforms.in_quadrants(rng, each, CODES) for each in speeds]
    found = waveforms.scans(folder, radar, scenes, tracks={"enabled": False})
    errors, others = [], 0
    for scan, scene in zip(found, scenes, strict=True):
        others += len(scan.targets) - len(scene)
        for each in scene:
            near = scan.targets[np.abs(scan.targets["range_m"] - each.range_m) < 0.3]
            best = near[near["power_db"].argmax()]
            errors.append([abs(best[key] - getattr(each, key)) for key in KEYS])

    settings = {"frontend": {"calibration": folder / "a.mat"}} if radar.board == "mmwcas" else {}
    capture = folder if settings else folder / "a.bin"
    reader, ends_s = thetamle.Radar.from_profile(capture, radar.board, settings), []
    ends_s.extend(time.perf_counter() for _ in reader.read(capture))

    tables = {"tracks": {"enabled": False}, "detector": {"pfa": PFA}}
    alarms = [
        len(each.detections) for each in waveforms.scans(folder, radar, [[]] * quiet, **tables)
    ]
    cells = radar.subframes[0].loops * 128 * quiet
    worst = ", ".join(
        f"{key} {each:.2f}" for key, each in zip(KEYS, np.max(errors, 0), strict=True)
    )
    return (
        f"{waveform:10} {len(errors)} reflectors, {others} other targets; worst errors: {worst}; "
        f"{sum(alarms)} alarms, {sum(alarms) / cells / PFA:.2f} of the set rate; "
        f"{1e3 * np.median(np.diff(ends_s)):.0f} ms a frame"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", thetamle.RadarWarning)
    for kind in map(Waveform, sys.argv[1:] or Waveform):
        with tempfile.TemporaryDirectory() as name:
            print(measure(kind, Path(name)), flush=True)
