"""TI's boards, from echoes that are built from path lengths."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest

from support import arrays, radars
from support.processes import overriding, thetamle
from support.profiles import LOW_POWER
from thetamle.core.messages import Frame
from thetamle.daemon.cli.room import radar_of
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.diagnostics.settings import doubts
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.ti.boards import BOARDS
from thetamle.sim_source.room import Room

LOOPS, SAMPLES, CHIRP_S = 32, 128, 92e-6
GAINS = "compRangeBiasAndRxChanPhase"


@dataclass(frozen=True)
class Radar:
    """Facing it, each virtual channel is so many half-waves across and down: TX by TX."""

    across: str
    down: str
    signs: str = "++++"
    start_ghz: int = 77
    design_ghz: float = 78.5
    order: tuple[int, ...] | None = None  # of its transmitters in a loop

    @property
    def receivers(self):
        return 3 if len(self.across.split()) == 6 else 4

    @property
    def slots(self):
        return self.order or tuple(range(1, 1 + len(self.across.split()) // self.receivers))

    def table(self):
        """(3, slots, receivers): across, down and sign."""
        signs = np.resize([int(f"{each}1") for each in self.signs], len(self.across.split()))
        rows = np.array([self.across.split(), self.down.split(), signs], float)
        return rows.reshape(3, -1, self.receivers)[:, np.subtract(self.slots, 1)]

    def cfg(self, masks=None):
        masks = masks or [2 ** (tx - 1) for tx in self.slots]
        return (
            f"channelCfg {2**self.receivers - 1} {sum(set(masks))} 0\nadcCfg 2 1\n"
            f"profileCfg 0 {self.start_ghz} 30 7 62 0 0 60 1 {SAMPLES} 2500 0 0 30\n"
            + "".join(f"chirpCfg {n} {n} 0 0 0 0 0 {mask}\n" for n, mask in enumerate(masks))
            + f"frameCfg 0 {len(masks) - 1} {LOOPS} 0 100 1 0\n"
        )

    def echo(self, range_m, azimuth_deg, elevation_deg, speed_mps, late_chirps=None):
        """(loops, slots, receivers, samples)."""
        sweep_hz = self.start_ghz * 1e9 + 0.42e9 + 24e6 * np.arange(SAMPLES)
        half_m = radars.LIGHT / (self.design_ghz * 1e9) / 2
        across, down, signs = self.table()[..., None]
        antennas = -half_m * np.stack([across, 0 * across, down], -1)
        late = np.arange(len(signs))[:, None, None] if late_chirps is None else late_chirps
        times_s = CHIRP_S * (len(signs) * np.arange(LOOPS).reshape(-1, 1, 1, 1) + late)
        there_m = range_m + speed_mps * times_s
        place = there_m[..., None] * arrays.toward(azimuth_deg, elevation_deg)
        paths_m = there_m + np.linalg.norm(place - antennas, axis=-1)
        return 20 * signs * np.exp(2j * np.pi * paths_m * sweep_hz / radars.LIGHT)


BOOST = Radar("0 1 2 3 2 3 4 5 4 5 6 7", "1 1 1 1 0 0 0 0 1 1 1 1")
ROW = replace(BOOST, order=(1, 3))
ODS = Radar("0 0 1 1 2 2 3 3 2 2 3 3", "0 1 1 0 0 1 1 0 2 3 3 2", "+--+", 60, 61.79)
AOP = Radar("1 1 0 0 3 3 2 2 1 1 0 0", "1 0 1 0 3 2 3 2 3 2 3 2", "+-+-", 60, 60)
RADARS = {
    "xwr1443": BOOST,
    "xwr1642": Radar("0 1 2 3 4 5 6 7", "0 " * 8),
    "xwr1843": BOOST,
    "xwr1843-aop": Radar("3 2 1 0 " * 3, "0 0 0 0 1 1 1 1 2 2 2 2"),
    "xwr2243": BOOST,
    "xwr2944": Radar("0 1 2 3 2 3 4 5 4 5 6 7 8 9 10 11", "1.6 " * 4 + "0 " * 4 + "1.6 " * 8),
    "xwr6843-isk": replace(BOOST, start_ghz=60, design_ghz=60),
    "xwr6843-ods": ODS,
    "xwr6843-aop": AOP,
    "xwr6843-aop-es1": replace(AOP, across="1 1 0 0 1 1 0 0 3 3 2 2", down="0 1 0 1" + " 2 3" * 4),
    "xwrl6432": Radar("0 1 2 1 2 3", "0 1 0 0 1 0", "+-", 60, 62),
    "xwrl6844": Radar(
        "2 2 3 3 0 0 1 1 0 0 1 1 2 2 3 3", "0 1 1 0 " * 2 + "2 3 3 2 " * 2, "++++----", 60, 59
    ),
}
QUADRANTS = [(1.5, 40, 30, 1), (2.5, -25, 15, -1.5), (3.5, -50, -20, 0.7), (4.5, 15, -32, -0.6)]


@pytest.fixture
def given(tmp_path):
    def given(cfg, *overrides):
        (tmp_path / "radar.cfg").write_text(cfg)
        looking = "sector.centre_deg=0 sector.half_width_deg=60 detector.pfa=1e-8"
        own = f"frontend.mmwave_cfg={tmp_path / 'radar.cfg'}", "detector.method=joint"
        return [*own, *looking.split(), *overrides]

    return given


def frame_of(signal, seed=0):
    noise = np.random.default_rng(seed).normal(0, 7, (*signal.shape, 2)) @ [1, 1j]
    return radars.as_frame(signal + noise)


def found(overrides, signal):
    """Each target's range, azimuth, elevation and speed, the nearest first."""
    pipeline = Pipeline(load_config(None, overrides), Ledger())
    targets = pipeline.process("", Frame(0, frame_of(signal))).report.targets
    return sorted((t.range_m, t.azimuth_deg, t.elevation_deg or 0, t.velocity_mps) for t in targets)


