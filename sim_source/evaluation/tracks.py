"""Our tracker beside CFAR and a nearest-neighbour tracker, at one rate of false tracks.

The rival is tuned for each scene and each measure, and is then scored on other frames.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count, islice

import numpy as np
from scipy.optimize import linear_sum_assignment

from thetamle.core import Detector, Sector, Window
from thetamle.core.arrays import Complexes, Floats
from thetamle.core.detection.passes import Passes
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.scales import Scales
from thetamle.core.messages import Frame
from thetamle.core.processor import ChainSettings, Processor
from thetamle.core.tracks.tracker import TrackSettings
from thetamle.core.windows.history import MemoryBudget
from thetamle.sim_source.evaluation import nearest_neighbour as rival
from thetamle.sim_source.evaluation.intervals import Estimate, crossing, mean_of_blocks, proportion
from thetamle.sim_source.evaluation.nearest_neighbour import Motion, Tuning
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import Plot, Table
from thetamle.sim_source.room import Radar, Room, torso_snr_db
from thetamle.sim_source.scene import Clutter, Mover, Scene
from thetamle.sim_source.simulator import simulate

FRAMES = 240  # one lap of the room

_PFA, _HELD = 1e-2, 0.8
_PERIOD_S, _LIFE_FRAMES, _SETTLING_FRAMES = 0.1, 60, 15
_EMPTY_STREAM_LENGTHS, _BLOCKS, _MOST_HITS = 4, 4, 12
_ROOM_REFERENCE_M = 4.0
_OURS, _SENSITIVE, _ACCURATE = "thetamle", "GNN for SNR", "GNN for GOSPA"

Frames = Iterator[tuple[Complexes, Floats | None]]
"""Each frame's samples and, if it is scored, the true ranges and azimuths, (movers, 2)."""


@dataclass(frozen=True)
class TrackScene:
    name: str
    draw: Callable[[np.random.Generator, float], Frames]  # at this SNR, without end
    chain: ChainSettings
    gate: tuple[float, float]  # the errors, in metres and in degrees, at which a mover is lost
    motion: Motion
    snrs_db: Sequence[float]  # the last is that of strong movers
    tuning_db: float  # a little less than the rival needs
    false_plots: Sequence[float] = (1, 4, 12)  # in a frame: the rates that the rival may choose
    kinds: Sequence[str] = ("summed CFAR", "beam CFAR")  # in white noise, the AMF can only lose


class _Stream:
    """One stream's frames, reduced to our tracks and the CFARs' plots."""

    def __init__(self, scene: TrackScene, seeds: list[int], snr_db: float, length: int) -> None:
        chain = replace(scene.chain, tracks=replace(scene.chain.tracks, pfa=_PFA))
        processor, self._scene = Processor(chain, Passes(1), MemoryBudget(2**30)), scene
        self._truths, self._ours = [], []
        self.plots: dict[str, list[Floats]] = {kind: [] for kind in scene.kinds}
        frames = islice(scene.draw(np.random.default_rng(seeds), snr_db), length)
        for seq, (samples, truth) in enumerate(frames):
            frame = processor.process(Frame(seq, samples.astype(np.complex64)))
            assert frame.tracked
            real = frame.tracked.tracks[frame.tracked.tracks["ghost_of"] == 0]
            azimuth = "angle_deg" if np.isnan(real["azimuth_deg"]).any() else "azimuth_deg"
            self._ours.append(np.column_stack([real["id"], real["range_m"], real[azimuth]]))
            self._truths.append(truth)
            for kind, plots in rival.plots_of(frame, scene.kinds, chain.tracks.object_m).items():
                self.plots[kind].append(plots)

    def tracks(self, tuning: Tuning | None) -> list[Floats]:
        """The rival's with this tuning, or else ours."""
        if tuning is None:
            return self._ours
        return [*rival.follow(self.plots[tuning.kind], tuning, self._scene.motion, _PERIOD_S)]

    def scores(self, tuning: Tuning | None) -> tuple[Estimate, Estimate]:
        """The share of the movers that are held, and the GOSPA."""
        frames = zip(self.tracks(tuning), self._truths, strict=True)
        gate = self._scene.gate
        scores = [score(t[:, 1:] / gate, truth / gate) for t, truth in frames if truth is not None]
        held, gospa = (mean_of_blocks(each, _BLOCKS) for each in np.transpose(scores))
        return held._replace(high=min(held.high, 1.0)), gospa


