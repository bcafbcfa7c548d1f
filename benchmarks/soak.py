"""A daemon's memory, threads and open files over a long run with tracks and faulty input.

python benchmarks/soak.py [MINUTES]
"""

import itertools
import json
import statistics
import sys
import time
from pathlib import Path

import numpy as np

from common import Daemon, frame_of, free_endpoint
from thetamle.daemon.client import Publisher, Subscriber

RUN_S, PAUSE_S, FRAMES_PER_S = 18, 2, 10
LAYERS = "power", "over_background", "statistic"
TRACKING = "tracks.enabled=true", f"frontend.frame_period_s={1 / FRAMES_PER_S}"
KINDS = [  # the front end comes back as the next of these
    {"cells": 4096},
    {"cells": 1024, "secondary": 8},
    {"cells": 256, "doppler_bins": 8, "channels": 12},
]


def one_run(endpoint: str, daemon: Daemon, frames: list) -> int:
    """The frames sent. Some have a dead channel or bad snapshots, and readers come and go."""
    with Publisher(endpoint) as front_end, Subscriber(daemon.output):
        front_end.wait_for_subscriber()
        count, started, tick = RUN_S * FRAMES_PER_S, time.monotonic(), 0
        for sent, frame in zip(range(count), itertools.cycle(frames)):
            time.sleep(max(0, started + sent / FRAMES_PER_S - time.monotonic()))
            arrays = [
                each.copy() for each in (frame.snapshots, frame.secondary) if each is not None
            ]
            for array in arrays:
                array[..., 3] *= not 50 <= sent < 70
                array[..., ::97, :] *= np.nan if sent % 25 == 0 and array is arrays[0] else 1
            front_end.send(*arrays)
            if sent % 2 and sent < 0.75 * count:  # and then the page is closed for a while
                tick = poll(daemon, tick, LAYERS[sent // 45])
    return count


def poll(daemon: Daemon, tick: int, layer: str) -> int:
    """As the page does: what is new since this tick, and why its first target was detected."""
    state = json.loads(daemon.get(f"/console/state?number={tick}&layer={layer}"))
    if not (state["view"] and (ticks := state["view"]["ticks"])):
        return tick
    for each in ticks[-1]["targets"][:1]:
        daemon.get(f"/console/why?stream={state['stream']}&number={each['number']}")
    return ticks[-1]["number"]


def main(minutes: float) -> None:
    endpoint = free_endpoint()
    scenes = [[frame_of(seq, **kind) for seq in range(8)] for kind in KINDS]
    sent, rounds_mb = 0, []
    with Daemon(endpoint, "input.silence_s=1", *TRACKING) as daemon:
        for minute in range(1, 1 + round(minutes)):
            after_each = []
            for frames in scenes:
                sent += one_run(endpoint, daemon, frames)
                time.sleep(PAUSE_S)
                after_each.append(daemon.megabytes())
            rounds_mb.append(max(after_each))
            threads, files = (
                len(list(Path(f"/proc/{daemon.process.pid}/{name}").iterdir()))
                for name in ("task", "fd")
            )
            print(
                f"minute {minute}: {rounds_mb[-1]:.1f} MB, {threads} threads, {files} files",
                flush=True,
            )
        fates = {
            fate: daemon.metric(f"frames_{fate}_total")
            for fate in ("processed", "dropped", "missing")
        }
        print(f"sent {sent}, {fates}, {daemon.metric('window_resets_total'):.0f} restarts")
        print(f"{daemon.metric('tracks_started_total'):.0f} tracks")
    third = max(len(rounds_mb) // 3, 1)
    early, late = (statistics.mean(part) for part in (rounds_mb[:third], rounds_mb[-third:]))
    print(f"memory in the last third against the first: {late / early:.3f}x")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 30)
