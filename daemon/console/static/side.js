// The view from the side, to scale: each target's height, over its distance along the ground.

import { Chart } from "./chart.js";
import { byId, path, polar, rangeAxis } from "./page.js";

const HEIGHT_SHARE = 0.15; // the least height shown, as a share of the farthest range
const SURE = 1e-8; // the view grows only for p-values under this, and so not for false alarms

let shown = null;

const chart = new Chart("side", [{}], {
  marks: () => (shown ? [horizon(), ...shown.targets.marks(place), ...trackMarks()] : []),
  toScale: true,
  onZoom: () => chart.show(...chart.shown),
});

const horizon = () => path(`M${chart.at(0, 0)} L${chart.at(shown.range.high, 0)}`, "nominal");

const trackMarks = () =>
  shown.tracks.marks(([x, y, z]) => chart.at(Math.hypot(x, y), z), chart.plot.over);

function place(cell, _, elevation) {
  const [height, ground] = polar(shown.range.of(cell), elevation);
  return chart.at(ground, height);
}

export function showSide(view, targets, tracks) {
  document.querySelector("main").classList.toggle("with-side", view.has_elevation);
  if (!view.has_elevation) return;
  const range = rangeAxis(view);
  shown = { range, targets, tracks };
  const heightOf = ({ target }) =>
    Math.abs(polar(range.of(target.fine_cell), target.elevation_deg ?? 0)[0]);
  const sure = [...targets.latest, ...targets.trails].filter(({ target }) => target.p_value < SURE);
  const step = HEIGHT_SHARE * range.high;
  const reach = step * Math.ceil(Math.max(step, ...sure.map(heightOf)) / step);
  chart.show(
    { ...range, label: `Range along the ground (${range.unit})` },
    { label: `Height (${range.unit})`, low: -reach, high: reach },
  );
  const beyond = targets.latest.filter((each) => heightOf(each) > chart.limits.y.high).length;
  byId("side-note").textContent = beyond && !chart.zoom.box ? `; ${beyond} out of view` : "";
}