def assert_finds(overrides, radar, truths, errors=1, degrees=2):
    seen = found(overrides, errors * sum(radar.echo(*each) for each in truths))
    assert len(seen) == len(truths), seen
    assert (np.abs(np.subtract(seen, truths)) < [0.07, degrees, degrees, 0.2]).all(), seen


def pairs(gains):
    return " ".join(f"{each.real:.4f} {each.imag:.4f}" for each in np.ravel(gains) + 0j)


def whole(numbers):
    return " ".join(f"{each:.0f}" for each in np.ravel(numbers))


@pytest.mark.slow
@pytest.mark.parametrize("name", [each for each in BOARDS if each != "mmwcas"])
def test_each_board_places_echoes_in_every_quadrant_with_its_transmitters_in_any_order(given, name):
    level = name == "xwr1642"
    truths = [(*each[:2], each[2] * (not level), each[3]) for each in QUADRANTS]
    orders = [*itertools.permutations(RADARS[name].slots)]
    for order in orders[:: 5 if len(orders) > 6 else 1]:
        radar = replace(RADARS[name], order=order)
        assert_finds(given(radar.cfg(), f"array.board={name}"), radar, truths)


@pytest.mark.slow
def test_board_needs_no_profile_and_takes_some_of_its_channels(given):
    plain = ["frontend.kind=fmcw", "frontend.range_step_m=0.04879", "frontend.carrier_hz=62e9"]
    plain += ["frontend.pri_s=276e-6", "array.board=xwr6843-ods", *given("")[1:]]
    assert_finds(plain, ODS, QUADRANTS)
    assert_finds([*plain, "frontend.channels=11,10,9,8,3,2,1,0"], ODS, QUADRANTS[:1])


