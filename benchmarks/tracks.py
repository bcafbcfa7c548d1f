"""What tracks cost: on a mmWave frame, with 200 objects, and in memory over a long stream.

Usage: tracks.py [FRAME.npy], where the file holds one frame of (loops, 8 channels, samples) from
two transmitters. Without it, the frames are those of the simulated room.
"""

import os
import statistics
import sys
from pathlib import Path

import numpy as np

from common import megabytes, seconds, spread
from thetamle.core.detection.passes import Passes
from thetamle.core.messages import Frame, encode_report
from thetamle.core.processor import Processor
from thetamle.core.windows.history import MemoryBudget
from thetamle.daemon.cli.room import BoardInRoom
from thetamle.daemon.config.loading import config_of
from thetamle.daemon.config.writing import example_file
from thetamle.daemon.ti.profile import read_profile

ROUNDS, SETTLING, LONG_STREAM = 120, 30, 100_000
SCALES = {"range_step_m": 0.5, "velocity_step_mps": 0.2}
rng = np.random.default_rng(0)


def processor(frontend, method="joint", **tracks):
    tables = {
        "frontend": frontend | {"frame_period_s": 0.1},
        "detector": {"method": method, "pfa": 1e-5, "threads": 1},
        "sector": {"centre_deg": 0, "half_width_deg": 70},
        "tracks": tracks,
    }
    return Processor(config_of(tables).chain_settings(), Passes(1), MemoryBudget(2**30))


def noise(*shape):
    return (rng.standard_normal((*shape, 2), np.float32) * 0.5**0.5).view(np.complex64)[..., 0]


def off_and_on(frames, frontend, method="joint"):
    """Each frame's seconds from samples to the encoded report, and the last frame's tracks."""
    both = [processor(frontend, method, enabled=each) for each in (False, True)]
    reports, times_s = [], []

    def answer(chain, frame):
        reports.append(chain.process(frame).report)
        encode_report(reports[-1])

    for seq, samples in enumerate(frames):
        times_s.append([seconds(answer, chain, Frame(seq, samples)) for chain in both])
    return *np.transpose(times_s[SETTLING:]), len(reports[-1].tracks)


def mmwave_frames():
    if len(sys.argv) < 2:
        room = BoardInRoom(read_profile(example_file("room.cfg")), "xwr1843", seed=0)
        frontend = {"mmwave_cfg": str(example_file("room.cfg")), "remove_static": True}
        return [room.samples(n).astype(np.complex64) for n in range(ROUNDS)], frontend
    samples = np.load(Path(sys.argv[1])).transpose(0, 2, 1)
    frontend = {"kind": "fmcw", "tx_slots": 2, "remove_static": True}
    frames = [np.ascontiguousarray(samples, np.complex64)] * ROUNDS
    return frames, frontend | {"range_step_m": 0.05, "velocity_step_mps": 0.08}


def crowd(count, frame_count, bins=32, cells=1024):
    """Points of 12 to 24 dB, which walk in and out."""
    starts, phases = np.linspace(20, cells - 20, count), rng.uniform(-2.5, 2.5, (count, 1))
    dopplers, amplitudes = rng.integers(-3, 4, count), rng.uniform(4, 16, (count, 1))
    for n in range(frame_count):
        frame = noise(bins, cells, 8)
        places = dopplers, np.round(starts + 0.04 * n * dopplers).astype(int)
        np.add.at(frame, places, amplitudes * np.exp(1j * phases * np.arange(8)))
        yield frame


def times():
    frames, frontend = mmwave_frames()
    for method in ("joint", "theta-mle"):
        off_s, on_s, count = off_and_on(frames, frontend, method)
        print(f"{method}, a mmWave frame of {1e3 * statistics.median(off_s):.1f} ms:", end=" ")
        print(f"with {count} tracks it takes {spread(list(on_s / off_s))} times as long")

    for objects in (1, 200):
        off_s, on_s, count = off_and_on(crowd(objects, ROUNDS), SCALES)
        print(f"{count} track(s) add {spread(list(1e3 * (on_s - off_s)))} ms")


def memory():
    """The resident size, and not the peak, under which a leak could hide."""
    chain, sizes_mb = processor(SCALES, enabled=True, pfa=0.1), []
    for seq in range(LONG_STREAM):
        frame = noise(1, 64, 4)
        frame[0, seq // 5 % 64] += 10  # one object after another walks through
        tracks = chain.process(Frame(seq, frame)).tables[0].tracks
        if (seq + 1) % (LONG_STREAM // 5) == 0:
            sizes_mb.append(f"{megabytes(os.getpid()):.1f}")
    print(f"MB at each fifth of {LONG_STREAM} frames: {', '.join(sizes_mb)};", end=" ")
    print(f"the last track is number {tracks['id'].max(initial=0)}")


if __name__ == "__main__":
    memory()  # first, or a leak could fill the room that the other frames had left
    times()
