"""The SNR that a target needs against its speed, with and without adapting over Doppler taps.

Streams of pulses go through the whole chain. A speed is the target's distance, in Doppler bins,
from the clutter at its own angle. An SNR is over the noise, and summed over channels and pulses.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chndtr

from thetamle.core import Detector, Sector, Window
from thetamle.core.arrays import Array, Floats
from thetamle.core.detection.passes import Passes
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.transforms import Doppler, RangeProfiles
from thetamle.core.geometry.sector import wrapped
from thetamle.core.processor import ChainSettings, Processor
from thetamle.core.windows.history import MemoryBudget
from thetamle.sim_source.evaluation.intervals import Estimate, mean_of_blocks
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import Plot, Table
from thetamle.sim_source.evaluation.whole_frames import cells_to_count
from thetamle.sim_source.pulsed import PLATFORM, SEA, PulsedScene
from thetamle.sim_source.scene import Clutter, Mover
from thetamle.sim_source.simulator import Truth, draw_texture, simulate

TRIALS = 400

_PD = 0.8
_SPEEDS_BINS = (1, 2, 3, 4, 6, 8, 12, 16)
_SECTOR, _WIDEST_DEG = Sector.from_degrees(0, 60), 30.0  # of the search, and of the targets
_SPIKY = Clutter("gamma", 0.5)
_SCENES = {
    "platform": PulsedScene(_SECTOR, channels=8, noise_db=-40.0, surface=PLATFORM),
    "sea": PulsedScene(_SECTOR, channels=4, clutter=_SPIKY, surface=SEA),
    "sea-one-channel": PulsedScene(_SECTOR, channels=1, clutter=_SPIKY, surface=SEA),
}
_BOUND, _BOUND_PAIRS = "bound", 500
_STREAMS, _BLOCKS, _LEAST_GAP_CELLS = 2, 4, 8
_USUAL_LOSS_DB, _MOST_CLIMB_DB = 6.0, 50.0  # a staircase starts that far over the bound
_SETTLING_FRAMES, _STEP_DB = 36, 1.0


def compare(runner: Runner, pfa: float, trials: int = TRIALS) -> list[Table]:
    """`trials` is the number of targets for each point of a curve."""
    title = "Measured false-alarm rate divided by pfa"
    alarms = Table("speeds-alarms", title, "ratio", printed_as=".2f")
    plot = Plot("speed_bins", "Speed relative to the clutter (Doppler bins)", "SNR needed (dB)")
    tables, runner.runs_expected = [], sum(2 * len(_kinds(each)) for each in _SCENES.values())
    for name, scene in _SCENES.items():
        title = f"{name}: SNR over the noise that finds {_PD:.0%} at pfa = {pfa:g}, in dB"
        table = Table(f"speeds-{name}", title, "snr_db", ("detector",), plot, printed_as=".1f")
        rng = np.random.default_rng(runner.seed)
        curves = {_BOUND: bounds_db(scene, _SPEEDS_BINS, pfa, rng)}
        for kind, space_time in _kinds(scene).items():
            chain = ChainSettings(
                FrontEnd(transform=RangeProfiles(Doppler())),
                Detector({"main": _SECTOR}, pfa, method="joint"),
                Window(),
                space_time=space_time,
            )
            ratio = _alarm_rate(runner, name, scene, chain).over(pfa)
            alarms.add(ratio, scene=name, detector=kind)
            curves[kind] = _needed_db(runner, name, scene, chain, curves[_BOUND], trials)
        for kind, curve in curves.items():
            for speed, estimate in zip(_SPEEDS_BINS, curve, strict=True):
                table.add(estimate, speed_bins=speed, detector=kind)
        tables.append(table)
    return [*tables, alarms]


def _kinds(scene: PulsedScene) -> dict[str, bool]:
    """The settings of `space_time` to try, by name. One channel has no other way to adapt."""
    return {"space_time": True} | ({"channels only": False} if scene.channels > 1 else {})


def bounds_db(
    scene: PulsedScene, speeds_bins: Sequence[float], pfa: float, rng: np.random.Generator
) -> list[Estimate]:
    """What a filter needs that knows the covariance, each cell's texture, and where to look."""
    powers, axes = np.linalg.eigh(scene.clutter_covariance() / 10 ** (scene.noise_db / 10))

    def needed_db(speed_bins: float) -> float:
        targets = [_target(scene, rng, sign * speed_bins) for sign in (1, -1) * _BOUND_PAIRS]
        echoes = np.array([scene.echo_of(each).ravel() for each in targets])
        shares = np.abs(echoes @ axes.conj()) ** 2 / len(axes)
        textures = draw_texture(scene.clutter, rng, len(targets))
        gains = (shares / (1 + np.outer(textures, powers.clip(0)))).sum(axis=1)

        def excess(snr_db: float) -> float:
            missed = chndtr(-2 * math.log(pfa), 2, 2 * gains * 10 ** (snr_db / 10))
            return 1 - float(missed.mean()) - _PD

        return float(brentq(excess, -30, 100))

    repeats = np.array([[needed_db(speed) for _ in range(_BLOCKS)] for speed in speeds_bins])
    return [mean_of_blocks(each, _BLOCKS) for each in repeats]