@pytest.mark.parametrize(
    "more", [[], ["detector.method=theta-mle", "frontend.unfold_doppler=true"]]
)
def test_row_gives_fast_movers_their_true_speeds_and_angles(given, more):
    fast = [(2, 20, 0, 7), (4, -40, 0, -9.5)]
    assert_finds(given(ROW.cfg(), "window.guard=4", "window.secondary=64", *more), ROW, fast)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["xwr6843-isk", "xwr6843-ods", "xwr6843-aop", "xwr2944"])
def test_boards_unfold_every_speed_up_to_that_of_one_chirp(given, name):
    radar = replace(RADARS[name], order=(2, 1, 3, 4)[: len(RADARS[name].slots)])
    movers = [(*each[:3], speed) for each, speed in zip(QUADRANTS, (4.4, -9, 9.6, -4), strict=True)]
    assert_finds(given(radar.cfg(), f"array.board={name}"), radar, movers)


def test_folds_are_not_tried_where_they_look_like_elevation_or_the_row_is_as_released(given):
    def folds(radar, *more):
        pipeline = Pipeline(load_config(None, given(radar.cfg(), *more)), Ledger())
        processed = pipeline.process("", Frame(0, frame_of(radar.echo(*QUADRANTS[0]))))
        return processed.manifolds["main"].aperture.doppler_ambiguities

    assert folds(ROW) == 2
    assert (
        folds(ROW, "detector.method=theta-mle") == folds(ROW, "frontend.unfold_doppler=false") == 1
    )
    assert folds(RADARS["xwr1843-aop"], "array.board=xwr1843-aop") == 1


@pytest.mark.parametrize("turn", np.exp(1j * np.arange(6)))
def test_two_slow_echoes_are_not_taken_for_a_fast_one(given, turn):
    signal = ROW.echo(3, -8, 0, 2) + turn * ROW.echo(3, 8, 0, 2)
    assert [each[3] for each in found(given(ROW.cfg()), signal)] == pytest.approx([2, 2], abs=0.2)


def test_multipath_in_a_real_frame_is_not_taken_for_fast_movers(recordings):
    own = [
        "frontend.kind=fmcw",
        "frontend.tx_slots=2",
        "detector.method=joint",
        "detector.pfa=1e-6",
    ]
    config = load_config(None, [*own, "sector.centre_deg=0", "sector.half_width_deg=60"])
    frame = Frame(0, np.load(recordings / "mmwave-adc.npy").transpose(0, 2, 1))
    targets = Pipeline(config, Ledger()).process("", frame).report.targets
    speeds = [abs(each.signed_doppler) for each in targets if each.power_db > 10]
    assert len(speeds) > 12
    assert max(speeds) < 16


@pytest.mark.long
@pytest.mark.parametrize(("radar", "more"), [(ROW, []), (ODS, ["array.board=xwr6843-ods"])])
def test_folds_add_no_false_alarms(given, radar, more):
    pipeline = Pipeline(load_config(None, given(radar.cfg(), "detector.pfa=1e-3", *more)), Ledger())
    quiet = 0 * radar.echo(*QUADRANTS[0])
    reports = [pipeline.process("", Frame(0, frame_of(quiet, n))).report for n in range(100)]
    alarms, tested = np.sum([(len(each.detections), each.tested) for each in reports], axis=0)
    assert 0.6 < alarms / tested / 1e-3 < 1.4


def test_binary_phase_modulation_is_decoded_before_it_is_calibrated(given):
    errors, truths = np.exp(1j * np.arange(8.0) ** 2), [(2, 20, 0, 3), (4, -40, 0, -4)]
    chirps = [sum(ROW.echo(*each, late_chirps=n) for each in truths) for n in range(2)]
    first, second = (each * errors.reshape(2, 4, 1) for each in chirps)
    signal = np.stack([first[:, 0] + first[:, 1], second[:, 0] - second[:, 1]], axis=1)
    gains = pairs(np.insert(1 / errors, 4, np.ones(4)))
    cfg = f"{ROW.cfg(masks=(5, 5))}bpmCfg -1 1 0 1\n{GAINS} 0 {gains}"
    assert np.array(found(given(cfg), signal)) == pytest.approx(np.array(truths), abs=0.3)


