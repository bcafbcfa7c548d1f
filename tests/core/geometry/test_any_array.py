"""Arrays that are no uniform row, through the library."""

from collections import Counter

import numpy as np
import pytest

from support import arrays, oracle
from support.arrays import ARRAYS
from thetamle.core import Detector, Geometry, Sector, Stream, Window
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.aperture import Aperture, TdmSchedule
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.positions import mounted
from thetamle.daemon.diagnostics.settings import ambiguities

ROW = [(x / 2, 0, 0) for x in range(8)]
RECTANGLE, CIRCLE = ARRAYS["rectangle"][0], ARRAYS["circle"][0]


def region(positions, *sector):
    return Geometry(positions).sector(*sector)


def manifold(positions, *sector, tdm_schedule=None):
    return manifold_of(
        region(positions, *sector), Aperture(len(positions), tdm_schedule=tdm_schedule)
    )


def cells(positions, count, scene="spiky"):
    shape = count, 1 + 4 * len(positions)
    data = arrays.background(np.random.default_rng(1), shape, positions, scene)
    return data[:, 0].copy(), data[:, 1:].copy()


@pytest.mark.slow
@pytest.mark.parametrize("interferer_db", [None, 40, 100])
@pytest.mark.parametrize("name", ARRAYS)
def test_statistic_is_that_of_a_dense_search(name, interferer_db):
    positions, centre, _, elevations = array = ARRAYS[name]
    null = (centre + 17, elevations[1] / 5) if interferer_db else None
    cuts, secondary = cells(positions, 8, (*null, interferer_db) if null else "spiky")
    result = Detector(region(*array), threshold=1e-9).test(cuts, secondary)
    whiteners = oracle.whiteners(secondary)
    dense = [arrays.dense_peak(array, *cell, null) for cell in zip(whiteners, cuts, strict=True)]
    assert (result.statistic > np.array(dense) - 1e-6).all()
    assert np.median(result.statistic - dense) < 1e-6

    if name != "slanting pair":  # no more than is really there
        directions = result.azimuth_deg, np.nan_to_num(result.elevation_deg)
        there = map(arrays.statistic_at, [positions] * 8, whiteners, cuts, *directions)
        assert result.statistic == pytest.approx([*there], abs=1e-6)


def test_null_that_is_wide_as_well_as_deep_is_searched():
    rng, array = np.random.default_rng(2), ARRAYS["rectangle"]
    data = oracle.gaussian(rng, (3, 49, 12))
    data += 1e3 * oracle.gaussian(rng, (3, 49, 9)) @ arrays.steer(RECTANGLE, 25, range(-40, 41, 10))
    result = Detector(region(*array), threshold=1e-9).test(data[:, 0], data[:, 1:])
    pairs = zip(oracle.whiteners(data[:, 1:]), data[:, 0], strict=True)
    assert (result.statistic > [arrays.dense_peak(array, *each) - 1e-6 for each in pairs]).all()


def test_sector_that_is_only_the_zenith_is_searched():
    cut = oracle.gaussian(np.random.default_rng(0), 12)
    result = Detector(region(RECTANGLE, 0, 180, (90, 90)), estimator=np.eye(12)).test(cut)
    assert result.statistic == pytest.approx(
        arrays.statistic_at(RECTANGLE, np.eye(12), cut, 0, 90), abs=1e-6
    )


def test_wide_sparse_array_finds_its_one_narrow_beam():
    positions = np.random.default_rng(3).uniform(-6, 6, (32, 3)) * [1, 0, 1]
    detector = Detector(region(positions, 0, 60, (-40, 40)), estimator=np.eye(32))
    result = detector.test(arrays.steer(positions, [-47.3], [21.9]))
    assert (result.azimuth_deg[0], result.elevation_deg[0]) == pytest.approx(
        (-47.3, 21.9), abs=1e-3
    )


@pytest.mark.parametrize("interferer_db", [-100, 30, 70])
def test_whitened_area_is_that_of_a_fine_mesh(interferer_db):
    jammer = 10 ** (interferer_db / 20) * arrays.steer(RECTANGLE, 10, 5)
    covariance = np.eye(12) + np.outer(jammer, jammer.conj())
    whitener = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    closing_in = np.geomspace(1e-5, 100, 150)
    azimuths, elevations = (
        np.unique(np.r_[at - closing_in, at + closing_in, -reach:reach].clip(-reach, reach))
        for at, reach in ((10, 60), (5, 45))
    )
    seen = arrays.steer(RECTANGLE, azimuths[:, None], elevations) @ whitener.T
    seen /= np.linalg.norm(seen, axis=-1, keepdims=True)
    corner, sides = seen[:-1, :-1], (seen[1:, :-1], seen[:-1, 1:])
    a, b = (each / np.vecdot(corner, each)[..., None] - corner for each in sides)
    gram = np.vecdot(a, a).real * np.vecdot(b, b).real - np.vecdot(a, b).real ** 2
    (_,), (area,) = manifold(*ARRAYS["rectangle"]).measure(whitener[None], np.float64)
    assert area == pytest.approx(np.sqrt(gram.clip(0)).sum(), rel=0.06)


