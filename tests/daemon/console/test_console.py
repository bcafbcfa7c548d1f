"""What the console is told, without a browser."""

import base64
import json
import logging
import math
import time

import numpy as np
import pytest

from support import oracle, ridge, scenes
from support.movers import Scene, path
from support.processes import get
from thetamle.core import Sector, tyler
from thetamle.core.geometry.outline import spans_deg
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.console import Console, stream_view
from thetamle.daemon.console.routes import Routes
from thetamle.daemon.monitoring import notices
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline


class Watcher:
    def __init__(self, *settings, layer="statistic"):
        config, self.ledger, self.layer = load_config(None, settings), Ledger(), layer
        self.console = Console(config, self.ledger.metrics, lambda: {"a": 0.0})
        self._pipeline, self._routes = Pipeline(config, self.ledger), Routes(self.console)
        self.ask()

    def feed(self, *frames, epoch=0):
        is_shown = self.console.wants("a", frames[0].first_cell)
        processed = self._pipeline.process("a", *frames, every_statistic=is_shown)
        self.console.offer("a", processed, 0.01, epoch)
        return processed

    def ask(self, question="state", number=0, more=""):
        query = f"stream=a&number={number}&layer={self.layer}&{more}"
        reply = self._routes.answer(f"/console/{question}", query)
        return json.loads(reply.body)


@pytest.fixture(autouse=True)
def _every_question_is_a_tick(monkeypatch):
    monkeypatch.setattr(stream_view, "_EARLIEST_TICK", 0)
    monkeypatch.setattr(stream_view, "_WATCHED_FOR_S", math.inf)


@pytest.fixture(autouse=True)
def _no_warning_yet(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "thetamle")
    monkeypatch.setattr(logging.getLogger("thetamle"), "handlers", [])
    monkeypatch.setattr(notices, "OF_THE_PROCESS", notices.Notices())


def decoded(text, span=(0, 1)):
    levels = np.frombuffer(base64.b64decode(text), np.uint8)
    return np.where(levels, np.interp(levels, (1, 255), span), np.nan)


def warnings_of(state):
    return list(state["notices"].values())


def over_threshold(view):
    return np.flatnonzero(np.array(view["statistic"], float) > np.array(view["threshold"], float))


def test_the_page_is_slowed_while_frames_wait_for_the_detector(monkeypatch):
    now_s = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    monkeypatch.setattr(stream_view, "_EARLIEST_TICK", 0.75)
    watcher, paces_s, pictures = Watcher(), [], []
    for seq, waited_s in enumerate([0.001] * 2 + [0.25] * 6 + [0.001] * 25):
        now_s[0] += 0.25
        watcher.ledger.metrics.stage_seconds["queue"].observe(waited_s)
        watcher.feed(Frame(seq, oracle.frame(ranges=64)))
        state = watcher.ask()
        paces_s.append(state["pace_s"])
        pictures.append(len(state["view"]["ticks"]))
    assert (paces_s[1], set(paces_s[2:8]), paces_s[-1]) == (0.2, {0.6}, 0.2)
    assert (pictures[1], pictures[7]) == (2, 5)


@pytest.mark.slow
def test_large_frame_is_reduced_by_its_maximum():
    watcher, cube = (
        Watcher("detector.pfa=1e-9"),
        oracle.frame(ranges=300 * 1100).reshape(300, -1, 8),
    )
    cube[299, 1001] += 100 * np.exp(1j * np.arange(8))
    statistic = watcher.feed(Frame(0, cube)).result.statistic[0]
    view = watcher.ask()["view"]
    assert (view["grid"]["bins_per_row"], view["grid"]["cells_per_column"]) == (2, 2)
    highest = np.fft.fftshift(statistic, axes=0).reshape(150, 2, 550, 2).max(axis=(1, 3))
    assert decoded(view["map"]).reshape(150, 550) == pytest.approx(highest, abs=0.002)
    assert over_threshold(view).tolist() == [500]


def test_one_frame_of_each_tick_goes_without_the_shortcut_so_that_no_cell_is_blank():
    watcher = Watcher()
    for _ in range(3):
        results = [
            watcher.feed(Frame(seq, oracle.frame(seq, ranges=4096))).result for seq in range(3)
        ]
        view = watcher.ask()["view"]
    assert [(each.statistic > 0).all() for each in results] == [True, False, False]
    assert min(view["statistic"]) > 0


