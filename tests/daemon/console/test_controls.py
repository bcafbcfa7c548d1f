"""The console's controls in headless Chromium: across restarts, between streams, and on a phone."""

import itertools
import math
import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

from support.browser import BRIGHTEST_COLUMN, from_the_array, table_of
from support.processes import wait_for
from support.wire import Peer

pytestmark = pytest.mark.long

PLACES = [[x / 2, 0, z / 2] for z in range(2) for x in range(4)]
SETTINGS = (
    f"array.positions_wavelengths={PLACES}",
    *("sector.centre_deg=0", "sector.half_width_deg=60", "sector.elevation_deg=[-45, 45]"),
    *("frontend.range_step_m=0.1", "frontend.velocity_step_mps=0.5"),
    *("detector.method=joint", "detector.pfa=1e-9", "input.silence_s=inf"),
)
PHONE = {"width": 390, "height": 844, "has_touch": True, "is_mobile": True}

CUT_OFF = """(holder, parts) => {
    const frame = holder.getBoundingClientRect();
    const isCut = (part) => {
        const {left, right, width} = part.getBoundingClientRect();
        return width && (left < frame.left - 0.5 || right > frame.right + 0.5);
    };
    return [...holder.querySelectorAll(parts)].filter(isCut).map((part) => part.textContent);
}"""


def cube_with(*echoes):
    """Noise, and straight ahead an echo for each (Doppler bin, range cell, amplitude)."""
    cube = np.random.default_rng(0).standard_normal((16, 128, 16)).view(complex) / math.sqrt(2)
    for doppler, cell, amplitude in echoes:
        cube[doppler, cell] += amplitude
    return cube


NEAR, FAR = cube_with((3, 30, 100)), cube_with((-4, 96, 100))


class Site:
    """A daemon and its front end."""

    def __init__(self, daemon, peer):
        self.daemon, self.url, self._peer, self._seqs = daemon, daemon.url, peer, {}

    def send(self, cube, topic="radar"):
        seqs = self._seqs.setdefault(topic, itertools.count(1_000_000))
        return self._peer.ask(cube, topic=topic, seq=next(seqs))

    def show(self, page, cube, topic="radar"):
        """Send this frame until the page lists its strongest echo first."""
        range_m = 0.1 * (np.abs(cube[..., 0]).argmax() % 128)

        def is_listed():
            self.send(cube, topic)
            page.wait_for_timeout(100)
            return any(abs(row["Range (m)"] - range_m) < 0.05 for row in table_of(page)[:1])

        wait_for(is_listed)

    def stop(self):
        self.daemon.process.terminate()
        assert self.daemon.wait() == 0


@pytest.fixture
def start_site(start_daemon, cleanup):
    def started(*settings):
        daemon = start_daemon(*SETTINGS, *settings)
        return Site(daemon, cleanup(Peer(daemon)))

    return started


@pytest.fixture
def showing(start_site):
    def shown(page, cube, *settings):
        site = start_site(*settings)
        page.goto(site.url)
        site.show(page, cube)
        return site

    return shown


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def pause(page):
    press(page, "Pause")
    expect(page.get_by_role("status")).to_contain_text("Paused")


def rows_of(page):
    return page.locator("#targets tbody tr")


def centre_of(locator):
    box = wait_for(locator.bounding_box)
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def plan_scale(page):
    return from_the_array(page, "#plan", ".target")[1]


