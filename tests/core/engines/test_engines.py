from collections import Counter

import numpy as np
import pytest

from support import oracle, zoomed_reference
from thetamle.core import Detector, Sector, Skip, tyler
from thetamle.core.engines import direct, sdp
from thetamle.core.engines.program import Point, Program
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.sector import edges
from thetamle.core.kernels.sdp import GAP
from thetamle.core.reference import Reference

PAPER = Sector(np.pi / 3, np.pi / 6)
ENGINES = ("direct", "sdp")


def exact(sector, engine):
    """Every cell is over this threshold, so every cell is confirmed in float64."""
    return Detector(sector, engine=engine, threshold=1e-9)


def maximise_directly(whiteners, cuts, sector):
    floors, aperture = np.zeros(len(cuts)), Aperture(cuts.shape[-1])
    (statistics,), (phases,) = direct.maximise(whiteners, cuts, sector, floors, aperture)
    return statistics, phases


def assert_engines_give(expected, cuts, secondary, sector):
    whiteners = oracle.whiteners(secondary)
    assert Detector(sector).test(cuts, secondary).statistic == pytest.approx(expected, abs=1e-3)
    for engine in ENGINES:
        result = exact(sector, engine).test(cuts, secondary)
        assert result.statistic == pytest.approx(expected, abs=1e-6)
        assert (np.abs(result.phase - sector.theta) <= sector.beta + 1e-12).all()
        at_phase = list(map(oracle.statistic_at, whiteners, cuts, result.phase))
        assert at_phase == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sector", "channels", "rho", "scale"),
    [
        (PAPER, 8, 0.4, 1),
        (PAPER, 8, 0.99999, 1),
        (PAPER, 8, 0.4, 1e18),
        (PAPER, 8, 0.4, 1e-18),
        (Sector(3.0, 0.6), 8, 0.4, 1),
        (Sector(-3.1, 0.6), 5, 0.4, 1),
        (Sector(0.3, 2.5), 8, 0.4, 1),
        (Sector(0.0, np.pi), 8, 0.4, 1),
        (Sector(-1.0, 0.01), 8, 0.4, 1),
        (PAPER, 2, 0.4, 1),
    ],
)
def test_engines_agree_with_the_papers_program(sector, channels, rho, scale):
    cuts, secondary = (
        (scale * array).astype(np.complex64) for array in oracle.cells(1, 8, channels, rho=rho)
    )
    reference = Reference(sector, channels)
    expected = list(map(reference.statistic, cuts, tyler(secondary)))
    assert_engines_give(expected, cuts, secondary, sector)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sector", "scene"),
    [
        (PAPER, {"interferers": [(1.0, 60)]}),
        (Sector(0.1, 0.5), {"rho": 0.99999}),
        (Sector(3.0, 0.5), {"interferers": [(-3.1, 60), (2.8, 40)]}),
    ],
)
def test_engines_agree_with_the_papers_program_in_a_deep_null(sector, scene):
    cuts, secondary = oracle.cells(2, 6, **scene)
    whiteners = oracle.whiteners(secondary)
    expected = [
        zoomed_reference.statistic(*cell, sector) for cell in zip(whiteners, cuts, strict=True)
    ]
    grid = sector.theta + sector.beta * np.linspace(-1, 1, 65)
    on_grid = [oracle.statistic_at(*cell, grid).max() for cell in zip(whiteners, cuts, strict=True)]
    assert np.subtract(expected, on_grid).max() > 0.01, "the case must be one that defeats a grid"
    assert_engines_give(expected, cuts, secondary, sector)


@pytest.mark.slow
@pytest.mark.parametrize("channels", range(2, 33))
def test_engines_agree_with_brute_force_at_every_size(channels):
    rng = np.random.default_rng(channels)
    sector = Sector(rng.uniform(-4, 4), rng.uniform(0, np.pi))
    count = int(rng.integers(channels + 1, 4 * channels))
    cuts, secondary = oracle.cells(channels, 2, channels, count, interferers=[(sector.theta, 30)])
    assert_engines_give(oracle.statistics(cuts, secondary, sector), cuts, secondary, sector)