@pytest.mark.parametrize("gain", [1e-25, 1, 1e25])
def test_power_layer_is_the_latest_frames_in_db_and_leaves_the_shortcut_alone(gain):
    watcher = Watcher(layer="power")
    cubes = [oracle.frame(seq, ranges=1024).reshape(8, 128, 8) for seq in range(2)]
    cubes[0][2, 9] += 1000
    cubes[1][7, 100] += 100
    cubes[1][3, 5] = np.nan
    for seq, cube in enumerate(cubes):
        processed = watcher.feed(Frame(seq, (gain * cube).astype(np.complex64)))
        assert not processed.method.settings.every_statistic
    view = watcher.ask()["view"]
    power_db = 10 * np.log10(np.mean(np.abs(gain * cubes[1].astype(complex)) ** 2, axis=-1))
    low_db, high_db = view["span"]
    assert low_db < np.nanmedian(power_db) < power_db[7, 100] <= high_db <= low_db + 60
    assert decoded(view["map"], view["span"]).reshape(8, 128) == pytest.approx(
        np.fft.fftshift(power_db, axes=0).clip(min=low_db), abs=0.15, nan_ok=True
    )
    assert view["power_db"] == pytest.approx(np.nanmax(power_db, axis=0), abs=0.06)


def test_joint_layers_show_what_the_method_measured_and_nothing_else():
    watcher = Watcher("detector.method=joint", "detector.pfa=1e-6", layer="over_background")
    cube = scenes.background("noise", np.random.default_rng(0))
    cube[5, 192] += 100 * oracle.steer(1.2, 8)
    (target,) = watcher.feed(Frame(0, cube)).report.targets
    assert watcher.ask()["view"]["power_db"][192] == pytest.approx(target.power_db, abs=0.06)
    watcher.layer = "statistic"
    view = watcher.ask()["view"]
    assert over_threshold(view).tolist() == [192]
    assert (view["statistic"][192], view["threshold"][192]) == pytest.approx(
        (target.statistic, target.threshold), abs=1e-4
    )
    assert np.isnan(decoded(view["map"])).mean() > 0.5, "weak cells are not searched"


def test_joint_target_is_lost_just_under_the_power_that_it_is_said_to_need():
    cube = scenes.background("noise", np.random.default_rng(0))
    cell = cube[5, 192] + 3 * oracle.steer(1.2, 8)

    def explained(gain_db):
        watcher, cube[5, 192] = Watcher("detector.method=joint"), cell * 10 ** (gain_db / 20)
        watcher.feed(Frame(0, cube))
        (tick,) = watcher.ask()["view"]["ticks"]
        for each in tick["targets"]:
            if (each["target"]["doppler"], each["target"]["cell"]) == (5, 192):
                return each["target"], watcher.ask("why", each["number"])
        return None

    target, why = explained(0)
    power = why["power"]
    assert why["at_target"] == pytest.approx(target["statistic"], abs=1e-6)
    assert power["cells"] == list(range(168, 217))
    assert power["power_db"][24] == power["cell_db"] == pytest.approx(target["power_db"], abs=1e-4)
    spare_db = power["cell_db"] - power["needed_db"]
    assert spare_db > 5
    assert explained(0.2 - spare_db)
    assert not explained(-0.2 - spare_db)


def test_latest_frames_targets_are_not_crowded_out_by_stronger_earlier_ones(monkeypatch):
    monkeypatch.setattr(stream_view, "_MOST_EARLIER_TARGETS", 1)
    watcher = Watcher("detector.pfa=1e-6")
    for seq, gain in enumerate([1000, 100, 10]):
        cells = oracle.frame(seq)
        cells[9] += gain * oracle.steer(1.2, 8)
        watcher.feed(Frame(seq, cells))
    (tick,) = watcher.ask()["view"]["ticks"]
    assert [(each["seq"], each["latest"]) for each in tick["targets"]] == [(0, False), (2, True)]
    monkeypatch.setattr(stream_view, "_MOST_LATEST_TARGETS", 0)
    watcher.feed(Frame(3, cells))
    assert [each["left_out"] for each in watcher.ask()["view"]["ticks"]] == [0, 1]