def swipe(page, starts, ends):
    """Move one finger from each start to its end."""
    screen = page.context.new_cdp_session(page)
    for step, places in enumerate(np.linspace(starts, ends, 6).tolist()):
        points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
        kind = "touchMove" if step else "touchStart"
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    page.wait_for_timeout(200)  # a flick would glide on, and the next tap would only stop it
    screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def test_paused_page_takes_nothing_from_a_restarted_daemon_until_it_resumes(
    open_page, showing, start_site
):
    paused, other = open_page(), open_page()
    old = showing(paused, NEAR)
    for cube in [FAR, NEAR] * 3:  # so that the old daemon's numbers run ahead of the new one's
        old.show(paused, cube)
    pause(paused)
    other.goto(old.url)
    old.stop()
    new = start_site(f"http.listen={old.url.removeprefix('http://')}")
    new.show(other, FAR)

    rows_of(paused).last.click()  # the new daemon has a target of its own with this number
    expect(paused.locator("#reason")).to_contain_text(re.compile(r"3\.00 m.* has restarted"))
    expect(paused.locator("#why .peak")).to_have_count(0)
    press(paused, "Resume")
    wait_for(lambda: {round(row["Range (m)"], 1) for row in table_of(paused)} == {9.6})


def test_paused_frame_is_shown_in_every_layer_while_another_page_goes_on(open_page, showing):
    page, other = open_page(), open_page()
    site = showing(page, cube_with((-4, 96, 10_000)))  # at the top of every colour scale
    pause(page)
    rows = table_of(page)
    other.goto(site.url)
    site.show(other, NEAR)
    names = {"over_background": "Over background (dB)", "statistic": "Statistic"}
    for layer, name in (names | {"power": "Power (dB)"}).items():
        page.get_by_label("Layer").select_option(layer)
        expect(page.locator("#colour-name")).to_have_text(name)
        assert table_of(page) == rows
        assert 0.7 < page.eval_on_selector("#map canvas", BRIGHTEST_COLUMN) < 0.82
    expect(page.get_by_role("status")).to_contain_text("Paused")
    rows_of(page).first.click()
    expect(page.locator("#reason")).to_contain_text(re.compile(r"9\.60 m.* statistic peaks"))
    assert page.errors == []


def test_focused_menu_names_the_stream_that_is_shown_when_another_starts(page, showing):
    site = showing(page, NEAR)
    page.locator("#stream").focus()
    site.send(FAR, "another")
    expect(page.locator("#stream option")).to_have_text(["another", "radar"])
    assert page.locator("#stream").input_value() == "radar"
    page.goto(f"{site.url}/?stream=absent")
    expect(page.get_by_role("status")).to_contain_text("No data")
    assert page.locator("#stream").input_value() == "absent"


def test_no_zoom_row_or_choice_carries_over_to_another_stream(page, showing):
    site = showing(page, NEAR)
    site.send(FAR, "second")
    whole = plan_scale(page)
    for view in "#plan", "#side", "#map":
        page.locator(f"{view} .u-over").hover()
        page.mouse.wheel(0, -600)
    expect(page.get_by_role("button", name="Reset zoom")).to_have_count(3)
    page.mouse.click(*centre_of(rows_of(page).first))
    expect(page.locator("#table-note")).to_contain_text("held")
    page.locator("#stream").select_option("second")
    site.show(page, FAR, "second")
    assert {round(row["Range (m)"], 1) for row in table_of(page)} == {9.6}
    expect(page.get_by_role("button", name="Reset zoom")).to_have_count(0)
    assert plan_scale(page) == pytest.approx(whole)
    expect(page.locator("#reason")).to_contain_text("9.60 m")
    assert page.errors == []


def test_click_takes_the_strongest_echo_and_escape_or_a_click_on_nothing_lets_go(page, showing):
    showing(page, cube_with((3, 60, 300), (-4, 60, 6)))
    pause(page)
    expect(page.locator("#plan .target")).to_have_count(2)
    strongest = max(
        page.locator("#plan .target").all(), key=lambda dot: dot.bounding_box()["width"]
    )
    weakest = min(page.locator("#plan .target").all(), key=lambda dot: dot.bounding_box()["width"])
    assert math.dist(centre_of(strongest), centre_of(weakest)) < 7, "the two dots overlap"
    nothing = centre_of(strongest) + 60
    for let_go in lambda: page.keyboard.press("Escape"), lambda: page.mouse.click(*nothing):
        page.mouse.click(*centre_of(weakest))
        assert "+1.50" in page.locator("#targets .chosen").inner_text()
        expect(page.locator("#reason")).to_contain_text("+1.50 m/s")
        let_go()
        expect(page.locator("main :is(svg, table) .chosen")).to_have_count(0)
        expect(page.locator("#reason")).to_contain_text("Click a target")


