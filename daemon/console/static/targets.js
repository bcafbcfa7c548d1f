// Targets as the views draw them: sized by power and coloured by velocity, with trails.

import { isStill } from "./filters.js";
import { byId, circle, clamp, colour, colourScale, degrees } from "./page.js";
import { dopplerAxis, element, path, powerOf, rangeAxis, signed } from "./page.js";

const TRAIL_S = 3;
const BASELINE_FADE_S = 1;
const MOST_TRAIL_DOTS = 600;

// Blue approaches and red recedes, as with light. Grey is still.
const DIVERGING = colourScale("1f6fff 4fc3ff b8bec6 ffa04d ff3b30".split(" "));
byId("speeds").style.setProperty("--colours", DIVERGING.css("right"));

const radius = (power_db) => clamp(2 + power_db / 8, 2, 9.5);
for (const dot of byId("sizes").querySelectorAll("i")) {
  dot.style.width = dot.style.height = `${2 * radius(dot.dataset.db)}px`;
}

export class Targets {
  constructor(view, ticks, now_s, chosen) {
    const younger = (age_s) =>
      ticks
        .map((tick) => ({ ...tick, fade: 1 - (now_s - tick.time_s) / age_s }))
        .filter((tick) => tick.fade > 0);
    const [recent, last] = [younger(TRAIL_S), ticks.at(-1)];
    const isLatest = (tick, each) => tick.number === last.number && each.latest;
    Object.assign(this, { view, chosen, doppler: dopplerAxis(view) });
    this.fastest = Math.abs(this.doppler.of(view.grid.bins / 2));
    // The strongest comes last, so that it is drawn on top and takes the click.
    this.latest = last.targets.filter((each) => each.latest);
    this.latest.sort((a, b) => powerOf(a.target) - powerOf(b.target));
    this.trails = recent
      .flatMap((tick) =>
        tick.targets
          .filter((each) => !isLatest(tick, each) && !isStill(each.target))
          .map((each) => ({ ...each, fade: tick.fade })),
      )
      .slice(-MOST_TRAIL_DOTS);
    this.truth = recent.findLast((tick) => tick.truth.length)?.truth ?? [];
    this.baseline = younger(BASELINE_FADE_S).flatMap(({ baseline, fade }) =>
      baseline.map((mark) => ({ mark, fade })),
    );
    byId("truth-key").hidden = !this.truth.length;
    byId("baseline-key").hidden = !ticks.some((tick) => tick.baseline.length);
    this.#showSpeeds();
  }

  // `place` gives the pixel of a range cell, an angle and an elevation.
  marks(place) {
    const at = ({ target }) => place(target.fine_cell, target.angle_deg, target.elevation_deg ?? 0);
    const size = ({ target }) => radius(powerOf(target));
    const dot = (each, r, attributes) => {
      const style = { "data-number": each.number, fill: this.#colour(each.target), ...attributes };
      const made = circle(at(each), r, style);
      made.append(element("svg:title", {}, describe(this.view, each.target)));
      return made;
    };
    const square = ({ mark, fade }) =>
      path(`M${place(...mark)} m-5,-5 h10 v10 h-10 Z`, "baseline", { opacity: fade });
    return [
      ...this.trails.map((each) =>
        dot(each, Math.max(size(each) / 2.5, 1.5), { class: "trail", opacity: 0.7 * each.fade }),
      ),
      ...this.latest.map((each) => dot(each, size(each), { class: "target" })),
      ...this.baseline.map(square),
      ...this.truth.map((mark) => circle(place(...mark), 11, { class: "truth" })),
      ...(this.chosen ? [circle(at(this.chosen), size(this.chosen) + 3, { class: "chosen" })] : []),
    ];
  }

  // Colour follows the square root of speed, since most targets are far slower than the limit.
  #colour({ signed_doppler }) {
    if (signed_doppler === undefined) return colour("target");
    const share = this.doppler.of(signed_doppler) / this.fastest;
    return `rgb(${DIVERGING.at(0.5 + (Math.sign(share) * Math.sqrt(Math.abs(share))) / 2)})`;
  }

  #showSpeeds() {
    byId("speeds").parentElement.hidden = this.view.grid.bins === 1;
    byId("speeds-name").textContent = this.doppler.label;
    const text = (share) => (share ? signed(share * this.fastest, +(this.fastest < 40)) : "0");
    byId("speeds").replaceChildren(
      ...[-1, -0.25, 0, 0.25, 1].map((share) => element("span", {}, text(share))),
    );
  }
}

export function describe(view, target) {
  const [range, doppler] = [rangeAxis(view), dopplerAxis(view)];
  return [
    `${range.text(target.fine_cell)} ${range.unit}`,
    view.has_angle && degrees(target.angle_deg),
    view.grid.bins > 1 && `${doppler.text(target.signed_doppler)} ${doppler.unit}`,
  ]
    .filter(Boolean)
    .join(", ");
}