def test_waterfall_keeps_a_target_of_one_frame_and_the_profile_is_the_latest():
    watcher = Watcher("detector.pfa=1e-6")
    watcher.feed(Frame(0, oracle.frame(target=9)))
    last = watcher.feed(Frame(1, oracle.frame(1))).result
    view = watcher.ask()["view"]
    (tick,) = view["ticks"]
    assert decoded(tick["rows"]["statistic"]["row"])[9] > 0.95
    assert [(each["seq"], each["target"]["cell"]) for each in tick["targets"]] == [(0, 9)]
    assert view["statistic"] == pytest.approx(last.statistic[0], abs=1e-4)
    assert view["threshold"] == pytest.approx(last.threshold[0], abs=1e-4)
    assert watcher.ask(number=tick["number"])["view"]["ticks"] == []


def test_messages_of_one_cell_make_one_picture():
    watcher, (cuts, secondary) = Watcher("detector.pfa=1e-6"), oracle.cells(0, 40)
    cuts[7] += 100 * np.exp(1j * np.arange(8))
    frames = [Frame(n, cuts[[n]], secondary[[n]], first_cell=10**12 + n) for n in range(40)]
    watcher.feed(*frames[::-2])
    watcher.feed(*frames[::2])
    view = watcher.ask()["view"]
    assert (view["grid"]["first_cell"], view["grid"]["cells"]) == (10**12, 40)
    assert None not in view["statistic"]
    assert over_threshold(view).tolist() == [7]


def test_curve_over_angle_is_the_statistic_and_peaks_at_the_detection():
    watcher, (cuts, secondary) = Watcher(), oracle.cells(0, 1)
    cuts += 10 * np.exp(1.4j * np.arange(8))
    watcher.feed(Frame(0, cuts, secondary))
    (sighting,) = watcher.ask()["view"]["ticks"][0]["targets"]
    curve = watcher.ask("why", sighting["number"])
    p = np.exp(1j * np.pi * np.outer(np.arange(8), np.sin(np.radians(curve["angles_deg"]))))
    z, inverse = cuts[0], np.linalg.inv(tyler(secondary[0]))
    gains = (p.conj() * (inverse @ p)).sum(axis=0).real * np.vdot(z, inverse @ z).real
    assert curve["statistic"] == pytest.approx(
        np.abs(z.conj() @ inverse @ p) ** 2 / gains, abs=1e-6
    )
    assert max(curve["statistic"]) == pytest.approx(sighting["target"]["statistic"], abs=1e-6)
    assert curve["nominal_deg"] == pytest.approx(19.47, abs=0.01)
    assert watcher.ask("why", sighting["number"] + 1) is None


def explained(watcher, frame):
    watcher.feed(Frame(0, frame))
    (tick,) = watcher.ask()["view"]["ticks"]
    (sighting,) = [each for each in tick["targets"] if each["target"]["cell"] == 100]
    return sighting["target"], watcher.ask("why", sighting["number"])


@pytest.mark.parametrize("method", ["joint", "theta-mle"])
def test_map_over_angle_and_doppler_has_its_null_on_the_clutters_ridge(method):
    watcher = Watcher(*ridge.SETTINGS, f"detector.method={method}")
    target, why = explained(watcher, ridge.pulses(8))
    bins, kept_db = (np.array(why["response"][key]) for key in ("signed_bins", "kept_db"))
    sines = np.sin(np.radians(np.linspace(-90, 90, kept_db.shape[1])))
    near = np.abs(bins - target["signed_doppler"]) < 1
    assert sines[kept_db[near].argmin(axis=1)] == pytest.approx(bins[near] / 16, abs=0.02)
    assert kept_db[near].min(axis=1).max() < -20
    assert kept_db[np.abs(bins - ridge.BIN).argmin(), np.abs(sines - 0.5).argmin()] > -5
    assert why["at_target"] == pytest.approx(target["statistic"], abs=1e-4)


def test_one_channel_is_explained_over_doppler_alone():
    _, why = explained(Watcher(*ridge.SETTINGS), ridge.pulses(1, slope=0))
    assert set(why) == {"response", "power"}
    bins, kept_db = why["response"]["signed_bins"], np.ravel(why["response"]["kept_db"])
    assert bins[kept_db.argmin()] == pytest.approx(0, abs=0.2)


def test_large_arrays_curve_covers_only_the_beams_that_found_the_target():
    watcher = Watcher(*ridge.SETTINGS, "detector.space_time=false")
    target, why = explained(watcher, ridge.pulses(128, slope=0))
    assert 15 < why["angles_deg"][0] < 30 < why["angles_deg"][-1] < 50
    assert max(why["statistic"]) == pytest.approx(target["statistic"], abs=1e-3)
    assert (why["at_nominal"], why["response"]) == (None, None)