def test_last_frame_stays_and_is_marked_as_old_when_the_daemon_stops(page, showing):
    site, status = showing(page, NEAR), page.get_by_role("status")
    site.stop()
    expect(status).to_contain_text("connection to the daemon is lost")
    page.mouse.click(*centre_of(rows_of(page).first))
    expect(page.locator("#plan .target")).to_be_visible()
    expect(page.locator("#reason")).to_contain_text(re.compile(r"3\.00 m.* does not answer"))
    expect(status).to_contain_text("Old frame")
    assert set(page.locator("#health dd").all_inner_texts()) == {"–"}
    pause(page)
    expect(status).to_contain_text("connection to the daemon is lost")
    expect(page.locator("#plan .target")).to_be_visible()
    expect(page.locator("#layer option:enabled")).to_have_text(["Power"])


def test_dismissed_warning_stays_away_and_a_frozen_frame_is_not_called_live(page, showing):
    site, status = showing(page, NEAR, "input.silence_s=1"), page.get_by_role("status")
    warning = status.locator("p", has_text="The front end has stopped")
    warning.get_by_role("button").click()
    page.wait_for_timeout(1500)  # its count of seconds moves on
    assert not warning.is_visible()
    expect(status).to_contain_text("Old frame")
    expect(page.locator("#earlier")).to_contain_text("Still so: The front end has stopped")
    wait_for(lambda: site.send(NEAR) and "Live" in status.inner_text())
    expect(warning).to_be_visible()  # a second stop is news


def test_reload_ends_the_warnings_that_it_cures_and_no_others(page, start_daemon, tmp_path):
    file, status = tmp_path / "radar.toml", page.get_by_role("status")

    def write(text):
        file.write_text(f"[input]\nvlen = 8\n[sector]\ncentre_deg = 40\n{text}")

    def reload(text):
        write(text)
        daemon.process.send_signal(signal.SIGHUP)

    write("half_width_deg = 80")
    daemon = start_daemon(config=file)
    page.goto(daemon.url)
    expect(status).to_contain_text("is cut off")
    reload("half_width_deg = 80\n[window]\nguard = 7")
    expect(status).to_contain_text("wait for a restart")
    reload("half_width_deg =")
    expect(status).to_contain_text("the old settings stay in force")
    expect(status).to_contain_text("is cut off")
    reload("half_width_deg = 20")
    expect(status).not_to_contain_text(re.compile("is cut off|for a restart|old settings"))
    expect(status).to_contain_text("input.vlen does nothing")


def test_reload_ends_the_warning_of_blindness_only_if_it_is_cured(
    page, start_daemon, cleanup, tmp_path
):
    file, status = tmp_path / "radar.toml", page.get_by_role("status")
    file.write_text("detector.pfa = 1e-12")
    daemon = start_daemon("window.secondary=10", "input.silence_s=inf", config=file)
    peer, seqs = cleanup(Peer(daemon)), itertools.count()
    page.goto(daemon.url)
    for pfa, is_blind in (1e-12, True), (1e-1, False), (1e-12, True):
        file.write_text(f"detector.pfa = {pfa}")
        reloads = daemon.metric("reloads_total")
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda reloads=reloads: daemon.metric("reloads_total") > reloads)
        peer.ask(NEAR, seq=next(seqs))
        expect(status.get_by_text("nearly blind")).to_have_count(int(is_blind))


