"""What Doppler taps and large arrays cost, from pulses to targets, on one thread."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import THETAMLE, megabytes, seconds, spread
from thetamle.core import Sector
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.sim_source.pulsed import PLATFORM, PulsedScene
from thetamle.sim_source.scene import Interferer
from thetamle.sim_source.simulator import simulate

SETTINGS = """frontend.kind=doppler sector.centre_deg=0 sector.half_width_deg=60 detector.pfa=1e-5
detector.threads=1"""
SECTOR = Sector.from_degrees(0, 60)
JAMMERS = tuple(Interferer(angle_deg=each, power_db=30) for each in (-48, -35, 41))
ROUNDS = {"joint": 12, "theta-mle": 3}
SETTLING_FRAMES = 2


class Stream:
    def __init__(self, scene: PulsedScene, method: str, space_time: bool = False) -> None:
        own = f"detector.method={method}", f"detector.space_time={str(space_time).lower()}"
        self.scene = scene
        self.pipeline = Pipeline(load_config(None, [*SETTINGS.split(), *own]), Ledger())

    def seconds(self, seq: int) -> float:
        return seconds(self.pipeline.process, "", simulate(self.scene, 0, seq)[0])


def clear(channels: int, pulses: int, cells: int, jammed: bool) -> PulsedScene:
    grid = {"channels": channels, "doppler_bins": pulses, "cells": cells}
    return PulsedScene(SECTOR, **grid, noise_db=0.0, interferers=JAMMERS if jammed else ())


def compare(label: str, method: str, plain: Stream, other: Stream) -> None:
    frames = range(SETTLING_FRAMES + ROUNDS[method])
    times_s = np.array([[plain.seconds(n), other.seconds(n)] for n in frames])[SETTLING_FRAMES:]
    ratio, frame_ms = spread([*times_s[:, 1] / times_s[:, 0]]), 1e3 * np.median(times_s[:, 1])
    print(f"{method:10} {label:52} {frame_ms:6.0f} ms a frame, {ratio} times", flush=True)


def memory(method: str) -> None:
    stream = Stream(clear(192, 32, 256, jammed=True), method)
    for seq in range(3):
        stream.seconds(seq)
    print(f"{method:10} 192 channels take at most {megabytes(os.getpid(), 'VmHWM'):.0f} MB")


def refusal() -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "wide.npy"), np.ones((8, 64, 257), np.complex64))
        command = [THETAMLE, "detect", file, "--axes=pulse,sample,channel"]
        command += [f"--set={each}" for each in SETTINGS.split()]
        started = time.perf_counter()
        message = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    print(f"257 channels, after {time.perf_counter() - started:.1f} s: {message.strip()}")


def main() -> None:
    ground = PulsedScene(SECTOR, channels=8, cells=512, noise_db=-40.0, surface=PLATFORM)
    for method in ROUNDS:
        for name, scene in ("noise", clear(8, 32, 512, False)), ("a platform's ridge", ground):
            streams = Stream(scene, method), Stream(scene, method, space_time=True)
            compare(f"space_time over plain, in {name}", method, *streams)
        for pulses in (8, 32) if method == "joint" else (8,):
            for name, jammed in ("noise", False), ("jamming", True):
                streams = (Stream(clear(each, pulses, 256, jammed), method) for each in (8, 192))
                compare(f"192 channels over 8, {pulses} pulses, in {name}", method, *streams)
        subprocess.run([sys.executable, __file__, method], check=True)
    refusal()


if __name__ == "__main__":
    if sys.argv[1:]:  # memory is measured in a process of its own
        memory(sys.argv[1])
    else:
        main()
