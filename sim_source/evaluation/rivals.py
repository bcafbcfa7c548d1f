"""Both methods beside the usual detectors: the SNR that each needs, scene by scene.

The methods set their own thresholds. Each rival is given the threshold that is exactly right for
the background, which no real radar knows.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from thetamle.core import Detector, Window
from thetamle.core.arrays import Array, Booleans, Complexes
from thetamle.core.geometry.sector import FULL_CIRCLE, steering
from thetamle.core.windows.secondary import Secondary
from thetamle.sim_source.evaluation import whole_frames as frames
from thetamle.sim_source.evaluation.cfar import RIVALS, Statistic
from thetamle.sim_source.evaluation.intervals import crossing
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import Plot, Table
from thetamle.sim_source.evaluation.whole_frames import Decide, DrawEchoes, DrawFrame, Places
from thetamle.sim_source.scene import Clutter, Interferer, Scene
from thetamle.sim_source.simulator import gaussian

PFA, LEAST_PFA, TRIALS = 1e-4, 1e-5, 512

_PD = 0.8
_SNRS_DB = np.array([*range(-12, 18), 18, 20, 22, 24, 27, 30], float)
_WINDOW, _CHANNELS = Window(), Scene.channels
_NOISE = Scene(FULL_CIRCLE, clutter=Clutter("none", rho=0.0), noise_db=-math.inf)
_FAN = steering(np.linspace(0, math.tau, 4 * _CHANNELS, endpoint=False), _CHANNELS)
_LONG_CELLS, _MISMATCH_DEG, _SHORE_CELL = 8, 20, 100


def _shore(rng: np.random.Generator) -> Complexes:
    frame = frames.frame_of(_NOISE, rng)
    land = frames.frame_of(replace(_NOISE, clutter=Clutter("gamma", 1.0, 0.9)), rng)
    frame[:, _SHORE_CELL:] += 6 * land[:, _SHORE_CELL:]
    return frame


def _point(rng: np.random.Generator, places: Places) -> Complexes:
    return frames.point_echoes(steering(rng.uniform(0.6, 2.2, frames.TARGETS), _CHANNELS), places)


def _unmatched(rng: np.random.Generator, places: Places) -> Complexes:
    echoes = _point(rng, places)
    echoes[places] *= np.exp(1j * np.radians(rng.normal(0, _MISMATCH_DEG, echoes[places].shape)))
    return echoes


def _pair(rng: np.random.Generator, places: Places) -> Complexes:
    return _point(rng, places) + 1j * _point(rng, places).conj()


def _long(rng: np.random.Generator, places: Places) -> Complexes:
    """A target that is extended in range. Only its first cell is scored."""
    echoes = _point(rng, places)
    for step in range(1, _LONG_CELLS):
        echoes[places[0], places[1] + step] = echoes[places] * gaussian(rng, (frames.TARGETS, 1))
    return echoes


def _of(**changes: object) -> DrawFrame:
    return partial(frames.frame_of, replace(_NOISE, **changes))  # type: ignore[arg-type]


_ONE_POINT: dict[str, DrawEchoes] = {"": _point}
_SCENES: dict[str, tuple[DrawFrame, dict[str, DrawEchoes]]] = {
    "noise": (
        _of(),
        _ONE_POINT | {"unmatched channels": _unmatched, "two in a cell": _pair, "long": _long},
    ),
    "jammer": (_of(interferers=(Interferer(-30, 40),)), _ONE_POINT),
    "the paper's clutter": (_of(clutter=Clutter()), _ONE_POINT),
    "spiky clutter": (_of(clutter=Clutter("gamma", 0.4, 0.9), noise_db=-30.0), _ONE_POINT),
    "heavy tail": (_of(clutter=Clutter("inverse-gamma", 1.6, 0.8)), _ONE_POINT),
    "shore": (_shore, _ONE_POINT),
}


def compare(runner: Runner, pfa: float = PFA, trials: int = TRIALS) -> list[Table]:
    title = f"SNR per element that finds {_PD:.0%} of the targets at pfa = {pfa:g}, in dB"
    plot = Plot("scene", "", "SNR needed (dB); no mark if never reached")
    needed = Table("rivals", title, "snr_db", ("detector",), plot, printed_as=".1f")
    title = "Measured false-alarm rate divided by pfa"
    alarms = Table("rivals-alarms", title, "ratio", ("detector",), printed_as=".2f")
    ours: dict[str, Decide] = {
        "joint": frames.scanning(Detector(FULL_CIRCLE, pfa, method="joint"), _WINDOW),
        "θ-MLE": partial(_theta_mle, Detector(FULL_CIRCLE, pfa)),
    }
    cells = frames.cells_to_count(pfa)
    runner.runs_expected = sum(len(ours) + 1 + len(kinds) for _, kinds in _SCENES.values())
    for name, (draw, kinds) in _SCENES.items():
        for method, decide in ours.items():
            rate = frames.alarm_rate(runner, f"{name}: false alarms", draw, decide, cells)
            alarms.add(rate.over(pfa), background=name, detector=method)
        detectors = ours | _rivals_at(pfa, runner, f"{name}: thresholds", draw, cells)
        for kind, echoes in kinds.items():
            scene = ", ".join(filter(None, (name, kind)))
            curves = frames.detection(runner, scene, (draw, echoes), detectors, _SNRS_DB, trials)
            for detector, curve in curves.items():
                needed.add(crossing(_SNRS_DB, curve, _PD), scene=scene, detector=detector)
    return [needed, alarms]


def _rivals_at(
    pfa: float, runner: Runner, label: str, draw: DrawFrame, cells: int
) -> dict[str, Decide]:
    def one_frame(rng: np.random.Generator, _: int) -> Array:
        cuts, windows = _with_windows(draw(rng), frames.every_cell())
        by_beam = (statistic(cuts, windows, _FAN) for statistic in RIVALS.values())
        return np.array([each.max(axis=1) for each in by_beam], np.float32)

    statistics = np.hstack(runner.run(label, -(-cells // frames.CELLS), 1, one_frame))
    levels = np.quantile(statistics, 1 - pfa, axis=1).tolist()
    return {
        name: partial(_over, RIVALS[name], level)
        for name, level in zip(RIVALS, levels, strict=True)
    }


def _with_windows(frame: Complexes, places: Places) -> tuple[Complexes, Complexes]:
    windows = Secondary.from_frames(frame[None], _WINDOW)
    return frame[places], windows.take(places[0] * frames.RANGES + places[1]).gather()


def _over(statistic: Statistic, level: float, frame: Complexes, places: Places) -> Booleans:
    detected: Booleans = statistic(*_with_windows(frame, places), _FAN).max(axis=1) > level
    return detected


def _theta_mle(detector: Detector, frame: Complexes, places: Places) -> Booleans:
    return detector.test(*_with_windows(frame, places)).detected