def test_a_mirror_image_adds_no_area():
    both, upper = (manifold(CIRCLE, 0, 180, heights).white for heights in [(-45, 45), (0, 45)])
    assert both.length * both.width == pytest.approx(upper.length * upper.width, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["noise", (20, 0, 40)])
@pytest.mark.parametrize("name", ["ods", "circle", "row off any grid"])
def test_floors_lose_no_cell_that_reaches_them(name, scene):
    positions = ARRAYS[name][0]
    slots = tuple(3 * n // len(positions) for n in range(len(positions)))
    searched = manifold(*ARRAYS[name], tdm_schedule=TdmSchedule(slots, 3))
    cuts, secondary = cells(positions, 200, scene)
    whiteners = np.tril(oracle.whiteners(secondary))
    searcher, no_floors = searcher_of(searched), np.zeros(200)
    exact = np.max([each.maximise(whiteners, cuts, no_floors)[0] for each in searched.surfaces], 0)
    for floors in no_floors, exact - 1e-3:
        assert searcher.maximise(whiteners, cuts, floors)[0] == pytest.approx(exact, abs=1e-6)
    if scene == "noise" and name == "ods":
        *_, wanted = searcher.screen(whiteners, np.arange(200), cuts, exact + 0.1)
        assert wanted.mean() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("name", ARRAYS)
def test_bound_never_rules_out_a_plane_wave(name, outside):
    """A plane wave's peak is as sharp as any, so it is the likeliest to fall between two points."""
    searched = manifold(*ARRAYS[name])
    searched = searched.rest if outside and searched.rest else searched
    rng, (scale, box) = np.random.default_rng(5), searched.sweep
    toward = box.at(*rng.uniform(-1.1, 1.1, (2, 3000)).clip(-1, 1))  # some are on the edges
    if searched.hole:
        toward = toward[~searched.hole.holds(toward)]
    cuts = np.exp(1j * scale * toward @ searched.elements[:, :3].T)
    white, groups = searched.aperture.white(1), np.zeros(len(cuts), int)
    *_, wanted = searcher_of(searched).screen(white, groups, cuts, np.full(len(cuts), 0.9999))
    assert wanted.all()


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_uniform_row_given_by_positions_is_the_row(method):
    frame = oracle.frame(4, ranges=256, target=9)
    row, same = (
        Detector(sector, 1e-2, method=method).scan(frame, Window())
        for sector in (Sector.from_degrees(20, 30), region(np.add(ROW, [3, 1, 2]), 20, 30))
    )
    assert row.detected.any()
    assert np.array_equal(row.detected, same.detected)
    assert same.phase == pytest.approx(row.phase, abs=1e-6)
    assert np.sin(np.radians(same.azimuth_deg)) == pytest.approx(row.phase / np.pi)
    assert np.isnan([row.azimuth_deg, same.elevation_deg]).all()


@pytest.mark.parametrize("places", [(0, 1, 4, 9, 11), (3, 0, 1, 1, 6)])
def test_sdp_serves_a_row_on_a_grid(places):
    positions = [(0.4 * x, 0, 0) for x in places]
    direct, sdp = (
        Detector(region(positions, 10, 50), engine=engine, threshold=1e-9).test(
            *cells(positions, 6)
        )
        for engine in ("direct", "sdp")
    )
    assert sdp.statistic == pytest.approx(direct.statistic, abs=2e-6)
    assert sdp.azimuth_deg == pytest.approx(direct.azimuth_deg, abs=0.1)


def test_sdp_tries_every_fold():
    folded, solves = (
        manifold(ROW, 0, 60, tdm_schedule=TdmSchedule((0,) * 4 + (1,) * 4, 2)),
        Counter(),
    )
    cut = oracle.steer([0.8], 8) * np.repeat([1, -1], 4)
    (statistic,), (wave,) = searcher_of(folded).maximise(
        np.eye(8)[None] + 0j, cut, None, "sdp", solves
    )
    assert (statistic, *wave) == pytest.approx((1, 0.8, 0, 0, 1), abs=1e-3)


@pytest.mark.parametrize("name", ["rectangle", "row off any grid"])
def test_sdp_says_which_arrays_it_serves(name):
    message = "engine = 'sdp': serves only a row of two or more elements that lie on a uniform grid"
    with pytest.raises(ValueError, match=message):
        Detector(region(*ARRAYS[name]), engine="sdp")


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
@pytest.mark.parametrize(("dead", "elevation_deg"), [([5], -20), ([8, 9], np.nan)])
def test_dead_channels_leave_the_array_that_remains(method, dead, elevation_deg):
    positions = RECTANGLE if len(dead) == 1 else [*ROW, (0, 0, 0.5), (0.5, 0, 0.5)]
    frame = arrays.background(np.random.default_rng(5), (256,), positions, "noise")
    frame[100] += 30 * arrays.steer(positions, 35, -20)
    frame[:, dead] = 0
    stream = Stream(Detector(region(positions, 0, 60), 1e-5, method=method), Window(48))
    result = stream.feed(frame)
    assert (sorted(stream.faults), np.flatnonzero(result.detected).tolist()) == (dead, [100])
    level_deg = np.degrees(np.arcsin(arrays.toward(35, -20)[0]))
    expected = 35 if len(dead) == 1 else level_deg, elevation_deg
    found = result.azimuth_deg[100], result.elevation_deg[100]
    assert found == pytest.approx(expected, abs=1, nan_ok=True)


def test_bad_cells_are_skipped():
    cuts, secondary = cells(RECTANGLE, 4)
    cuts[0], cuts[1, 3], secondary[2, :, 4], cuts[3] = 0, np.nan, 0, 1e200 * cuts[3]
    result = Detector(region(*ARRAYS["rectangle"])).test(cuts, secondary)
    assert result.valid.tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("positions", "sector", "expected"),
    [
        *((positions, sector, []) for positions, *sector in [*ARRAYS.values()][:4]),
        (RECTANGLE, (0, 90), []),
        (RECTANGLE, (0, 120), ["cannot tell front from back"]),
        (CIRCLE, (0, 180, (-30, 30)), ["cannot tell above from below"]),
        (2 * np.array(RECTANGLE), (0, 50, (-10, 10)), ["grating lobes: azimuth"]),
        (np.multiply(RECTANGLE, [1, 1, 1.6]), (0, 50), []),
        (np.multiply(RECTANGLE, [1, 1, 1.6]), (0, 50, (-60, 60)), ["grating lobes"]),
        (ROW, (0, 90), []),
        (ROW, (0, 150, (-20, 20)), ["no height", "front from back"]),
        (2 * np.array(ROW), (0, 50), ["grating lobes: angles are ambiguous beyond ±30°"]),
        (np.fliplr(ROW), (0, 50), ["no azimuth"]),
    ],
)
def test_what_the_array_cannot_tell_is_named(positions, sector, expected):
    found = list(ambiguities(manifold(positions, *sector), region(positions, *sector).box))
    assert len(found) == len(expected), found
    assert all(words in text for words, text in zip(expected, found, strict=True))


