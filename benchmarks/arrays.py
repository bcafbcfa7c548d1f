"""A planar array beside the 8-channel row, from raw samples to targets, on one thread."""

import statistics
import tempfile
from pathlib import Path

import numpy as np

from common import seconds, spread
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline

ROUNDS, LOOPS, SAMPLES, MOVERS = 20, 128, 256, 10
SETTINGS = "sector.centre_deg=0 sector.half_width_deg=60 detector.pfa=1e-5 detector.threads=1"
BOARDS = "xwr6843-isk", "xwr6843-ods", "xwr6843-aop"


class Radar:
    """The row, or a board with all of its transmitters, and ten movers for it."""

    def __init__(self, folder: str, method: str, board: str | None, unfolds: bool = True) -> None:
        masks = (1, 2, 4) if board else (1, 4)
        chirps = "".join(f"chirpCfg {n} {n} 0 0 0 0 0 {mask}\n" for n, mask in enumerate(masks))
        (profile := Path(folder, "radar.cfg")).write_text(
            f"channelCfg 15 {sum(masks)} 0\nadcCfg 2 1\n{chirps}"
            f"profileCfg 0 60 30 7 62 0 0 30 1 {SAMPLES} 5000 0 0 30\n"
            f"frameCfg 0 {len(masks) - 1} {LOOPS} 0 100 1 0\n"
        )
        own = [f"array.board={board}", "sector.elevation_deg=-45,45"] if board else []
        own += [f"frontend.mmwave_cfg={profile}", f"detector.method={method}"]
        own += ["window.secondary=48", f"frontend.unfold_doppler={str(unfolds).lower()}"]
        config = load_config(None, [*SETTINGS.split(), *own])
        self.pipeline, self.echoes = Pipeline(config, Ledger()), 0

        geometry, gains = config.installation.geometry, config.front_end.gains
        places = geometry.positions_wavelengths if geometry else np.outer(range(8), [0.5, 0, 0])
        chirp = np.arange(LOOPS * len(masks)).reshape(LOOPS, 1, -1).repeat(4, axis=2)
        for n in range(MOVERS):
            turns = chirp * (n - 4.3) / 40 + np.arange(SAMPLES)[:, None] * (n + 1.4) / 13
            turns += np.dot(places, [0.15 * (n - 5), 0, 0.1 * (3 - n % 7)])
            self.echoes += 3 * np.exp(2j * np.pi * turns) / (1 if gains is None else gains)

    def seconds(self, seq: int) -> float:
        parts = np.random.default_rng(seq).normal(0, 10, (*self.echoes.shape, 2))
        frame = Frame(seq, (parts @ [1, 1j] + self.echoes).astype(np.complex64))
        return seconds(self.pipeline.process, "", frame)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for method, rounds in ("joint", ROUNDS), ("theta-mle", 7):
            radars = {"the row": Radar(folder, method, None, unfolds=False)}
            radars["the row, unfolded"] = Radar(folder, method, None)
            radars |= {board: Radar(folder, method, board) for board in BOARDS}
            times_s = np.array([[r.seconds(n) for r in radars.values()] for n in range(rounds + 1)])
            for name, column in zip(radars, times_s[1:].T, strict=True):
                ratio, frame_ms = (
                    spread([*column / times_s[1:, 0]]),
                    1e3 * statistics.median(column),
                )
                print(
                    f"{method:10} {name:18} {frame_ms:6.0f} ms a frame, {ratio} of the row's time"
                )


if __name__ == "__main__":
    main()
