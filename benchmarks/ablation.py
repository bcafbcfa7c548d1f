"""Moves each fitted constant of the joint method by 30% either way, and shows what changes.

    python benchmarks/ablation.py [NAME ...]

A constant that changes nothing has no right to be there. Each trial is a process of its own, since
the kernels take their constants when they are compiled.
"""

import importlib.util
import json
import logging
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
STREAM_SEEDS, PFA, FRAMES = range(1000, 1030), 1e-3, 6
# Each background, with about the SNR in dB at which half of its echoes are found.
BACKGROUNDS = {"correlated": 1, "compound": 2, "spiky": -6, "shore": 3, "drifting": 6}
COLUMNS = "plain", "extra", "weak", "alarms"


def constants_module():
    """Loaded by itself, so that no kernel has read it yet."""
    name = "thetamle.core.constants"
    spec = importlib.util.spec_from_file_location(name, ROOT / "core/constants.py")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def measure() -> dict[str, int]:
    """Plain echoes found and extra targets in streams; weak echoes found and alarms in clutter."""
    sys.path.append(str(ROOT / "tests"))
    from support import oracle, scenes, streams
    from thetamle.core.messages import Frame
    from thetamle.daemon.config.loading import load_config
    from thetamle.daemon.monitoring.losses import Ledger
    from thetamle.daemon.processing.pipeline import Pipeline

    def reports_of(frames, pfa):
        settings = "detector.method=joint", f"detector.pfa={pfa}", "detector.threads=1"
        config = load_config(None, [*settings, "sector.centre_deg=0", "sector.half_width_deg=90"])
        pipeline = Pipeline(config, Ledger())
        return [pipeline.process("", Frame(*each)).report for each in enumerate(frames)]

    logging.disable()
    counts = dict.fromkeys(COLUMNS, 0)
    for stream in map(streams.draw, STREAM_SEEDS):
        reports = reports_of(stream.frames, 1e-5)
        counts["plain"] += streams.score(stream, reports)[1]
        for report, places, cube in zip(reports, stream.places, stream.frames, strict=True):
            found = np.reshape([(t.fine_doppler, t.fine_cell) for t in report.targets], (-1, 2))
            counts["extra"] += int((~streams.are_near(found, places, len(cube), 2.5)).sum())
    for name, snr_db in BACKGROUNDS.items():
        rng, bins = np.random.default_rng(0), np.arange(32)
        frames = np.array([scenes.background(name, rng) for _ in range(FRAMES)])
        cells = rng.integers(256, size=len(bins))
        frames[:, bins, cells] += 10 ** (snr_db / 20) * oracle.steer(rng.uniform(0, 3, 32), 8)
        for report in reports_of(frames, PFA):
            for each in report.detections:
                counts["weak" if each.cell == cells[each.doppler] else "alarms"] += 1
    return counts


def trial(name: str, factor: float) -> dict[str, int]:
    kernels = "".join(path.read_text() for path in (ROOT / "core/kernels").glob("*.py"))
    with tempfile.TemporaryDirectory() as folder:
        own_cache = (
            {"NUMBA_CACHE_DIR": folder} if factor != 1 and f"JOINT.{name}" in kernels else {}
        )
        command = [sys.executable, __file__, "--trial", name, str(factor)]
        return json.loads(subprocess.check_output(command, env=os.environ | own_cache))


def main() -> None:
    table = constants_module().JOINT
    if sys.argv[1:2] == ["--trial"]:
        name, factor = sys.argv[2:]
        value = getattr(table, name)
        moved = value * float(factor)
        object.__setattr__(table, name, round(moved) if isinstance(value, int) else moved)
        print(json.dumps(measure()))
        return
    names = sys.argv[1:] or [f.name for f in fields(table) if f.metadata["origin"] == "fitted"]
    base = trial(names[0], 1)
    print(f"{'':30}", *(f"{key:>6} {base[key]:<5}" for key in COLUMNS), flush=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        moves = [[pool.submit(trial, name, factor) for factor in (0.7, 1.3)] for name in names]
        for name, pair in zip(names, moves, strict=True):
            down, up = (each.result() for each in pair)
            changes = (f"{down[key] - base[key]:+6} {up[key] - base[key]:<+5}" for key in COLUMNS)
            print(f"{name:30}", *changes, flush=True)


if __name__ == "__main__":
    main()