@pytest.mark.parametrize(
    ("lines", "loop_chirps", "accumulated", "paired"),
    [
        ("", 2, 1, False),
        ("frameCfg 2 0 736 32 100 0", 8, 1, False),
        ("frameCfg 2 3 736 32 100 0", 8, 3, False),
        ("frameCfg 2 0 736 32 100 0\nchirpComnCfg 40 0 0 128 4 62 0", 8, 1, True),
    ],
)
def test_low_power_chip_has_its_bursts_allowed_for(given, lines, loop_chirps, accumulated, paired):
    radar, truths = RADARS["xwrl6432"], [(1, 30, 20, 1.2), (2, -25, -15, -0.9)]

    def slot(number):
        pauses = (loop_chirps - 2) * np.arange(LOOPS).reshape(-1, 1, 1, 1)
        return sum(radar.echo(*each, pauses + number * accumulated) for each in truths).real

    first, second = slot(0), slot(1)
    codes = [[1, 1], [1, -1]] if paired else np.eye(2)
    signal = np.einsum("st,sltrn->lsrn", codes, [first, second])
    seen = found(given(LOW_POWER + lines), signal)
    assert (np.abs(np.subtract(seen, truths)) < [0.05, 2, 2, 0.1]).all(), seen


ERRORS = np.exp(1j * np.radians(np.random.default_rng(0).uniform(-170, 170, (3, 4, 1))))
SIGNS, MEASURED = ODS.table()[2], ODS.table()[2] / ERRORS[..., 0]
LAYOUT = f"antGeometry0 {whole(-ODS.table()[0])}\nantGeometry1 {whole(-ODS.table()[1])}\n"
ROTATED, BOARD = f"antPhaseRot {whole(SIGNS)}\n", "array.board=xwr6843-ods"
TYPED = f"frontend.phase_deg={np.angle(MEASURED, deg=True).ravel().tolist()}"


@pytest.mark.parametrize(
    ("lines", "more", "errors", "correction"),
    [
        (LAYOUT + ROTATED, [], 1, "the profile's sign flips"),
        (f"{LAYOUT}{GAINS} 0 {pairs(SIGNS)}", [], 1, "the profile's sign flips"),
        (f"{LAYOUT}{ROTATED}{GAINS} 0 {pairs(SIGNS)}", [BOARD], 1, "the board's sign flips"),
        (
            f"{LAYOUT}{ROTATED}{GAINS} 0 {pairs(MEASURED)}",
            [],
            ERRORS,
            f"from the profile's {GAINS}",
        ),
        (f"{GAINS} 0 {pairs(MEASURED)}", [BOARD], ERRORS, f"from the profile's {GAINS}"),
        (f"{GAINS} 0 {pairs(1j * ERRORS)}", [BOARD, TYPED], ERRORS, "from frontend.phase_deg"),
        ("", [BOARD, f"frontend.gain_db={[1] * 12}"], 1, "gain_db, with the board's sign flips"),
        ("% Platform:xWR68xx_ODS", [], 1, "the board's sign flips"),
    ],
)
def test_flips_and_gains_are_applied_once(given, lines, more, errors, correction):
    overrides = given(ODS.cfg() + lines, *more)
    assert_finds(overrides, ODS, QUADRANTS, errors)
    assert load_config(None, overrides).installation.correction.endswith(correction)


def test_gains_for_the_usual_row_still_serve_a_profile_with_a_layout(given):
    across, down, _ = (radar := RADARS["xwr6843-isk"]).table()
    cfg = f"{radar.cfg()}antGeometry0 {whole(-across)}\nantGeometry1 {whole(-down)}"
    typed = np.angle(1 / ERRORS[::2], deg=True).ravel().tolist()
    assert_finds(given(cfg, f"frontend.phase_deg={typed}"), radar, [(3, 20, 0, 1)], ERRORS)