@pytest.mark.parametrize(
    ("sector", "spacing", "spans"),
    [
        (Sector.from_degrees(20, 10), 0.5, [[10, 30]]),
        (Sector(0, math.pi), 0.5, [[-90, 90]]),
        (Sector(math.pi, math.pi / 2), 0.5, [[-90, -30], [30, 90]]),
        (Sector(math.pi, 0), 1.0, [[-30, -30], [30, 30]]),
    ],
)
def test_sector_is_drawn_at_every_angle_that_it_takes_in(sector, spacing, spans):
    assert np.array(spans_deg(sector, spacing)) == pytest.approx(np.array(spans))


def test_troubles_are_said_in_words():
    watcher, (cuts, secondary) = Watcher("frontend.channels=7,6,5,4,3,2,1,0"), oracle.cells(0, 50)
    cuts[..., 2] = secondary[..., 2] = 0
    watcher.feed(Frame(0, cuts, secondary[:, :8]))
    watcher.ledger.drop("malformed", "a", "it is short")
    state = watcher.ask()
    assert warnings_of(state) == [
        "Channel 2 is dead, and is left out.",
        "Windows are still filling: 50 of 50 cells wait for more data.",
        "'a': dropped a frame (malformed): it is short",
    ]
    assert state["view"]["channels"][5] == {"number": 2, "power_db": None, "fault": "dead"}


def test_fault_stands_until_its_relief_however_often_it_comes(monkeypatch):
    monkeypatch.setattr(notices, "_RECENT_S", 0)
    watcher, words = Watcher(), "the radar failed: no reply"
    for _ in range(2):  # the log is quiet the second time
        watcher.ledger.incident("radar_failed", "the radar failed", "no reply")
        assert warnings_of(watcher.ask()) == [words]
        watcher.ledger.relief("radar_failed", "the radar runs", "it replies")
        state = watcher.ask()
        assert (warnings_of(state), [each[1] for each in state["earlier"]]) == ([], [words])


def test_losses_age_out_and_a_flood_of_them_leaves_a_plain_warning_standing(monkeypatch):
    monkeypatch.setattr(notices, "_RECENT_S", 0)
    # pytest's workers cannot pass on a log that has a name which is not UTF-8.
    monkeypatch.setattr(logging.getLogger("thetamle"), "propagate", False)
    watcher = Watcher()
    logging.getLogger("thetamle.daemon").warning("%s is odd", "\udcff.cfg")
    for topic in range(300):
        Ledger().drop("stale", str(topic), "it is late")
    state = watcher.ask()
    assert warnings_of(state) == ["\\udcff.cfg is odd"]
    assert len(state["earlier"]) == 99


def test_nothing_is_kept_once_the_browser_stops_asking(monkeypatch):
    watcher = Watcher()
    monkeypatch.setattr(stream_view, "_WATCHED_FOR_S", 0.01)
    time.sleep(0.02)
    watcher.feed(Frame(0, oracle.frame(target=9)))
    assert watcher.ask()["view"] is None


def test_only_its_own_files_are_served(start_daemon):
    url = start_daemon().url
    assert "<title>thetamle</title>" in get(f"{url}/")[1]
    assert "No data" in warnings_of(json.loads(get(f"{url}/console/state?stream=%ff")[1]))[0]
    paths = "console/../routes.py", "console/%2e%2e/routes.py", "console/state?number=x"
    assert get(f"{url}/console/state?layer=x")[0] == 400
    assert [get(f"{url}/{path}")[0] for path in paths] == [404, 404, 400]
    assert get(f"{url}/console/state", "POST")[0] == 405


def test_cells_that_are_as_far_apart_as_can_be_share_the_grid():
    watcher, (cuts, secondary) = Watcher(), oracle.cells(0, 1)
    for first_cell in 0, 2**53:
        watcher.feed(Frame(0, cuts, secondary, first_cell))
    assert np.flatnonzero(watcher.ask()["view"]["statistic"]).tolist() == [0, 2047]


