"""The five figures of Nguyen and Song's paper, in its setting and with its one threshold."""

import math
from dataclasses import replace

import numpy as np

from thetamle.core import Detector, Sector
from thetamle.core.geometry.sector import steering
from thetamle.sim_source.evaluation.background import Background
from thetamle.sim_source.evaluation.intervals import Estimate
from thetamle.sim_source.evaluation.measures import Experiment, given_window
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import (
    Plot,
    Table,
    add_curve,
    add_needed_snr,
    detection_table,
    needed_snr_table,
)
from thetamle.sim_source.scene import Clutter, Scene

SECTOR = Sector(math.pi / 3, math.pi / 6)
SCENE = Scene(SECTOR, channels=8, clutter=Clutter("chi2", nu=3, rho=0.4), noise_db=-math.inf)
RHOS = (0.1, 0.4, 0.8, 0.9, 0.99, 0.999)
TRIALS = 8000

_SECONDARY, _PFA = 32, 1e-3
_MISMATCHES = {  # θ − φ, in units of π
    "0": 0,
    "π/24": 1 / 24,
    "π/15": 1 / 15,
    "-π/10": -1 / 10,
    "π/6": 1 / 6,
    "5π/24": 5 / 24,
}
_WINDOWS = (16, 32, 64)
_SNRS_DB = np.array([-10.0, -8, -6, *range(-4, 12), 12, 14, 16, 18, 21, 25, 30])
_THRESHOLDS = np.arange(20, 47) / 50
_RAREST_RATE = 1e-5
_FALSE_ALARM_TRIALS_PER_TRIAL = 5

_CENTRE = Sector(SECTOR.theta, 0)


def reproduce(runner: Runner, trials: int = TRIALS, threshold: str = "fixed") -> list[Table]:
    """`trials` is for each point of a detection curve."""
    runner.runs_expected = len(RHOS) + len(_MISMATCHES) + 1 + len(_WINDOWS)
    false_alarms = _false_alarm_curves(runner, trials * _FALSE_ALARM_TRIALS_PER_TRIAL)
    matched = detection_table("figure-2", "Figure 2: a target at the sector's centre", "detector")
    mismatched = detection_table("figure-3", "Figure 3: a target π/15 off centre", "detector")
    varied = detection_table("figure-4", "Figure 4: θ-MLE at several mismatches θ − φ", "mismatch")
    windows = detection_table("figure-5", "Figure 5: θ-MLE at β = π/15, by window size", "K")
    needed = needed_snr_table()

    def measure(detector: Detector, mismatch: str, count: int) -> dict[str, list[Estimate]]:
        """A curve for each of the detector's sectors, which are named after the detectors."""
        experiment = Experiment(f"mismatch {mismatch}, K = {count}", SCENE, count)
        vector = steering(SECTOR.theta - math.pi * _MISMATCHES[mismatch], SCENE.channels)
        found = experiment.detection(runner, detector, vector, _SNRS_DB, trials)
        for (name, sector), curve in zip(detector.sectors.items(), found, strict=True):
            assert isinstance(sector, Sector)
            beta = f"π/{math.pi / sector.beta:.0f}" if sector.beta else "0"
            keys = {"detector": name, "beta": beta, "K": count, "mismatch": mismatch}
            add_needed_snr(needed, _SNRS_DB, curve, **keys)
        return dict(zip(detector.sectors, found, strict=True))

    both = Detector({"θ-MLE": SECTOR, "MLE-NMF": _CENTRE}, _PFA, threshold=threshold)
    for mismatch in _MISMATCHES:
        curves = measure(both, mismatch, _SECONDARY)
        add_curve(varied, _SNRS_DB, curves["θ-MLE"], mismatch=mismatch)
        if comparison := {"0": matched, "π/15": mismatched}.get(mismatch):
            for name, curve in curves.items():
                add_curve(comparison, _SNRS_DB, curve, detector=name)

    known = Detector({"NMF": _CENTRE}, _PFA, estimator=Background(SCENE).covariance)
    bound = measure(known, "0", _SECONDARY)["NMF"]
    add_curve(matched, _SNRS_DB, bound, detector="NMF, known covariance")

    narrow = Detector({"θ-MLE": replace(SECTOR, beta=math.pi / 15)}, _PFA, threshold=threshold)
    for count in _WINDOWS:
        add_curve(windows, _SNRS_DB, measure(narrow, "0", count)["θ-MLE"], K=count)
    return [false_alarms, matched, mismatched, varied, windows, needed]


def _false_alarm_curves(runner: Runner, trials: int) -> Table:
    title = "Figure 1: θ-MLE's false alarms, by the correlation of the clutter"
    plot = Plot("threshold", "Threshold", "Probability of false alarm", logarithmic=True)
    table = Table("figure-1", title, "pfa", ("rho",), plot)
    tester = given_window(Detector(SECTOR, _PFA))
    for rho in RHOS:
        scene = replace(SCENE, clutter=replace(SCENE.clutter, rho=rho))
        experiment = Experiment(f"false alarms, ρ = {rho}", scene, _SECONDARY)
        (outcomes,) = experiment.false_alarms(runner, [tester], _RAREST_RATE, trials)
        for threshold in _THRESHOLDS.tolist():
            table.add(outcomes.rate_over(threshold), rho=rho, threshold=threshold)
    return table