@pytest.mark.slow
@pytest.mark.parametrize("power_db", [0, 40, 70, 100])
@pytest.mark.parametrize("beta", [0, 1e-9, 0.2, 1.5, np.pi])
def test_direct_engine_never_misses_the_peak(beta, power_db):
    sector = Sector(1.0, beta)
    cuts, secondary = oracle.cells(3, 100, interferers=[(1.05, power_db), (0.9, power_db / 2)])
    expected = oracle.statistics(cuts, secondary, sector)
    assert exact(sector, "direct").test(cuts, secondary).statistic == pytest.approx(
        expected, abs=1e-6
    )
    assert Detector(sector).test(cuts, secondary).statistic == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("beta", [0, 1e-9, 1e-4])
def test_sdp_engine_serves_the_narrowest_sectors(beta):
    cuts, secondary = oracle.cells(4, 8)
    sector = Sector(1.0, beta)
    assert_engines_give(oracle.statistics(cuts, secondary, sector), cuts, secondary, sector)


@pytest.mark.parametrize(
    "cut",
    [np.eye(8)[0], np.cos(0.6 * np.arange(8)), oracle.steer(0.2, 8), oracle.steer(1.0, 8)],
    ids=["flat", "two equal peaks", "perfect match", "peak on the edge"],
)
@pytest.mark.parametrize("solver", sdp.SOLVERS)
def test_degenerate_cells(cut, solver, monkeypatch):
    if solver != "kernel":
        fail_the_kernels_check(monkeypatch)
    if solver == "clarabel":
        spoil(monkeypatch, "solve_by_scs", solved=False)
    cell, sector = (np.eye(8, dtype=complex)[None], cut.astype(complex)[None]), Sector(0.0, 1.0)
    expected, solves = oracle.peak(np.eye(8), cut, sector), Counter()
    for (statistic,), (phase,) in (
        maximise_directly(*cell, sector),
        sdp.maximise(*cell, sector, solves),
    ):
        assert statistic == pytest.approx(expected, abs=1e-6)
        assert oracle.statistic_at(np.eye(8), cut, phase) == pytest.approx(expected, abs=1e-6)
    assert solves.keys() == {("kernel", "solved")} if solver == "kernel" else len(solves) > 1


@pytest.mark.parametrize("beyond_edge", [0, 1e-7, -1e-7, 3e-6, -3e-6, 1e-4, -1e-4, 1e-3])
@pytest.mark.parametrize("side", [-1, 1])
def test_peak_that_is_flat_at_the_sectors_edge_is_solved_warm(side, beyond_edge):
    _, secondary = oracle.cells(4, 10)
    cuts = oracle.steer(np.full(10, PAPER.theta + side * (PAPER.beta + beyond_edge)), 8)
    result = exact(PAPER, "sdp").test(cuts, secondary)
    assert result.solves == {("kernel", "solved"): 10}
    assert result.statistic == pytest.approx(oracle.statistics(cuts, secondary, PAPER), abs=1e-6)


@pytest.mark.parametrize("power_db", [0, 60, 100])
@pytest.mark.parametrize(
    ("channels", "sector"),
    [(2, PAPER), (8, PAPER), (8, Sector(0.0, np.pi)), (16, Sector(1.0, 2.0)), (32, PAPER)],
)
def test_kernel_proves_every_cell_without_a_solver(channels, sector, power_db):
    cells = oracle.cells(5, 100, channels, 3 * channels, interferers=[(1.05, power_db)])
    result = exact(sector, "sdp").test(*cells)
    assert result.solves == {("kernel", "solved"): 100}
    assert result.statistic == pytest.approx(
        exact(sector, "direct").test(*cells).statistic, abs=1e-6
    )


def fail_the_kernels_check(monkeypatch):
    """Let the kernel build its point, and then call its gap too wide."""
    certify = sdp.certify

    def failing(*arguments):
        count, (*_, results, records) = certify(*arguments), arguments
        results[1] = records[:, GAP] = 1
        return count

    monkeypatch.setattr(sdp, "certify", failing)


