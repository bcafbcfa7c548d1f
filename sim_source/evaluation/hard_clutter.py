"""The false-alarm table: whether the rate holds in difficult clutter, for several N and K."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from thetamle.core import Detector, Sector, Window
from thetamle.core.geometry.sector import angle_of_phase
from thetamle.sim_source.evaluation import whole_frames as frames
from thetamle.sim_source.evaluation.measures import Experiment, Tester, at_frame_end, given_window
from thetamle.sim_source.evaluation.paper import RHOS
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import Plot, Table
from thetamle.sim_source.scene import Clutter, Interferer, Scene

SIZES = ((4, 8), (4, 16), (8, 16), (8, 32), (16, 32), (16, 64))  # N and K
PFAS = (1e-3, 1e-4)
PROMISE, JOINT_PROMISE = (0.8, 1.25), (0.3, 2.0)  # bounds on the measured rate divided by pfa

_TRIALS_TIMES_N = 800_000  # small arrays need more trials, and theirs are quicker
_POWERS_DB = (20, 30, 40, 50)


class Case(NamedTuple):
    name: str
    scene: Scene
    tester: Callable[[Detector], Tester] = given_window


def cases(sector: Sector) -> Iterator[Case]:
    plain = Scene(sector, noise_db=-math.inf)
    spread = [sector.theta + share * sector.beta for share in (-0.5, 0, 0.5)]
    left_deg, centre_deg, right_deg = angle_of_phase(spread, plain.spacing_wavelengths).tolist()
    for rho in RHOS:
        yield Case(f"ρ = {rho}", replace(plain, clutter=Clutter(rho=rho)))
    for rho in (0.9, 0.999):
        ridge = Clutter(rho=rho, ridge_deg=centre_deg)
        yield Case(f"ridge in the sector, ρ = {rho}", replace(plain, clutter=ridge))
    # No texture is needed: Tyler's estimate is the same as if clutter and interferers shared one.
    for name, angles in ("1 interferer", [centre_deg]), ("2 interferers", [left_deg, right_deg]):
        for power_db in _POWERS_DB:
            interferers = tuple(Interferer(angle, power_db) for angle in angles)
            scene = replace(plain, clutter=Clutter("none"), interferers=interferers)
            yield Case(f"{name}, {power_db} dB", scene)
    yield Case("spiky texture, ν = 1", replace(plain, clutter=Clutter(nu=1)))
    yield Case("first cell of a frame", plain, partial(at_frame_end, last=False))
    yield Case("last cell of a frame", plain, partial(at_frame_end, last=True))


def count(
    runner: Runner, listed: Sequence[Case], detectors: Sequence[Detector], cells: int | None
) -> list[Table]:
    """Like `tabulate`, for a method that learns from whole frames and sizes its own windows."""
    tables = [replace(_table(each.pfa, JOINT_PROMISE), series=("N",)) for each in detectors]
    listed = [case for case in listed if case.tester is given_window]  # frames have end cells too
    sizes = sorted({channels for channels, _ in SIZES})
    runner.runs_expected = len(listed) * len(sizes) * len(detectors)
    for case, channels in itertools.product(listed, sizes):
        draw = partial(frames.frame_of, replace(case.scene, channels=channels))
        for table, detector in zip(tables, detectors, strict=True):
            label, scan = f"{case.name}; N = {channels}", frames.scanning(detector, Window())
            counted_cells = cells or frames.cells_to_count(detector.pfa)
            rate = frames.alarm_rate(runner, label, draw, scan, counted_cells)
            table.add(rate.over(detector.pfa), clutter=case.name, N=channels)
    return tables


def _table(pfa: float, promise: tuple[float, float]) -> Table:
    plot = Plot("clutter", "", "Measured false-alarm rate / pfa", band=promise)
    title = f"Measured false-alarm rate divided by pfa, at pfa = {pfa:g}"
    return Table(f"false-alarms-{pfa:g}", title, "ratio", ("N", "K"), plot, printed_as=".2f")


def tabulate(
    runner: Runner,
    listed: Sequence[Case],
    detectors: Sequence[Detector],
    trials: int | None = None,
    sizes: Sequence[tuple[int, int]] = SIZES,
) -> list[Table]:
    """One table for each detector. The detectors search the cases' sector, and differ in `pfa`."""
    tables = [_table(each.pfa, PROMISE) for each in detectors]
    rarest = min(each.pfa for each in detectors)
    runner.runs_expected = len(listed) * len(sizes)
    for case in listed:
        testers = [case.tester(each) for each in detectors]
        for channels, secondary in sizes:
            label = f"{case.name}; N = {channels}, K = {secondary}"
            experiment = Experiment(label, replace(case.scene, channels=channels), secondary)
            case_trials = trials or _TRIALS_TIMES_N // channels
            found = experiment.false_alarms(runner, testers, rarest, case_trials)
            for table, detector, outcomes in zip(tables, detectors, found, strict=True):
                ratio = outcomes.alarm_rate().over(detector.pfa)
                table.add(ratio, clutter=case.name, N=channels, K=secondary)
    return tables
