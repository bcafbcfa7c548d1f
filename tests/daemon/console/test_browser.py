"""The console in headless Chromium."""

import itertools
import math
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from support import oracle, ridge
from support.browser import BRIGHTEST_COLUMN, from_the_array, table_of
from support.processes import wait_for
from support.wire import Peer
from thetamle.core import Sector
from thetamle.sim_source.scene import Scene, default_targets
from thetamle.sim_source.simulator import simulate

pytestmark = pytest.mark.long

# Where the map's colour has least green, along the row of the target's mark, from 0 to 1.
DARKEST_PLACE = """chart => {
    const [canvas, plot] = ["canvas", ".u-over"].map((each) => chart.querySelector(each));
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const y = plot.offsetTop + Number(chart.querySelector(".peak").getAttribute("cy"));
    const {data, width} = copy.getImageData(plot.offsetLeft + 1, y, plot.offsetWidth - 2, 1);
    const greens = data.filter((_, n) => n % 4 === 1);
    return greens.indexOf(Math.min(...greens)) / width;
}"""


def test_demo_target_arrives_is_explained_and_the_front_end_stops(page, start):
    demo = start("demo", "--frames=100", "--hold", "--set=input.silence_s=2")
    url = wait_for(lambda: re.search(r"Live console: (\S+)", demo.output))[1]
    page.goto(url)
    expect(page.locator("#plan .truth")).to_have_count(4)
    expect(page.locator("#plan .baseline").first).to_be_attached()
    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("status")).to_contain_text("Paused")

    rows, sector = table_of(page), Sector(math.pi / 3, math.pi / 6)
    scene = Scene(sector, targets=default_targets(sector, Scene.cells))
    truth = simulate(scene, 0, int(rows[0]["Frame"]))[1][2]  # the one at +13.5°
    index, row = min(
        enumerate(rows[:8]), key=lambda each: abs(each[1]["Range (cells)"] - truth.cell)
    )
    assert row["Range (cells)"] == pytest.approx(truth.cell, abs=1.5)
    assert row["Angle (°)"] == pytest.approx(truth.angle_deg, abs=4)

    page.locator("#targets tbody tr").nth(index).click()
    peak = f"peaks at {row['Statistic']:.3f}, at {row['Angle (°)']:+.1f}°"
    expect(page.locator("#reason")).to_contain_text(peak)
    expect(page.locator("#reason")).to_contain_text("At the nominal +19.5°")
    # On the plan, the chosen ring must lie at that angle and range from the sector's apex.
    (across, ahead), length = from_the_array(page, "#plan", ".chosen")
    assert math.degrees(math.atan2(across, ahead)) == pytest.approx(row["Angle (°)"], abs=0.1)
    assert math.hypot(across, ahead) / length * 512 == pytest.approx(truth.cell, abs=2)
    expect(page.locator("#side")).to_be_hidden()
    expect(page.locator("#count")).to_be_hidden()
    expect(page.get_by_label("Show ghosts")).to_be_hidden()

    page.get_by_role("button", name="Resume").click()
    expect(page.get_by_role("status")).to_contain_text("The front end has stopped")
    assert page.errors == []
    assert all(each.startswith(url) for each in page.urls)
    demo.process.terminate()
    assert demo.wait() == 0
    expect(page.get_by_role("status")).to_contain_text("connection to the daemon is lost")


def test_phone_shows_a_doppler_map_a_dead_channel_and_a_topic_as_text(page, start_daemon, cleanup):
    scales = "frontend.range_step_m=2", "frontend.velocity_step_mps=0.5"
    daemon = start_daemon(*scales, "detector.pfa=1e-9", "input.silence_s=inf")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(daemon.url)
    expect(page.get_by_role("status")).to_contain_text("No data")

    topic, cube = "<img src=x>", oracle.frame(ranges=8 * 2000).reshape(8, 2000, 8)
    cube[7, 1500] += 10_000 * np.exp(1j * np.arange(8))
    cube[..., 3] = 0
    peer, seqs = cleanup(Peer(daemon)), itertools.count()
    rows = wait_for(lambda: peer.ask(cube, topic=topic, seq=next(seqs)) and table_of(page))
    assert (rows[0]["Range (m)"], rows[0]["Velocity (m/s)"]) == pytest.approx((3000, -0.5), abs=0.1)
    expect(page.get_by_role("status")).to_contain_text("Channel 3 is dead")
    expect(page.locator("#stream option")).to_have_text([topic])
    expect(page.locator("#map-title")).to_have_text("Range-Doppler map")
    place = wait_for(lambda: page.eval_on_selector("#map canvas", BRIGHTEST_COLUMN))
    assert 0.7 < place < 0.82, "one cell in 2,000 still shows, on under 300 pixels"
    peer.ask(cube, topic=topic, seq=next(seqs) + 5)
    expect(page.get_by_role("status")).to_contain_text(f"'{topic}': 5 frame(s) missing")
    page.locator("#earlier summary").click()
    expect(page.locator("#earlier")).to_contain_text(f"'{topic}': left a channel out")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.errors == []