def score(tracks: Floats, truths: Floats) -> tuple[float, float]:
    """The share of truths held, and GOSPA with c = 1, p = 1 and α = 2. Both are (count, axes)."""
    costs = np.linalg.norm(tracks[:, None] - truths, axis=2).clip(max=1)
    paired = costs[linear_sum_assignment(costs)]
    return np.sum(paired < 1) / len(truths), paired.sum() + abs(len(tracks) - len(truths)) / 2


def scenes(radar: Radar, room_chain: ChainSettings) -> list[TrackScene]:
    sector = Sector(0, math.pi * math.sin(math.radians(60)))
    white = Scene(sector, cells=128, clutter=Clutter("none", rho=0.0), noise_db=-math.inf)
    spiky = replace(white, clutter=Clutter("gamma", 0.4, 0.9), noise_db=-30.0)
    front_end, detector = (
        FrontEnd(scales=Scales(1.0)),
        Detector({"main": sector}, 1e-5, method="joint"),
    )
    tracks = TrackSettings(enabled=True, object_m=2.0, max_speed_mps=5.0)
    noise = TrackScene(
        "noise",
        partial(_movers, white),
        ChainSettings(front_end, detector, Window(), tracks=tracks, frame_period_s=_PERIOD_S),
        gate=(2.5, 6.0),
        motion=Motion(errors=(0.3, None, 2.5), speeds=(1.5, 0.5), diffusions=(0.1, 0.1)),
        snrs_db=(-8, -6, -4, -2, 0, 20),
        tuning_db=-3,
    )
    clutter = replace(
        noise,
        name="spiky clutter",
        draw=partial(_movers, spiky),
        snrs_db=(*range(-21, 1, 3), 20),
        tuning_db=-6,
        false_plots=(2, 6, 15),
        kinds=("beam CFAR", "AMF"),
    )
    room = TrackScene(
        "room",
        partial(_people, radar),
        room_chain,
        gate=(0.5, 10.0),
        motion=Motion(errors=(0.05, 0.15, 3.0), speeds=(1.0, 10.0), diffusions=(0.5, 100.0)),
        snrs_db=(8, 12, 16, 20, 26, round(torso_snr_db(radar, _ROOM_REFERENCE_M))),
        tuning_db=12,
        false_plots=(0.1, 0.5, 2),
    )
    return [noise, clutter, room]


def _movers(background: Scene, rng: np.random.Generator, snr_db: float) -> Frames:
    """Four movers at a time, each of which keeps its azimuth and its speed for all its life."""
    while True:
        seed, movers = int(rng.integers(2**63)), []
        for cell in range(16, background.cells, 32) if snr_db > -math.inf else ():
            angle_deg, speed = rng.uniform(-50, 50), rng.uniform(-0.25, 0.25)
            movers.append(Mover(cell, snr_db, angle_deg=angle_deg, speed=speed))
        scene = replace(background, targets=tuple(movers))
        for age in range(_LIFE_FRAMES):
            truth = np.array([(each.cell + each.speed * age, each.angle_deg) for each in movers])
            yield (
                simulate(scene, seed, age)[0].snapshots,
                truth if age >= _SETTLING_FRAMES else None,
            )


def _people(radar: Radar, rng: np.random.Generator, snr_db: float) -> Frames:
    people_db = snr_db - torso_snr_db(radar, _ROOM_REFERENCE_M)
    room = Room(radar, int(rng.integers(2**63)), people_db, is_calibrated=True)
    for seq in count():
        samples, parts = room.frame(seq)
        truth = np.array([(p.range_m, p.azimuth_deg) for p in parts if p.name.endswith("torso")])
        yield samples, truth if seq >= _SETTLING_FRAMES else None