def test_gains_go_by_antenna_number_and_the_bias_comes_off_the_range(given):
    radar = replace(ODS, order=(3, 1, 2))
    overrides = given(f"{radar.cfg()}{GAINS} 0.2 {pairs(MEASURED)}", BOARD)
    (seen,) = found(overrides, radar.echo(3.2, 30, -20, 1) * ERRORS[[2, 0, 1]])
    assert seen == pytest.approx((3, 30, -20, 1), abs=0.5)
    assert seen[0] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(
    ("name", "steps", "scale"), [("xwr2944", "0.5 0.8", 1.6), ("xwrl6432", "2.418 2.418", 1)]
)
def test_grid_line_gives_the_layout(given, name, steps, scale):
    across, down, signs = (radar := RADARS[name]).table()
    grid = f"antGeometryCfg {whole(np.stack([down / scale, across], -1))} {steps}\n"
    assert_finds(given(f"{radar.cfg()}{grid}{GAINS} 0 {pairs(signs)}"), radar, QUADRANTS)


@pytest.mark.parametrize(
    ("cfg", "more", "doubt"),
    [
        (f"{BOOST.cfg()}{GAINS} 0 {pairs(SIGNS)}", [], "inverts some channels"),
        (BOOST.cfg() + ROTATED, [], "inverts some channels"),
        (BOOST.cfg() + "% Platform:xWR14xx", [], "is for an xWR14xx, yet is read as the usual row"),
        (
            f"{ROW.cfg()}{GAINS} 0 {pairs(MEASURED[:2])}",
            [],
            "has 8 pairs, and this profile needs 12",
        ),
        (f"{ROW.cfg()}{GAINS} 0 1 0 1", [], "has 4 arguments"),
        (f"{AOP.cfg()}{GAINS} 0 {pairs(SIGNS)}", ["array.board=xwr6843-aop"], "inverts other"),
        (BOOST.cfg(), [BOARD], "does not work at 79 GHz"),
        (BOOST.cfg(), ["array.board=xwr2243"], "no second source confirms"),
    ],
)
def test_signs_of_another_layout_are_named(given, cfg, more, doubt):
    (said,) = doubts(load_config(None, given(cfg, *more)))
    assert doubt in said


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("antGeometry0 0 1 2\nantGeometry1 0 0 0", "antGeometry0 has 3 arguments: must have 12"),
        (LAYOUT.splitlines()[0], "has no antGeometry1 line"),
        (LAYOUT + ROTATED.replace("-1", "0"), "antPhaseRot must have only 1 and -1"),
        ("antGeometryCfg 0 0 1", "antGeometryCfg has 3 arguments"),
    ],
)
def test_layout_that_cannot_be_read_is_refused_unless_it_is_replaced(given, lines, message):
    with pytest.raises(ConfigError, match=message):
        load_config(None, given(ODS.cfg() + lines))
    assert load_config(None, given(ODS.cfg() + lines, BOARD)).installation.geometry


def test_board_that_lacks_a_transmitter_is_refused(given):
    with pytest.raises(ValueError, match=r"array.board = 'xwr1642': has no channel of TX3"):
        load_config(None, given(ROW.cfg(), "array.board=xwr1642"))


def recording(path, radar, truths, errors=1):
    signal = errors * sum(radar.echo(*each) for each in truths)
    np.save(path, [frame_of(signal, seed) for seed in range(3)])
    return path


def test_echoes_that_do_not_fit_name_the_board_that_they_do(given, tmp_path):
    file = recording(tmp_path / "adc.npy", AOP, QUADRANTS)
    for more in [], [BOARD]:
        done = thetamle("check", file, *overriding(*given(AOP.cfg(), *more)))
        (line,) = (each for each in done.stdout.splitlines() if each.startswith("! Array fit"))
        assert line.endswith('calibration. They do fit array.board = "xwr6843-aop"')
        assert "strong echoes do not fit the array" in done.stderr
    done = thetamle("check", file, *overriding(*given(AOP.cfg(), "array.board=xwr6843-aop")))
    assert "Array         xwr6843-aop: 12 channels in a plane" in done.stdout
    assert "  Array fit     one plane wave explains 100%" in done.stdout
    assert done.returncode == 0