def test_restart_begins_the_picture_afresh():
    watcher = Watcher("detector.pfa=1e-6")
    watcher.feed(Frame(0, oracle.frame(ranges=200, target=9)))
    assert watcher.ask()["view"]["alarm_rate"] == 1 / 200
    watcher.feed(Frame(0, oracle.frame(ranges=64)), epoch=1)
    view = watcher.ask()["view"]
    assert (view["grid"]["cells"], view["alarm_rate"], len(view["ticks"])) == (64, 0, 1)


def test_stream_that_has_not_come_is_not_replaced_by_another():
    state = Watcher().console.state("b", 0)
    assert (state["stream"], state["streams"], state["view"]) == ("b", ["a"], None)
    assert warnings_of(state)[0].startswith("No data: no frame of this stream")


def test_number_from_another_run_of_the_daemon_hides_no_tick():
    watcher = Watcher()
    watcher.feed(Frame(0, oracle.frame()))
    ours, theirs = watcher.console.run, Watcher().console.run
    assert watcher.ask(number=10**9, more=f"run={ours}")["view"]["ticks"] == []
    assert len(watcher.ask(number=10**9, more=f"run={theirs}")["view"]["ticks"]) == 1


def test_pause_gives_the_shown_frame_in_every_layer_and_its_targets_stay_explained(monkeypatch):
    monkeypatch.setattr(stream_view, "_TARGETS_KEPT", 1)
    watcher = Watcher("detector.pfa=1e-6", layer="power")
    watcher.feed(Frame(0, oracle.frame(ranges=4096, target=9)))
    shown = watcher.ask()["view"]
    watcher.feed(Frame(1, oracle.frame(1, ranges=4096, target=40)))
    held = watcher.ask(more="pausing")["view"]
    (tick,) = held["ticks"]
    assert set(held["layers"]) == set(tick["rows"]) == {"power", "statistic"}
    assert held["layers"]["power"]["power_db"] == shown["power_db"]
    assert over_threshold(held["layers"]["statistic"]).tolist() == [9 // 2]  # two cells a column

    assert watcher.ask()["view"]["ticks"][-1]["targets"][0]["target"]["cell"] == 40
    (sighting,) = tick["targets"]
    why = watcher.ask("why", sighting["number"])
    assert why["at_target"] == pytest.approx(sighting["target"]["statistic"], abs=1e-6)


def test_warning_keeps_its_key_while_its_figures_change():
    watcher, (cuts, secondary), said = Watcher(), oracle.cells(0, 50), []
    for seq, cells in enumerate([20, 50]):
        watcher.feed(Frame(seq, cuts[:cells], secondary[:cells, :8]))
        watcher.ledger.miss("a", cells, f"gap {seq}")
        said.append(watcher.ask()["notices"])
    assert [said[0][key] != said[1][key] for key in said[0]] == [True, True]


@pytest.mark.parametrize(
    ("limit", "value", "ages"),
    [
        ("_MOST_TRAIL_POINTS", 400, range(10, 30)),
        ("_MOST_TRAIL_POINTS", 6, [13, 17, 21, 25, 29]),
        ("_MOST_TRACKED_FRAMES", 3, [27, 28, 29]),
    ],
)
def test_trail_has_the_frames_between_two_questions_up_to_a_limit(monkeypatch, limit, value, ages):
    monkeypatch.setattr(stream_view, limit, value)
    scales = "frontend.range_step_m=0.25", "frontend.velocity_step_mps=0.25"
    watcher, scene = Watcher("tracks.enabled=true", *scales), Scene(30)
    places = scene.add(path((30, (0.3, 1)), start=(1.5, 4)), 25)
    for seq, cube in enumerate(scene.frames):
        watcher.feed(Frame(seq, cube, time_ns=seq * 10**8))
        if seq in (9, 29):
            view = watcher.ask()["view"]
    ids, found_ages, cells, _, _ = zip(*view["ticks"][-1]["trail_points"], strict=True)
    assert (set(ids), found_ages) == ({1}, tuple(ages))
    assert cells == pytest.approx(np.linalg.norm(places[ages], axis=1) / 0.25, abs=0.5)
    assert [each["fine_cell"] for each in view["tracks"]] == [cells[-1]]


def test_load_includes_the_time_of_the_tracker(monkeypatch):
    now_s = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    watcher = Watcher()
    watcher.ledger.metrics.stage_seconds["track"].observe(0.25)
    now_s[0] += 1
    assert watcher.ask()["load"] == pytest.approx(0.25)