def compare(runner: Runner, scenes: Sequence[TrackScene], length: int = FRAMES) -> list[Table]:
    title = f"SNR per element from which a mover is held in {_HELD:.0%} of the frames, in dB"
    plot = Plot("scene", "", "SNR needed (dB); no mark if never reached")
    needed = Table("tracks", title, "snr_db", ("tracker",), plot, printed_as=".1f")
    title = "GOSPA, in which a missed mover or a false track costs 0.5"
    gospas = Table("tracks-gospa", title, "gospa", ("tracker",), printed_as=".2f")
    title = f"False tracks for each frame without movers, where the limit is {_PFA:g}"
    false = Table("tracks-false", title, "rate", printed_as=".4f")
    tables, empty_length = [needed, gospas, false], _EMPTY_STREAM_LENGTHS * length
    runner.runs_expected = sum(4 + len(scene.snrs_db) for scene in scenes)
    for scene in scenes:
        trackers = {_OURS: None} | _tuned(runner, scene, length)
        empty = _stream(runner, scene, "scoring", -math.inf, empty_length)
        streams = [_stream(runner, scene, "scoring", db, length) for db in scene.snrs_db]
        plot = Plot("snr_db", "SNR (dB)", "Share of frames")
        name, title = f"tracks-{scene.name.replace(' ', '-')}", f"Movers held: {scene.name}"
        tables.append(curves := Table(name, title, "held", ("tracker",), plot))
        for tracker, tuning in trackers.items():
            keys = {"scene": scene.name, "tracker": tracker}
            begun = len(np.unique(np.vstack(empty.tracks(tuning))[:, 0]))
            false.add(proportion(begun, empty_length), **keys, setting=str(tuning or "tracks.pfa"))
            held, gospa = zip(*(each.scores(tuning) for each in streams), strict=True)
            for snr_db, its_held, its_gospa in zip(scene.snrs_db, held, gospa, strict=True):
                curves.add(its_held, tracker=tracker, snr_db=snr_db)
                gospas.add(its_gospa, **keys, snr_db=snr_db)
            if tracker != _ACCURATE:
                # Stronger movers bring ghosts, so a curve can fall again.
                from_here_on = [Estimate(*each) for each in np.minimum.accumulate(held[::-1])[::-1]]
                needed.add(crossing(np.array(scene.snrs_db), from_here_on, _HELD), **keys)
    return tables


def _stream(runner: Runner, scene: TrackScene, purpose: str, snr_db: float, length: int) -> _Stream:
    """Every SNR has the same movers and the same clutter, which differ by purpose."""
    movers = f"{snr_db:g} dB" if snr_db > -math.inf else "no movers"
    runner.announce(f"{scene.name}: {purpose}, {movers}")
    return _Stream(scene, [runner.seed, *purpose.encode()], snr_db, length)


def _tuned(runner: Runner, scene: TrackScene, length: int) -> dict[str, Tuning]:
    stream = partial(_stream, runner, scene, "tuning")
    allowed = [*_tunings(scene, stream(-math.inf, _EMPTY_STREAM_LENGTHS * length))]
    weak, strong = stream(scene.tuning_db, length), stream(scene.snrs_db[-1], length)
    return {
        _SENSITIVE: _best(allowed, lambda each: -weak.scores(each)[0].value),
        _ACCURATE: _best(allowed, lambda each: strong.scores(each)[1].value),
    }


def _tunings(scene: TrackScene, empty: _Stream) -> Iterator[Tuning]:
    """For each CFAR and each rate of false plots, the shortest initiator that meets the rate."""
    for kind, plots in empty.plots.items():
        statistics = np.sort(np.vstack(plots)[:, 0])[::-1]
        for rate in scene.false_plots:
            tuning = Tuning(kind, float(statistics[round(rate * len(plots))]), _MOST_HITS)
            reached = rival.hits_reached(plots, tuning, scene.motion, _PERIOD_S)
            lengths = range(2, _MOST_HITS + 1)
            enough = [hits for hits in lengths if np.sum(reached >= hits) <= _PFA * len(plots)]
            if enough:
                yield tuning._replace(hits=enough[0])


def _best(allowed: list[Tuning], loss: Callable[[Tuning], float]) -> Tuning:
    """The best of these, and then of the changes to it that can only lower the false tracks."""
    loss = cache(loss)
    best = min(allowed, key=loss)
    best = min((best._replace(threshold=best.threshold * x) for x in (1, 2, 4, 16)), key=loss)
    best = min((best._replace(hits=best.hits + more) for more in (0, 3)), key=loss)
    return min((best._replace(coast_frames=frames) for frames in (20, 5, 10, 50)), key=loss)