def test_fast_movers_are_no_misfit_where_they_are_not_looked_for(given):
    pipeline = Pipeline(load_config(None, given(ROW.cfg(), "detector.method=theta-mle")), Ledger())
    for seq in range(3):
        pipeline.process(
            "", Frame(seq, frame_of(ROW.echo(2, 20, 0, 7) + ROW.echo(4, 0, 0, -8), seq))
        )
    assert pipeline.watchers.array_fit.verdict() == (
        "one plane wave explains 100% of the cleaner strong echoes",
        False,
    )


def test_spikes_of_clutter_are_no_misfit():
    rng, pipeline = np.random.default_rng(0), Pipeline(load_config(None, []), Ledger())
    for _ in range(10):
        frame = rng.normal(size=(2048, 16)).view(complex) / rng.gamma(0.7, size=(2048, 1)) ** 0.5
        pipeline.process("", Frame(0, frame))
    assert pipeline.watchers.array_fit.verdict() is None


def test_calibration_file_follows_the_board_and_replaces_the_profiles_gains(given, tmp_path):
    file = recording(tmp_path / "adc.npy", ODS, [(3, -20, 25, 0)], 5 * ERRORS)
    overrides, out = given(f"{ODS.cfg()}{GAINS} 0 {pairs(ERRORS)}", BOARD), tmp_path / "gains.toml"
    place = "--angle-deg=-20", "--elevation-deg=25"
    thetamle("calibrate", file, *place, "--out", out, *overriding(*overrides), check=True)
    assert_finds([*overrides, f"frontend.calibration={out}"], ODS, QUADRANTS, ERRORS)


def swept(start_ghz, slope, place_m, speed_mps=0.0, radar=ROW, step_m=1.9095e-3, true_slope=None):
    """A profile, and one echo on a board whose antennas are `step_m` apart."""
    cfg = radar.cfg().replace(f"0 {radar.start_ghz} 30", f"0 {start_ghz} 30")
    cfg = cfg.replace("0 0 60 1", f"0 0 {slope} 1")
    into_s = 7e-6 + np.arange(SAMPLES) / 2.5e6
    sweep_hz = start_ghz * 1e9 + (true_slope or slope) * 1e12 * into_s
    across, down, signs = radar.table()[..., None]
    chirps = np.arange(LOOPS * len(signs)).reshape(LOOPS, -1, 1, 1)
    times_s = CHIRP_S * (chirps - chirps.mean()) + into_s  # the place is that of mid-frame
    range_m = np.linalg.norm(place_m)
    farther_m = step_m * (across * place_m[0] + down * place_m[2]) / range_m
    paths_m = 2 * (range_m + speed_mps * times_s) + farther_m
    return cfg, 20 * signs * np.exp(2j * np.pi * paths_m * sweep_hz / radars.LIGHT)


def strongest(overrides, signal):
    pipeline = Pipeline(load_config(None, overrides), Ledger())
    report = pipeline.process("", Frame(0, frame_of(signal))).report
    return max(report.targets, key=lambda each: each.power_db), report.detections


@pytest.mark.parametrize("start_ghz", [76, 80.2])
@pytest.mark.parametrize("more", [["array.board=xwr1843"], []])
def test_a_reflector_keeps_its_angle_across_the_band(given, start_ghz, more):
    cfg, signal = swept(start_ghz, 12, 10 * arrays.toward(60, 0), 1)
    target, _ = strongest(given(cfg, "sector.half_width_deg=70", *more), signal)
    assert target.angle_deg == pytest.approx(60, abs=0.3)


