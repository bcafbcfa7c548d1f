"""Tracks in headless Chromium. What is drawn is measured, and compared with the true paths."""

import math
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from support.movers import Scene, path, row
from support.wire import Peer

pytestmark = pytest.mark.long

SETTINGS = (
    *("sector.centre_deg=0", "sector.half_width_deg=70", "input.silence_s=inf"),
    *("detector.method=joint", "detector.pfa=1e-7", "frontend.frame_period_s=0.1"),
    *("tracks.enabled=true", "tracks.pfa=1e-6"),
)
SCALES = "frontend.range_step_m=0.25", "frontend.velocity_step_mps=0.25"
CELLS = 96
TURNING = path((30, (0.5, 1)), (30, (-0.6, 0.7)), start=(-0.5, 3))
NEARING = path((60, (0.8, -0.8)), start=(-10, 12))

DRAWN = """view => {
    const ray = view.querySelector(".nominal");
    const tracks = [...view.querySelectorAll(".track")].map((track) => {
        const ring = track.querySelector("rect"), box = ring.getBBox();
        const arrow = track.querySelector(".heading")?.transform.baseVal.consolidate().matrix;
        return [track.textContent, {
            centre: [box.x + box.width / 2, box.y + box.height / 2],
            trail: track.querySelector(".history").getAttribute("d"),
            heading_deg: arrow && Math.atan2(arrow.a, -arrow.b) * 180 / Math.PI,
            is_dashed: getComputedStyle(ring).strokeDasharray !== "none",
            is_round: ring.rx.baseVal.value > 0,
        }];
    });
    return [ray.getAttribute("d"), Object.fromEntries(tracks)];
}"""


def drawn(page, view="#plan"):
    """Each track in a view by its label, with its places in metres from the array."""

    def points(text):
        return np.array(re.findall(r"[-\d.e]+", text), float).reshape(-1, 2)

    ray, tracks = page.locator(view).evaluate(DRAWN)
    origin, end = points(ray)
    metres = np.array([1, -1]) * 0.25 * (CELLS - 0.5) / math.dist(origin, end)
    for track in tracks.values():
        track["centre"] = (track["centre"] - origin) * metres
        track["trail"] = (points(track["trail"]) - origin) * metres
    return tracks


def farthest_m(points, places):
    """How far the worst of the points is from its nearest place."""
    return np.linalg.norm(points[:, None, :2] - places[:, :2], axis=2).min(axis=1).max()


def frames_with(*paths, snr_db=30, **options):
    scene = Scene(60, cells=CELLS, **options)
    for places in paths:
        scene.add(places, snr_db)
    return scene.frames.astype(np.complex64)


class Site:
    """A daemon and its front end, which sends far faster than the page polls."""

    def __init__(self, daemon, peer):
        self.daemon, self._peer, self._seq = daemon, peer, {}

    def send(self, frames, topic="radar"):
        for cube in frames:
            self._seq[topic] = self._seq.get(topic, -1) + 1
            self._peer.ask(cube, topic=topic, seq=self._seq[topic])

    def show(self, page, frames, topic="radar"):
        """Send these frames to a page that has been seen to watch, and wait until it has them."""
        await_answer(page)
        self.send(frames, topic)
        for _ in range(3):  # the page has drawn one answer by the time that it asks again
            await_answer(page)


def await_answer(page):
    page.title()  # a round trip, which clears the events that have queued
    poll = page.wait_for_event("request", lambda request: "console/state" in request.url)
    assert poll.response().ok


@pytest.fixture
def start_site(start_daemon, cleanup):
    def started(*settings):
        daemon = start_daemon(*SETTINGS, *settings)
        site = Site(daemon, cleanup(Peer(daemon)))
        site.send(frames_with()[:1])  # a stream can be watched once it has begun
        return site

    return started


