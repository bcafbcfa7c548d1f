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
from thetamle.sim_source.evaluation.tables import Plot, Table, add_curve
from thetamle.sim_source.room import Radar, Room, torso_snr_db
from thetamle.sim_source.scene import Clutter, Mover, Scene
from thetamle.sim_source.simulator import simulate

FRAMES = 240  # one lap of the room

_PFA, _HELD = 1e-2, 0.8
_PERIOD_S, _LIFE_FRAMES, _SETTLING_FRAMES = 0.1, 60, 15
_EMPTY_STREAM_LENGTHS, _BLOCKS, _MOST_HITS = 4, 4, 12
_ROOM_REFERENCE_M = 4.0
_OURS, _RIVAL = "thetamle", "CFAR and GNN"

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
    weak_db: float  # the one of those that is about what the rival needs
    false_plots: Sequence[float] = (1, 4, 10)  # in a frame: the rates that the rival may choose
    kinds: Sequence[str] = ("summed CFAR", "beam CFAR")  # in white noise, the AMF can only lose


class _Stream:
    """One stream's frames, reduced to the CFARs' plots and, unless it is for tuning, our tracks.

    Every SNR has the same movers and the same clutter, but those for tuning are others.
    """

    def __init__(
        self,
        runner: Runner,
        scene: TrackScene,
        snr_db: float,
        length: int,
        for_tuning: bool = False,
    ) -> None:
        movers = f"{snr_db:g} dB" if snr_db > -math.inf else "no movers"
        runner.announce(f"{scene.name}: {'tuning' if for_tuning else 'scoring'}, {movers}")
        chain = replace(scene.chain, tracks=replace(scene.chain.tracks, pfa=_PFA))
        processor, self._scene = Processor(chain, Passes(1), MemoryBudget(2**30)), scene
        self._truths, self._ours = [], []
        self.plots: dict[str, list[Floats]] = {kind: [] for kind in scene.kinds}
        frames = scene.draw(np.random.default_rng([runner.seed, for_tuning]), snr_db)
        for seq, (samples, truth) in enumerate(islice(frames, length)):
            frame = Frame(seq, samples.astype(np.complex64))
            if seq == 0 or not for_tuning:  # the rival needs the manifold too
                processed = processor.process(frame)
                (manifold,) = processed.manifolds.values()
                assert processed.tracked
                real = processed.tracked.tracks[processed.tracked.tracks["ghost_of"] == 0]
                azimuth = "azimuth_deg" if manifold.measures_elevation else "angle_deg"
                self._ours.append(np.column_stack([real["id"], real["range_m"], real[azimuth]]))
            self._truths.append(truth)
            given = processor.transform(frame), manifold, scene.kinds, chain.tracks.object_m
            for kind, plots in rival.plots_of(*given).items():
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
    front_end = FrontEnd(scales=Scales(1.0))
    detector = Detector({"main": sector}, 1e-5, method="joint")
    tracks = TrackSettings(enabled=True, object_m=2.0, max_speed_mps=5.0)
    noise = TrackScene(
        "noise",
        partial(_movers, white),
        ChainSettings(front_end, detector, Window(), tracks=tracks, frame_period_s=_PERIOD_S),
        gate=(2.5, 6.0),
        motion=Motion(errors=(0.3, None, 2.5), speeds=(1.5, 0.5), diffusions=(0.1, 0.1)),
        snrs_db=(-7, -5, -3, -1, 20),
        weak_db=-3,
    )
    clutter = replace(
        noise,
        name="spiky clutter",
        draw=partial(_movers, spiky),
        snrs_db=(-19, -15, -11, -7, -3, 1, 5, 20),
        weak_db=-3,
        false_plots=(3, 10),
        kinds=("beam CFAR", "AMF"),
    )
    room = TrackScene(
        "room",
        partial(_people, radar),
        room_chain,
        gate=(0.5, 10.0),
        motion=Motion(errors=(0.05, 0.15, 3.0), speeds=(1.0, 10.0), diffusions=(0.5, 100.0)),
        snrs_db=(8, 12, 16, 20, 26, round(torso_snr_db(radar, _ROOM_REFERENCE_M))),
        weak_db=12,
        false_plots=(0.1, 0.5, 2),
    )
    return [noise, clutter, room]


