"""For one array and its sectors: the false-alarm rate, and the SNR that a target needs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from thetamle.core import Detector, Window
from thetamle.core.arrays import Complexes, Floats
from thetamle.core.geometry.construction import AnySector
from thetamle.core.thresholds.law import Law
from thetamle.core.thresholds.rules import Thresholds
from thetamle.sim_source.evaluation import whole_frames as frames
from thetamle.sim_source.evaluation.background import Background
from thetamle.sim_source.evaluation.measures import Experiment, given_window
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import (
    Table,
    add_curve,
    add_needed_snr,
    detection_table,
    needed_snr_table,
)
from thetamle.sim_source.scene import Mover, Scene, across

TRIALS = 4000

_FALSE_ALARM_TRIALS_PER_TRIAL = 25
_ALARM_SNR = 20.0  # after whitening: about what the joint method needs, for any N
_PLACES = (-1, -0.5, 0, 0.5, 1)  # the targets' offsets from the sector's centre, in half-widths
_SNR_OFFSETS_DB = np.array([-15.0, -12, -10, -8, *range(-6, 8), 8, 10, 12, 15, 20, 30])


def assess(
    runner: Runner,
    scene: Scene,
    sectors: Mapping[str, AnySector],
    build_detector: Callable[[AnySector], Detector],
    window: Window,
    trials: int = TRIALS,
    counted_cells: int = 0,
) -> list[Table]:
    """`trials` is for each point of a detection curve. `counted_cells` adds a plain count."""
    rates = Table("false-alarms", "False-alarm rate per cell", "rate", printed_as=".2e")
    needed, curves = needed_snr_table(), []
    runner.runs_expected = sum(
        1 + bool(counted_cells) + len(_targets(sector)) for sector in sectors.values()
    )
    for name, sector in sectors.items():
        detector = build_detector(sector)
        scene = replace(scene, sector=sector)
        experiment = Experiment(f"{name}: false alarms", scene, window.secondary)
        learns = detector.method != "theta-mle"
        draw, scan = partial(frames.frame_of, scene), frames.scanning(detector, window)
        if learns:
            threshold = _ALARM_SNR / (_ALARM_SNR + scene.channels - 1)
            cells = counted_cells or frames.cells_to_count(detector.pfa)
            counted = frames.alarm_rate(runner, experiment.label, draw, scan, cells)
            rates.add(counted, sector=name, method="plain count")
        else:
            threshold, rate = _expected(detector, scene, window.secondary)
            count = trials * _FALSE_ALARM_TRIALS_PER_TRIAL
            (sampled,) = experiment.false_alarms(runner, [given_window(detector)], rate, count)
            rates.add(sampled.alarm_rate(), sector=name, method="importance sampling")
            if counted_cells:
                counted = experiment.counted_alarms(runner, detector, window, counted_cells)
                rates.add(counted, sector=name, method="plain count")

        title = f"Sector {name}: N = {scene.channels}, K = {window.secondary}"
        curves.append(detection_table(f"detection-{name}", title, "angle_deg"))
        for parameters in map(scene.parameters_of, _targets(sector)):
            angle_deg = round(scene.manifold.bearings(parameters[None]).angle_deg.item(), 2) + 0.0
            vector = scene.manifold.steering(parameters)
            snrs_db = _snr_grid_db(scene, parameters, threshold)
            aimed = replace(experiment, label=f"{name}: a target at {angle_deg:+}°")
            if learns:
                draws = draw, partial(_echoes, vector)
                found = frames.detection(
                    runner, aimed.label, draws, {"": scan}, snrs_db, trials // 4
                )
                (curve,) = found.values()
            else:
                (curve,) = aimed.detection(runner, detector, vector, snrs_db, trials)
            add_curve(curves[-1], snrs_db, curve, angle_deg=angle_deg)
            add_needed_snr(needed, snrs_db, curve, sector=name, angle_deg=angle_deg)
    return [rates, needed, *curves]


def _echoes(vector: Complexes, _: object, places: frames.Places) -> Complexes:
    return frames.point_echoes(vector, places)


def _targets(sector: AnySector) -> list[Mover]:
    return list(dict.fromkeys(across(sector, place) for place in _PLACES))


def _expected(detector: Detector, scene: Scene, secondary: int) -> tuple[float, float]:
    """Approximate the threshold and the false-alarm rate, well enough to aim the trials."""
    length, width = scene.manifold.white
    law = Law.of_tyler(scene.channels, secondary).across(width)
    (threshold,) = Thresholds(detector.threshold, detector.pfa, law, length).at(np.array([length]))
    return threshold, float(law.white_rate(threshold, length).clip(1e-20, 0.5))


def _snr_grid_db(scene: Scene, parameters: Floats, threshold: float) -> Floats:
    """SNRs around the one at which the mean of Λ / (1 − Λ) reaches its value at the threshold."""
    gain = (np.abs(Background(scene).whitened_steering(parameters[None])) ** 2).sum()
    middle = (scene.channels - 1) * threshold / (1 - threshold) / gain
    snrs_db: Floats = round(10 * math.log10(middle)) + _SNR_OFFSETS_DB
    return snrs_db