def staircase(find: Callable[[Floats], Floats], first_db: Floats, frames: int) -> Floats:
    """Robbins and Monro's search for the SNRs, (speeds,), at which `find` has a share of 80%.

    Returns the SNRs, (frames, speeds), of the frames that follow the settling.
    """
    snrs_db = [first_db]
    for done in range(_SETTLING_FRAMES + frames - 1):
        step_db = _STEP_DB * max(1, (_SETTLING_FRAMES + 4) / (done + 4))
        following_db = snrs_db[-1] + step_db * (_PD - find(snrs_db[-1]))
        snrs_db.append(np.minimum(following_db, first_db + _MOST_CLIMB_DB))
    return np.array(snrs_db[_SETTLING_FRAMES:])


def _needed_db(
    runner: Runner,
    name: str,
    scene: PulsedScene,
    chain: ChainSettings,
    bounds: list[Estimate],
    trials: int,
) -> list[Estimate]:
    """Both settings have the same label, and so the same clutter and the same targets."""
    first_db, frames = np.array([each.value for each in bounds]) + _USUAL_LOSS_DB, trials // 2

    def stream(rng: np.random.Generator, count: int) -> Floats:
        return staircase(_Stream(scene, chain, rng).shares_found, first_db, count)

    snrs_db = np.vstack(runner.run(f"{name}: targets", frames, -(-frames // _STREAMS), stream))
    never = Estimate(math.inf, math.inf, math.inf)
    reached = snrs_db.max(axis=0) < first_db + _MOST_CLIMB_DB
    pairs = zip(snrs_db.T, reached, strict=True)
    return [mean_of_blocks(each, _BLOCKS) if is_reached else never for each, is_reached in pairs]


def _alarm_rate(runner: Runner, name: str, scene: PulsedScene, chain: ChainSettings) -> Estimate:
    """One spike gives alarms in several bins, so the interval comes from blocks of frames."""
    cells = math.prod(scene.grid)
    frames = max(_BLOCKS, -(-cells_to_count(chain.detector.pfa) // cells))

    def stream(rng: np.random.Generator, count: int) -> list[int]:
        fed = _Stream(scene, chain, rng)
        return [len(fed.detect([])[0]) for _ in range(count)]

    counts = runner.run(f"{name}: false alarms", frames, -(-frames // _STREAMS), stream)
    return mean_of_blocks(np.hstack(counts), _BLOCKS).over(cells)


class _Stream:
    """One scene's frames, fed in order to a chain that remembers them."""

    def __init__(self, scene: PulsedScene, chain: ChainSettings, rng: np.random.Generator) -> None:
        self._scene, self._rng, self._seq = scene, rng, 0
        self._processor = Processor(chain, Passes(1), MemoryBudget(2**30))

    def detect(self, targets: list[Mover]) -> tuple[Array, list[Truth]]:
        """The next frame's detections, and the truth about these targets in it."""
        scene = replace(self._scene, targets=tuple(targets))
        frame, truths = simulate(scene, int(self._rng.integers(2**63)), self._seq)
        self._seq += 1
        return self._processor.process(frame).tables[0].detections, truths

    def shares_found(self, snrs_db: Floats) -> Floats:
        """Send two targets for each speed, on either side of the clutter, in cells far apart."""
        scene, rng, pulses = self._scene, self._rng, self._scene.doppler_bins
        speeds_bins = [sign * each for each in _SPEEDS_BINS for sign in (1, -1)]
        room = scene.cells // len(speeds_bins)
        cells = room * rng.permutation(len(speeds_bins))
        cells += rng.integers(_LEAST_GAP_CELLS, room, len(cells))
        each_db = snrs_db.repeat(2) + scene.noise_db - 10 * math.log10(pulses * scene.channels)
        targets = [
            replace(_target(scene, rng, speed), cell=cell, snr_db=snr_db)
            for speed, cell, snr_db in zip(speeds_bins, cells.tolist(), each_db, strict=True)
        ]
        detections, truths = self.detect(targets)
        found = []
        for target, truth in zip(targets, truths, strict=True):
            here = detections[detections["cell"] == truth.cell]
            bins = wrapped(math.tau * (here["doppler"] - target.doppler) / pulses)
            beams = wrapped(np.nan_to_num(here["phase_rad"] - truth.phase_rad))
            apart = np.maximum(np.abs(bins) * pulses, np.abs(beams) * scene.channels) / math.tau
            found.append((apart <= 1).any())
        shares: Floats = np.reshape(found, (-1, 2)).mean(axis=1)
        return shares


def _target(scene: PulsedScene, rng: np.random.Generator, speed_bins: float) -> Mover:
    assert scene.surface
    angle_deg = rng.uniform(-_WIDEST_DEG, _WIDEST_DEG)
    clutter_bins = scene.doppler_bins * scene.surface.doppler_at(np.sin(np.radians(angle_deg)))
    return Mover(0, angle_deg=angle_deg, doppler=float(clutter_bins + speed_bins))