def test_an_assumed_design_frequency_is_named_and_a_given_spacing_is_kept(given):
    def described(radar, *more):
        return load_config(None, given(radar.cfg(), *more)).installation.description

    assert "assumed 78.5 GHz" in described(BOOST, "array.board=xwr1843")
    assert "assumed 78.5 GHz" in described(BOOST)
    assert "assumed" not in described(ODS, BOARD)
    assert "0.47 wavelengths apart" in described(BOOST, "array.spacing_wavelengths=0.47")


@pytest.mark.parametrize(("lines", "more"), [("", [BOARD]), (LAYOUT + ROTATED, [])])
def test_the_ods_has_its_antennas_2426_micrometres_apart(given, lines, more):
    cfg, signal = swept(60, 60, 3 * arrays.toward(55, 0), 1, ODS, 2.426e-3)
    target, _ = strongest(given(cfg + lines, *more), signal)
    assert target.azimuth_deg == pytest.approx(55, abs=0.4)


def test_a_profile_that_says_aop_is_not_trusted_to_mean_one(given):
    cfg = f"% Platform:xWR68xx_AOP\n{ODS.cfg()}{GAINS} 0 {pairs(AOP.table()[2])}"
    (said,) = doubts(load_config(None, given(cfg)))
    assert '"xwr6843-aop" or "xwr6843-ods"' in said
    for name, radar in ("xwr6843-ods", ODS), ("xwr6843-aop", AOP):
        overrides = given(cfg, f"array.board={name}")
        assert list(doubts(load_config(None, overrides))) == []
        assert_finds(overrides, radar, [(3, 0, 0, 1)])


@pytest.mark.parametrize(
    ("start_ghz", "slope", "true_slope"), [(77, 3.33, 68 * 0.04828), (60, 2.49, 68 * 0.03621)]
)
def test_range_follows_the_slope_that_the_chip_makes(given, start_ghz, slope, true_slope):
    cfg, signal = swept(start_ghz, slope, (0, 80, 0), true_slope=true_slope)
    assert strongest(given(cfg), signal)[0].range_m == pytest.approx(80, abs=0.1)


@pytest.mark.parametrize("speed_mps", [-9, 9])
@pytest.mark.parametrize("has_profile", [True, False])
def test_a_fast_movers_range_is_corrected_for_its_doppler(given, speed_mps, has_profile):
    slope, place_m = 42 * 0.04828, 50 * arrays.toward(20, 0)  # it reads 0.34 m off without
    cfg, signal = swept(77, slope, place_m, speed_mps, step_m=1.91e-3 if has_profile else 1.945e-3)
    plain = ["frontend.kind=fmcw", "frontend.tx_slots=2", "frontend.sample_rate_hz=2.5e6"]
    plain += [f"frontend.bandwidth_hz={slope * 62e6}", "frontend.pulse_s=62e-6"]
    plain += ["frontend.carrier_hz=77.07e9", "frontend.pri_s=184e-6", *given(cfg)[1:]]
    target, detections = strongest(given(cfg) if has_profile else plain, signal)
    assert target.velocity_mps == pytest.approx(speed_mps, abs=0.1)
    assert (target.range_m, target.y_m) == pytest.approx((50, place_m[1]), abs=0.08)
    peak = max(detections, key=lambda each: each.power_db)
    step_m = radars.LIGHT * 2.5e6 / (2e12 * slope * SAMPLES)
    assert peak.range_m - peak.cell * step_m == pytest.approx(-0.038 * speed_mps, abs=0.02)


def test_a_pulses_range_is_corrected_for_its_doppler_too():
    config = load_config(None, radars.PULSED)
    pulse = np.exp(1j * np.pi * 1e6 / 32e-6 * ((np.arange(32) - 15.5) / 1e6) ** 2)
    receding_mps, times_s = 100.0, np.arange(256) / 1e6
    echo = np.pad(pulse, (100, 124)) * np.exp(-4j * np.pi * receding_mps * 2.4e9 / 3e8 * times_s)
    spectrum = np.fft.fft(echo) * np.fft.fft(pulse, 256).conj()
    fine = np.fft.ifft(np.insert(spectrum, 128, np.zeros(256 * 255)))
    scales = config.front_end.scales.for_frame((16, 256, 8))
    found_m = scales.range_m(np.abs(fine).argmax() / 256, receding_mps / scales.velocity_step_mps)
    assert found_m == pytest.approx(100 * scales.range_step_m, abs=1.5)  # 7.7 m off without