def _movers(background: Scene, rng: np.random.Generator, snr_db: float) -> Frames:
    """Four movers at a time, each of which keeps its azimuth and its speed for all its life."""
    while True:
        seed, movers = int(rng.integers(2**63)), []
        for index in range(4 if snr_db > -math.inf else 0):  # one in each quarter of ±50°
            angle_deg, speed = 25 * (index - 2 + rng.random()), rng.uniform(-0.25, 0.25)
            movers.append(Mover(16 + 32 * index, snr_db, angle_deg=angle_deg, speed=speed))
        scene = replace(background, targets=tuple(movers))
        for age in range(_LIFE_FRAMES):
            truth = np.array([(each.cell + each.speed * age, each.angle_deg) for each in movers])
            frame, _ = simulate(scene, seed, age)
            yield frame.snapshots, truth if age >= _SETTLING_FRAMES else None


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
        sensitive, accurate = _tuned(runner, scene, length)
        empty = _Stream(runner, scene, -math.inf, empty_length)
        uses = {_OURS: None, "SNR": sensitive}
        uses |= {f"GOSPA at {snr_db} dB": tuning for snr_db, tuning in accurate.items()}
        for use, tuning in uses.items():
            begun = len(np.unique(np.vstack(empty.tracks(tuning))[:, 0]))
            tracker = f"for {use}: {tuning}" if tuning else use
            false.add(proportion(begun, empty_length), scene=scene.name, tracker=tracker)

        streams = {snr_db: _Stream(runner, scene, snr_db, length) for snr_db in scene.snrs_db}
        for snr_db, best in accurate.items():
            for tracker, tuning in (_OURS, None), (_RIVAL, best):
                gospa = streams[snr_db].scores(tuning)[1]
                gospas.add(gospa, scene=scene.name, snr_db=snr_db, tracker=tracker)

        plot, snrs_db = Plot("snr_db", "SNR (dB)", "Share of frames"), np.array(scene.snrs_db)
        name, title = f"tracks-{scene.name.replace(' ', '-')}", f"Movers held: {scene.name}"
        tables.append(curves := Table(name, title, "held", ("tracker",), plot))
        for tracker, tuning in (_OURS, None), (_RIVAL, sensitive):
            held = [each.scores(tuning)[0] for each in streams.values()]
            add_curve(curves, snrs_db, held, tracker=tracker)
            # Stronger movers bring ghosts, so a curve can fall again.
            from_here_on = [Estimate(*each) for each in np.minimum.accumulate(held[::-1])[::-1]]
            needed.add(crossing(snrs_db, from_here_on, _HELD), scene=scene.name, tracker=tracker)
    runner.announce("")  # which completes the last run
    return tables


def _tuned(runner: Runner, scene: TrackScene, length: int) -> tuple[Tuning, dict[float, Tuning]]:
    """The rival's best tuning for holding weak movers, and for GOSPA at two SNRs."""
    stream = partial(_Stream, runner, scene, for_tuning=True)
    allowed = [*_tunings(scene, stream(-math.inf, _EMPTY_STREAM_LENGTHS * length))]
    weak, strong = (cache(stream(db, length).scores) for db in (scene.weak_db, scene.snrs_db[-1]))
    return _best(allowed, lambda each: -weak(each)[0].value), {
        scene.weak_db: _best(allowed, lambda each: weak(each)[1].value),
        scene.snrs_db[-1]: _best(allowed, lambda each: strong(each)[1].value),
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
    """The best of these, and then of the changes to it that begin no more tracks."""
    best = min(allowed, key=loss)
    best = min((best._replace(threshold=best.threshold * x) for x in (1, 2, 4, 16)), key=loss)
    best = min((best._replace(hits=best.hits + more) for more in (0, 3)), key=loss)
    return min((best._replace(coast_frames=frames) for frames in (20, 5, 10, 50)), key=loss)