def test_kernels_point_saves_scs_half_its_iterations(monkeypatch):
    solve, iterations = Program.solve_by_scs, []

    def warm_and_cold(program, x, y, start):
        warm = solve(program, x, y, start)
        iterations.append([warm.iterations, solve(program, x, y, None).iterations])
        return warm

    fail_the_kernels_check(monkeypatch)
    monkeypatch.setattr(Program, "solve_by_scs", warm_and_cold)
    exact(PAPER, "sdp").test(*oracle.cells(5, 10))
    warm, cold = np.sum(iterations, axis=0)
    assert warm < cold / 2


@pytest.mark.parametrize("error_rad", [0.3, 0.01, 1e-3, 1e-4])
@pytest.mark.parametrize("scene", [{}, {"interferers": [(1.0, 60)]}])
def test_no_result_rests_on_the_direct_engines_word(monkeypatch, error_rad, scene):
    """Otherwise the audit would only ever confirm the guess that it was given."""
    propose = sdp.proposed_peaks

    def wrongly(*arguments):
        peaks = propose(*arguments)
        return peaks - error_rad * np.sign(peaks - PAPER.theta)

    monkeypatch.setattr(sdp, "proposed_peaks", wrongly)
    cuts, secondary = oracle.cells(6, 10, **scene)
    result = exact(PAPER, "sdp").test(cuts, secondary)
    assert result.solves["kernel", "solved"] < 10
    assert result.statistic == pytest.approx(oracle.statistics(cuts, secondary, PAPER), abs=1e-6)


def sum_of_squares(solution, phases):
    """What a solution says t·y − x is, by the formula in the manual."""
    slopes, size = np.tan((phases - solution.arc.theta) / 2), len(solution.X1)
    u = slopes / np.tan(solution.arc.beta / 2)
    a = np.polynomial.chebyshev.chebvander(u, size - 1)
    first, second = np.vecdot(a @ solution.X1, a), np.vecdot(a[:, :-1] @ solution.X2, a[:, :-1])
    return (first + (1 - u**2) * second) / (1 + slopes**2) ** (size - 1)


@pytest.mark.slow
@pytest.mark.parametrize("by_solver", [False, True])
@pytest.mark.parametrize(("sector", "channels"), [(PAPER, 8), (Sector(0.3, 2.5), 5), (PAPER, 2)])
def test_one_cells_solution_is_that_of_the_papers_program(monkeypatch, sector, channels, by_solver):
    if by_solver:
        fail_the_kernels_check(monkeypatch)
    reference = Reference(sector, channels)
    for cut, secondary in zip(*oracle.cells(10, 4, channels), strict=True):
        solutions, covariance = Detector(sector).solve_sdp(cut, secondary), tyler(secondary)
        t = reference.statistic(cut, covariance)
        assert max(each.t for each in solutions) == pytest.approx(t, abs=1e-6)

        arcs = np.array([edges(each.arc) for each in solutions]).ravel()
        assert np.array([*arcs, edges(sector)[1]])[::2] == pytest.approx(
            [edges(sector)[0], *arcs[1::2]]
        )
        inverse = np.linalg.inv(covariance)
        for each in solutions:
            assert min(np.linalg.eigvalsh(X)[0] for X in (each.X1, each.X2)) > -1e-7
            phases = np.linspace(*edges(each.arc), 101)
            waves = oracle.steer(phases, channels)
            y = np.vecdot(waves, waves @ inverse.T).real
            x = np.abs(waves.conj() @ inverse @ cut) ** 2 / np.vdot(cut, inverse @ cut).real
            assert sum_of_squares(each, phases) / y == pytest.approx(each.t - x / y, abs=5e-7)


