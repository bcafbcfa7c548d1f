"""The joint method on frames that are hard for it, beside easy ones of the same shape."""

import logging
from collections.abc import Sequence

import numpy as np

from common import seconds, spread
from thetamle.core.messages import Frame
from thetamle.daemon.cli.room import BoardInRoom
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.writing import example_file
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.sim_source.simulator import gaussian

SETTLING, ROUNDS, SHAPE = 16, 24, (128, 128, 8)
JOINT = "detector.method=joint", "detector.threads=1"
WIDE = "sector.centre_deg=0", "sector.half_width_deg=90", "detector.pfa=1e-5"
Stream = tuple[Pipeline, Sequence[np.ndarray]]


def ridges(rng: np.random.Generator) -> dict[str, Stream]:
    """Clutter from one direction, which moves from −50° to 50° along range."""
    sines = np.sin(np.radians(np.linspace(-50, 50, SHAPE[1])))
    waves = np.exp(1j * np.pi * np.outer(sines, range(SHAPE[2]))).astype(np.complex64)

    def stream(amplitude: float) -> Stream:
        frames = [
            gaussian(rng, SHAPE) + amplitude * gaussian(rng, (*SHAPE[:2], 1)) * waves
            for _ in range(SETTLING + ROUNDS)
        ]
        return Pipeline(load_config(None, [*JOINT, *WIDE]), Ledger()), frames

    drifting = {f"a drifting ridge of {db} dB": stream(10 ** (db / 20)) for db in (30, 50)}
    return {"noise": stream(0)} | drifting


def rooms(rng: np.random.Generator) -> dict[str, Stream]:
    """The simulated room, on the 12 channels of an xWR1843. Each frame has its own burst."""

    def stream(*settings: str, burst_samples: int = 0) -> Stream:
        config = load_config(example_file("mock.toml"), [*JOINT, *settings])
        room = BoardInRoom(config.frontend.profile, config.array.board, seed=0)
        frames = [room.frame(seq)[0].astype(np.complex64) for seq in range(SETTLING + ROUNDS)]
        for frame in frames:
            loop, first = rng.integers(len(frame)), rng.integers(1 + frame.shape[1] - burst_samples)
            sweep = np.exp(1j * np.pi * np.arange(burst_samples) ** 2 / max(burst_samples, 1))
            from_aside = np.exp(1j * np.arange(4))  # at the receivers, during one chirp
            frame[loop, first : first + burst_samples, :4] += 3000 * np.outer(sweep, from_aside)
        return Pipeline(config, Ledger()), frames

    return {
        "the room": stream(),
        "with its walls left in": stream("frontend.remove_static=false"),
        "with a burst of 8 samples": stream(burst_samples=8),
        "the same, removed": stream("frontend.remove_bursts=true", burst_samples=8),
        "with a burst of a whole chirp": stream(burst_samples=128),
    }


def compare(streams: dict[str, Stream]) -> None:
    def in_turn(seq: int) -> list[float]:
        return [seconds(each.process, "", Frame(seq, own[seq])) for each, own in streams.values()]

    times_s = np.array([*map(in_turn, range(SETTLING + ROUNDS))])[SETTLING:]
    for name, column in zip(streams, times_s.T, strict=True):
        usual_ms, worst_ms = 1e3 * np.median(column), 1e3 * column.max()
        ratio = spread([*column / times_s[:, 0]])
        print(f"{name:32}{usual_ms:6.1f} ms, {worst_ms:6.1f} at worst, {ratio} of the first row")


if __name__ == "__main__":
    logging.disable()
    for scenes in ridges, rooms:
        compare(scenes(np.random.default_rng(0)))