def test_count_numbers_trails_headings_ghosts_and_coasting(page, start_site):
    site, scene = start_site(*SCALES), Scene(63, cells=CELLS)
    turning, nearing = (
        np.vstack([each, 2 * each[-1] - each[-2:-5:-1]]) for each in (TURNING, NEARING)
    )
    scene.add(turning, 30)
    scene.add(2 * turning, 14)  # a double bounce
    scene.add(nearing, np.repeat([-99, 30, -99], [10, 50, 3]))
    page.goto(site.daemon.url)
    site.show(page, scene.frames[:60])

    expect(page.locator("#count")).to_have_text("2 objects")
    expect(page.locator("#ghosts-note")).to_have_text("1 hidden")
    (first, turner), (second, nearer) = sorted(drawn(page).items())
    for track, places, heading_deg in (turner, TURNING, -41), (nearer, NEARING[10:], 135):
        assert track["centre"] == pytest.approx(places[-1, :2], abs=0.2)
        assert farthest_m(track["trail"], places) < 0.3
        assert farthest_m(places[5:], track["trail"]) < 0.3, "it has the frames between polls"
        assert track["heading_deg"] == pytest.approx(heading_deg, abs=10)
        assert (track["is_round"], track["is_dashed"]) == (True, False)
    words = page.locator("#tracks li").last.inner_text().replace("−", "-")
    number, *figures = map(float, re.findall(r"[-+]?[\d.]+", words))
    assert number == int(second)
    assert figures[::2] == pytest.approx([8.9, 1.1], abs=0.15), "the range and the speed"
    assert figures[1::2] == pytest.approx([-36, nearer["heading_deg"]], abs=1)

    page.get_by_label("Show ghosts").check()
    expect(page.locator("#plan .track")).to_have_count(3)
    ((name, ghost),) = (each for each in drawn(page).items() if not each[1]["is_round"])
    assert name.endswith(f" of {first}")
    assert ghost["centre"] == pytest.approx(2 * TURNING[-1, :2], abs=0.5)
    expect(page.get_by_role("radio", name=f"ghost of {first}")).to_have_count(1)
    expect(page.locator("#count")).to_have_text("2 objects")
    page.get_by_label("Show ghosts").uncheck()
    expect(page.get_by_role("radio")).to_have_count(2)

    page.get_by_role("radio").first.focus()
    page.keyboard.press("ArrowDown")
    site.show(page, scene.frames[60:])
    assert {name: each["is_dashed"] for name, each in drawn(page).items()} == {
        first: False,
        second: True,
    }
    expect(page.get_by_role("radio", name="coasting")).to_be_focused()
    expect(page.locator("#plan .highlighted")).to_have_text(second)
    page.keyboard.press("Escape")
    expect(page.locator("#plan .highlighted")).to_have_count(0)
    assert page.errors == []


def test_no_trail_crosses_a_pause_a_change_of_stream_or_a_restart(page, start_site):
    site, frames = start_site(*SCALES), frames_with(TURNING)
    page.goto(site.daemon.url)
    site.show(page, frames[:20])
    page.get_by_role("button", name="Pause").click()
    held = drawn(page)["1"]["trail"]
    page.wait_for_timeout(2500)  # the daemon stops gathering
    site.send(frames[20:40])
    assert drawn(page)["1"]["trail"] == pytest.approx(held)
    page.get_by_role("button", name="Resume").click()
    site.show(page, frames[40:])
    assert len(drawn(page)["1"]["trail"]) == 20
    assert farthest_m(drawn(page)["1"]["trail"], TURNING[40:]) < 0.3

    site.send(frames_with()[:1], "second")
    page.get_by_role("radio").check()
    page.locator("#stream").select_option("second")
    site.show(page, frames_with(NEARING)[:20], "second")
    assert farthest_m(drawn(page)["1"]["trail"], NEARING[:20]) < 0.3
    expect(page.get_by_role("radio")).not_to_be_checked()

    site.daemon.process.terminate()
    assert site.daemon.wait() == 0
    site = start_site(*SCALES, f"http.listen={site.daemon.url.removeprefix('http://')}")
    site.send(frames_with()[:1], "second")
    site.show(page, frames[:40], "second")
    assert farthest_m(drawn(page)["1"]["trail"], TURNING[:40]) < 0.3


def test_phone_shows_tracks_in_cells_without_a_range_scale(open_page, start_site):
    page, site = open_page(390, 844, has_touch=True, is_mobile=True), start_site()
    page.goto(site.daemon.url)
    site.show(page, frames_with(TURNING))
    expect(page.locator("#count")).to_have_text("1 object")
    expect(page.locator("#count")).to_be_in_viewport(ratio=1)
    track = drawn(page)["1"]
    assert farthest_m(track["trail"], TURNING) < 0.3
    assert track["heading_deg"] == pytest.approx(-41, abs=10)
    page.get_by_role("radio", name=re.compile(r"3[23]\.\d cells, .* heading")).tap()
    expect(page.locator("#plan .highlighted")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.errors == []


def test_upright_row_shows_tracks_from_the_side_and_a_still_one_has_no_heading(page, start_site):
    upright = row(8)[:, ::-1]
    array = f"array.positions_wavelengths={upright.tolist()}", "sector.elevation_deg=[-45, 45]"
    site = start_site(*SCALES, *array)
    rising = path((60, (0, 0.8, 0.4)), start=(0, 4, -0.5))
    page.goto(site.daemon.url)
    site.show(page, frames_with(rising, path((60, (0, 0)), start=(0, 15, -2)), array=upright))
    mover, still = sorted(drawn(page, "#side").values(), key=lambda each: each["centre"][0])
    assert farthest_m(mover["trail"], rising[:, 1:]) < 0.3
    assert mover["heading_deg"] == pytest.approx(63, abs=10)
    assert (still["centre"], still["heading_deg"]) == (pytest.approx([15, -2], abs=0.3), None)
    expect(page.get_by_role("radio", name="still")).to_have_count(1)
    assert page.errors == []