@pytest.mark.parametrize(
    ("sector", "cells", "message"),
    [
        ({"a": PAPER}, (np.ones(8), np.eye(32, 8)), "a detector that was given one Sector"),
        (PAPER, oracle.cells(1, 2), r"cut has shape \(2, 8\): must be \(N,\)"),
        (PAPER, (np.ones(8),), "secondary.* must be given"),
        (PAPER, (np.zeros(8), oracle.cells(1, 1)[1][0]), "under test is all zero"),
        (PAPER, (np.ones(8), np.ones((32, 8))), "the covariance is singular"),
    ],
)
def test_one_cells_solution_is_refused_with_the_cause(sector, cells, message):
    with pytest.raises(ValueError, match=message):
        Detector(sector).solve_sdp(*cells)


def spoil(monkeypatch, method, solved=True, shift=0.0):
    """Let a solver run, then change its verdict or its optimum."""
    solve = getattr(Program, method)

    def spoiled(*arguments):
        solution = solve(*arguments)
        weights, multipliers = solution.point
        multipliers[0] += shift
        return solution._replace(point=Point(weights, multipliers), solved=solved)

    monkeypatch.setattr(Program, method, spoiled)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ({"solved": False}, "failed"),
        ({"shift": np.nan}, "failed"),
        ({"shift": 1e-5}, "inaccurate"),
        ({"shift": -1e-5}, "inaccurate"),
    ],
)
def test_bad_solve_is_retried_cold_counted_and_never_published(monkeypatch, fault, status):
    cuts, secondary = oracle.cells(7, 5)
    fail_the_kernels_check(monkeypatch)
    warm = {("kernel", "inaccurate"): 5, ("scs", status): 5}
    spoil(monkeypatch, "solve_by_scs", **fault)
    result = exact(PAPER, "sdp").test(cuts, secondary)
    assert result.solves == warm | {("clarabel", "solved"): 5}
    assert result.statistic == pytest.approx(oracle.statistics(cuts, secondary, PAPER), abs=1e-6)

    spoil(monkeypatch, "solve_by_clarabel", **fault)
    result = exact(PAPER, "sdp").test(cuts, secondary)
    assert result.solves == warm | {("clarabel", status): 5}
    assert (result.skipped == Skip.SDP_FAILED).all()
    assert np.isnan(result.statistic).all()
    assert not (result.valid | result.detected).any()


def test_reference_solves_with_scs_too():
    (cut,), (secondary,) = oracle.cells(8, 1, channels=4)
    expected = oracle.statistics(cut[None], secondary[None], PAPER)[0]
    found = Reference(PAPER, 4, "scs").statistic(cut, tyler(secondary))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["OSQP", "osqp"])
def test_osqp_is_refused_with_the_solvers_that_work(name):
    with pytest.raises(ValueError, match=r"OSQP .* no semidefinite cone; use CLARABEL or SCS"):
        Reference(PAPER, 8, solver=name)


def test_reference_refuses_a_null_that_it_would_get_wrong():
    (cut,), (secondary,) = oracle.cells(9, 1, interferers=[(1.0, 60)])
    with pytest.raises(ArithmeticError, match="too deep"):
        Reference(PAPER, 8).statistic(cut, tyler(secondary))


def test_search_gives_up_on_a_null_that_rounding_has_swamped():
    """Without a limit on its halvings, the search of such a cell never ends."""
    rng, sector = np.random.default_rng(0), Sector(1.0, 1.0)
    nulls = [(phase, 170) for phase in np.linspace(0.5, 1.5, 12)]
    scenes = [{"interferers": nulls}] * 15 + [{}]
    windows = np.array([oracle.clutter(rng, (64,), 32, **scene) for scene in scenes])
    whiteners = np.tril(np.linalg.inv(np.linalg.qr(windows, mode="r").swapaxes(1, 2)))
    cuts = oracle.gaussian(rng, (16, 32))
    statistics, _ = maximise_directly(whiteners, cuts, sector)
    assert np.isnan(statistics[:15]).any()
    assert statistics[15] == pytest.approx(oracle.peak(whiteners[15], cuts[15], sector), abs=1e-6)
    assert list(Detector(sector).test(cuts, windows).skipped) == [Skip.SINGULAR] * 15 + [0]