def test_keyboard_zooms_pans_and_chooses(page, showing):
    showing(page, NEAR)
    pause(page)
    whole = plan_scale(page)
    wait_for(lambda: page.keyboard.press("Tab") or page.locator("#plan:focus").count())
    page.keyboard.press("+")
    assert plan_scale(page) == pytest.approx(2 * whole)
    before = centre_of(page.locator("#plan .target"))
    page.keyboard.press("ArrowRight")
    across, down = centre_of(page.locator("#plan .target")) - before
    assert (across < -20, down) == (True, pytest.approx(0, abs=0.1))
    for key, scale in ("+", 4), ("-", 2), ("0", 1):
        page.keyboard.press(key)
        assert plan_scale(page) == pytest.approx(scale * whole)
    page.keyboard.press("Escape")
    wait_for(lambda: page.keyboard.press("Tab") or page.locator("tr:focus").count())
    page.keyboard.press("Enter")
    expect(page.locator("#reason")).to_contain_text("3.00 m")


def test_phone_zooms_by_a_pinch_and_by_buttons_and_pans_by_a_finger(open_page, showing):
    page = open_page(**PHONE)
    showing(page, NEAR)
    pause(page)
    page.locator("#plan").scroll_into_view_if_needed()
    whole, middle = plan_scale(page), centre_of(page.locator("#plan .u-over"))
    fingers = np.array([[-30, 0], [30, 0]])
    swipe(page, middle + fingers, middle + 3 * fingers)
    wait_for(lambda: plan_scale(page) == pytest.approx(3 * whole, rel=0.01))
    before = centre_of(page.locator("#plan .target"))
    swipe(page, [middle], [middle + np.array([40, -60])])
    moved = pytest.approx(before + np.array([40, -60]), abs=1)
    wait_for(lambda: centre_of(page.locator("#plan .target")) == moved)
    for name, scale in ("Reset zoom", 1), ("Zoom in", 2), ("Zoom out", 1):
        page.locator("#plan").get_by_role("button", name=name).tap()
        wait_for(lambda scale=scale: plan_scale(page) == pytest.approx(scale * whole))
    assert page.errors == []


def test_phone_chooses_by_a_tap_not_a_swipe_and_keeps_the_words_in_sight(open_page, showing):
    page = open_page(**PHONE)
    showing(page, cube_with((3, 30, 100), (-4, 96, 10)), "input.vlen=8")
    expect(page.locator("#reason")).to_contain_text("3.00 m")
    pause(page)
    weaker = rows_of(page).nth(1)
    weaker.scroll_into_view_if_needed()
    start = centre_of(weaker)
    swipe(page, [start], [start + np.array([0, 80])])
    assert not weaker.evaluate("row => row.matches('.chosen')")
    expect(page.get_by_text("input.vlen does nothing")).to_be_in_viewport(ratio=1)

    page.locator("#plan").evaluate("plan => plan.scrollIntoView({block: 'center'})")
    beside = centre_of(page.locator("#plan .target").first) + np.array([10, 0])
    page.touchscreen.tap(*beside)
    expect(page.locator("#reason")).to_contain_text("9.60 m")
    expect(page.locator("#reason")).to_be_in_viewport(ratio=1)
    page.get_by_role("button", name="Let go").tap()
    expect(page.locator("#plan .chosen")).to_have_count(0)


@pytest.mark.parametrize(
    ("holder", "parts"), [("#table-panel .scrolling", "th, td"), ("#plan svg", "text")]
)
def test_no_column_and_no_label_is_cut_at_any_width(page, showing, holder, parts):
    showing(page, FAR)
    pause(page)
    page.evaluate("document.body.style.fontFamily = 'DejaVu Sans'")  # the widest in common use
    for width in 390, 600, 760, 1024, 1200, 1280:
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done, 50)))")
        assert page.locator(holder).evaluate(CUT_OFF, parts) == [], width
        assert page.evaluate("document.documentElement.scrollWidth") == width
        expect(page.get_by_role("cell", name="<1e-30").first).to_be_visible()
        expect(page.locator("#plan text", has_text="+60°")).to_be_visible()


def test_table_leads_with_range_speed_angle_and_power(page, showing):
    showing(page, FAR)
    leading = dict(list(table_of(page)[0].items())[:4])
    assert list(leading) == ["Range (m)", "Velocity (m/s)", "Angle (°)", "Power (dB)"]
    assert list(leading.values()) == pytest.approx([9.6, -2, 0, 40], abs=1)