def test_mounting_turns_as_it_says():
    right, forward, up = axes = np.eye(3)
    assert mounted(axes, 90, 0, 0) == pytest.approx(np.array([-up, forward, right]))
    assert mounted(axes, 0, 90, 0) == pytest.approx(np.array([right, up, -forward]))
    assert mounted(axes, 0, 30, 90)[1] == pytest.approx(arrays.toward(90, 30))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Geometry([(0, 0, 0)]), "has 1 position"),
        (lambda: Geometry(np.arange(771).reshape(257, 3)), "has 257 position"),
        (lambda: Geometry([(0, 0), (1, 0)]), r"must be a list with \[x, y, z\]"),
        (lambda: Geometry([(0, 0, 0), (1, 0)]), "differ in length"),
        (lambda: Geometry([(0, 0, 0), (np.inf, 0, 0)]), "channel 1 is at .* not finite"),
        (lambda: Geometry([(1, 2, 3)] * 4), "all are equal"),
        (lambda: Geometry([(0, 0, -1e308), (0, 0, 1e308)]), "must span at most 1000"),
        (lambda: region(600 * np.array(RECTANGLE), 0, 90), "too many beams to search"),
        (lambda: region(RECTANGLE, 0, 60, (10, -10)), "elevation_deg = .*lowest, highest"),
        (lambda: Detector(region(CIRCLE, 0, 9)).test(*oracle.cells(0, 2)), "the data have 8 chan"),
        (lambda: Detector({"a": region(ROW, 0, 9), "b": Sector(0, 1)}), "of one Geometry"),
    ],
)
def test_wrong_geometry_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