def test_the_room_has_the_doppler_within_each_chirp(given):
    profile = load_config(None, given(swept(77, 4, (0, 1, 0))[0])).frontend.profile
    radar = radar_of(profile, "xwr1843")
    echo = Room(radar, 0)._echoes(np.array([[0, 5.0, 0]]), np.array([9.0]), np.ones(1))[0]  # noqa: SLF001
    beat_hz = np.angle(echo[1, 0] / echo[0, 0]) / (2 * np.pi) * 2.5e6
    expected_hz = 2 * (82 * 0.04828e12 * 5 + 9 * 77.13e9) / radars.LIGHT
    assert beat_hz == pytest.approx(expected_hz, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mounting", "places_m"),
    [
        ({"pitch_deg": -90}, [(0.5, 0.3, -1.5), (-1, -1.2, -2), (0, 0, -3.2)]),
        ({"pitch_deg": 90}, [(0.5, -0.8, 1.5)]),
        ({"pitch_deg": -45}, [(0.2, 0.5, -2.5), (-1, 3, -0.5)]),
        ({"yaw_deg": 120, "pitch_deg": -10}, [(2, -2, -0.5)]),
    ],
)
def test_the_sector_that_init_writes_follows_the_mounting(tmp_path, mounting, places_m):
    pitch, yaw = np.radians([mounting["pitch_deg"], mounting.get("yaw_deg", 0)])
    ahead, up = (
        arrays.toward(*np.degrees([yaw, pitch])),
        arrays.toward(*np.degrees([yaw, pitch + np.pi / 2])),
    )
    own_axes = np.array([np.cross(ahead, up), ahead, up])
    made = [swept(60, 60, own_axes @ each, 1, AOP, 2.5e-3) for each in places_m]
    (profile := tmp_path / "radar.cfg").write_text(made[0][0])
    settings = overriding(*(f"array.{key}={value}" for key, value in mounting.items()))
    out = tmp_path / "radar.toml"
    thetamle("init", profile, "--board", "xwr6843-aop", *settings, "--out", out, check=True)
    assert "Warning" not in out.read_text()
    pipeline = Pipeline(load_config(out, ["detector.pfa=1e-8"]), Ledger())
    for seq in range(5):
        frame = Frame(seq, frame_of(sum(signal for _, signal in made), seq))
        targets = pipeline.process("", frame).report.targets
    seen = [(each.x_m, each.y_m, each.z_m) for each in sorted(targets, key=lambda t: t.range_m)]
    assert np.array(seen) == pytest.approx(np.array(places_m), abs=0.06)
    assert pipeline.watchers.array_fit.verdict()[1] is False


def test_the_default_sector_follows_the_mounting_without_init():
    def box(*mounting):
        config = load_config(None, ["array.board=xwr6843-aop", *mounting])
        return np.degrees(config.build_sector().box)

    assert box("array.yaw_deg=90", "array.pitch_deg=-20") - box() == pytest.approx([90, -20, 0, 0])
    assert box("array.pitch_deg=-90")[1:] == pytest.approx([-60, 180, 30])


def test_the_board_that_is_set_is_not_proposed(given):
    wrong = f"frontend.phase_deg={np.angle(MEASURED, deg=True).ravel().tolist()}"
    pipeline = Pipeline(load_config(None, given(ODS.cfg(), BOARD, wrong)), Ledger())
    for seq in range(3):
        pipeline.process("", Frame(seq, frame_of(sum(ODS.echo(*each) for each in QUADRANTS), seq)))
    said, is_problem = pipeline.watchers.array_fit.verdict()
    assert (is_problem, "array.board =" in said) == (True, False)
    assert "check the calibration, and that [sector] faces the way" in said