def test_joint_targets_are_placed_coloured_explained_filtered_and_zoomed(
    page, start_daemon, cleanup
):
    places = [[x / 2, 0, z / 2] for z in range(2) for x in range(4)]
    daemon = start_daemon(
        f"array.positions_wavelengths={places}",
        *("sector.centre_deg=0", "sector.half_width_deg=60", "sector.elevation_deg=[-45, 45]"),
        *("frontend.range_step_m=0.1", "frontend.velocity_step_mps=0.5"),
        *("detector.method=joint", "detector.pfa=1e-7", "input.silence_s=inf"),
        "input.vlen=8",  # which does nothing, and so earns a warning at the start
    )
    cube = np.random.default_rng(0).standard_normal((16, 128, 16)).view(complex) / math.sqrt(2)
    azimuth, elevation = np.radians([30, 20])
    toward = np.array([np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]) * np.cos(elevation)
    cube[-4, 96] += 100 * np.exp(2j * np.pi * np.dot(places, toward))
    cube[0, 32] += 10
    cube[3, 60] += 2.1  # a p-value of about 1e-10
    peer, seqs = cleanup(Peer(daemon)), itertools.count()
    page.goto(daemon.url)
    wait_for(lambda: peer.ask(cube, seq=next(seqs)) and page.locator("#plan .trail").count())
    expect(page.get_by_role("status")).to_contain_text("input.vlen does nothing")
    page.get_by_role("button", name="Put away").first.click()
    expect(page.locator("#earlier")).to_contain_text("Still so: input.vlen")

    mover, still, faint = (page.locator("#plan .target").nth(n) for n in (2, 1, 0))
    mover.click()
    expect(page.locator("#reason")).to_contain_text(re.compile(r"9\.60 m, \+\d\d\.\d°, −2\.00 m/s"))
    said_db = re.search(r"is (\S+) dB over its background", page.inner_text("#reason"))[1]
    first = page.locator("#targets tbody tr").first.locator("td")
    assert float(said_db) == float(first.nth(3).inner_text()) == pytest.approx(40, abs=1)
    expect(page.locator("#why-power .threshold")).to_be_attached()
    (across, ahead), length = from_the_array(page, "#plan", ".chosen")
    (_, height), side_length = from_the_array(page, "#side", ".chosen")
    place = np.array([across / length, ahead / length, height / side_length]) * 12.75
    assert place == pytest.approx(9.6 * toward, abs=0.1)
    reds, _, blues = np.transpose(
        [[*map(int, re.findall(r"\d+", each.get_attribute("fill")))] for each in (mover, faint)]
    )
    assert (blues > reds).tolist() == [True, False], "the first approaches, and the other recedes"
    radii = [float(each.get_attribute("r")) for each in (mover, still, faint)]
    assert radii[0] > radii[1] > radii[2]

    page.get_by_label("Hide still targets").check()
    expect(page.locator("#still-note")).to_have_text("hides 1 of 3")
    page.locator("#p-value").select_option("1e-12")
    expect(page.locator("#p-value-note")).to_have_text("hides 1 of 3")
    expect(page.locator("#plan .target, #side .target")).to_have_count(2)

    canvas = page.locator("#map canvas")
    expect(page.locator("#colour-name")).to_have_text("Power (dB)")
    page.get_by_label("Layer").select_option("over_background")
    expect(page.locator("#colour-name")).to_have_text("Over background (dB)")
    whole = wait_for(lambda: canvas.evaluate(BRIGHTEST_COLUMN))
    box = page.locator("#map .u-over").bounding_box()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 5)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"], box["y"] + box["height"])
    page.mouse.up()
    wait_for(lambda: canvas.evaluate(BRIGHTEST_COLUMN) < 0.35)
    page.get_by_role("button", name="Reset zoom").click()
    wait_for(lambda: canvas.evaluate(BRIGHTEST_COLUMN) == whole > 0.7)
    page.locator("#plan .u-over").hover()
    page.mouse.wheel(0, -300)
    wait_for(lambda: from_the_array(page, "#plan", ".target")[1] == pytest.approx(2 * length))
    page.get_by_label("Layer").select_option("statistic")
    expect(page.locator("#blank-key")).to_be_visible()
    assert page.errors == []


def explain(page, daemon, peer, frame):
    seqs = itertools.count()
    page.goto(daemon.url)
    wait_for(lambda: peer.ask(frame, seq=next(seqs)) and table_of(page))
    page.locator("#targets tbody tr").first.click()
    expect(page.locator("#response .peak")).to_be_visible()


@pytest.mark.parametrize("step_mps", [0.5, -0.5])
def test_clutter_ridge_is_drawn_beside_the_target(page, start_daemon, cleanup, step_mps):
    scale = f"frontend.velocity_step_mps={step_mps}"
    daemon = start_daemon(*ridge.SETTINGS, "detector.method=joint", scale)
    explain(page, daemon, cleanup(Peer(daemon)), ridge.pulses(8))
    width = page.locator("#response .u-over").bounding_box()["width"]
    mark = float(page.locator("#response .peak").get_attribute("cx")) / width
    darkest = page.locator("#response").evaluate(DARKEST_PLACE)
    ridge_deg = math.degrees(math.asin(ridge.BIN / 16))
    assert [180 * mark - 90, 180 * darkest - 90] == pytest.approx([30, ridge_deg], abs=1.2)
    expect(page.locator("#response-bar")).to_contain_text("Power kept (dB)")
    expect(page.locator("#why")).to_be_visible()
    assert page.errors == []


@pytest.mark.parametrize("method", ["joint", "theta-mle"])
def test_one_channel_has_a_curve_and_no_word_of_angles(open_page, start_daemon, cleanup, method):
    page, daemon = open_page(390, 844), start_daemon(*ridge.SETTINGS, f"detector.method={method}")
    explain(page, daemon, cleanup(Peer(daemon)), ridge.pulses(1, slope=0.05))
    expect(page.locator("#reason")).to_contain_text("−3.3 bins")
    for hidden in "#why", "#response-bar", "#plan":
        expect(page.locator(hidden)).to_be_hidden()
    assert not re.search("°|angle|direction|sector|NaN", page.inner_text("main"), re.IGNORECASE)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.errors == []
