// The view from above, to scale. The array is at the origin, and broadside is straight up.

import { Chart } from "./chart.js";
import { byId, clamp, label, path, polar, rangeAxis, signed } from "./page.js";

const LABEL_PX = 42;

// From the bottom up. Each gives SVG elements, and `place` turns a target's position into pixels.
const LAYERS = [
  backdrop,
  () => shown.targets.marks(place),
  () => shown.tracks.marks(([x, y]) => chart.at(x, y), chart.plot.over),
];

let shown = null;

const chart = new Chart("plan", [{}], {
  marks: () => (shown ? LAYERS.flatMap((layer) => layer()) : []),
  toScale: true,
  // The labels of the angles lie in the rim.
  rim: { x: 29, y: 24 },
  grid: false,
  onZoom: () => chart.show(...chart.shown),
});

const at = (distance, angle) => chart.at(...polar(distance, angle));

function place(cell, angle, elevation) {
  const [, ground] = polar(shown.range.of(cell), elevation);
  return at(ground, angle);
}

function roundSteps(low, high, count) {
  const rough = (high - low) / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

function backdrop() {
  const { sectors, near, far, left, right } = shown;
  const pixels = at(1, 90)[0] - at(0, 90)[0]; // per unit of range
  const arc = (distance, from, to) => {
    const size = pixels * distance;
    // It is drawn in two halves, since one SVG arc cannot make a full circle.
    const onTo = (angle) => `A${size},${size} 0 0 ${+(to > from)} ${at(distance, angle)}`;
    return `${at(distance, from)} ${onTo((from + to) / 2)} ${onTo(to)}`;
  };
  const ray = (angle, kind) => path(`M${at(near, angle)} L${at(far, angle)}`, kind);
  // A label goes above or below the end of its ray, since a phone has no room beside it.
  const outside = (angle) => {
    const [[x, y], [across, ahead]] = [at(far, angle), polar(1, angle)];
    return [x + 8 * across, y - Math.sign(ahead) * (10 + 8 * Math.abs(across))];
  };
  const step = [10, 30, 90].find((each) => (pixels * far * each * Math.PI) / 180 > LABEL_PX) ?? 180;
  const angles = Array.from({ length: 360 / step }, (_, n) => 180 - n * step);
  const rings = roundSteps(near, far, Math.min((pixels * (far - near)) / 36, 200) + 0.1);
  return [
    ...rings.map((each) => path(`M${arc(each, left, right)}`)),
    ...angles
      .filter((angle) => angle >= left && angle <= right)
      .flatMap((angle) => [
        ray(angle),
        Math.abs(angle) === 90 ? "" : label(outside(angle), angle ? `${signed(angle, 0)}°` : "0°"),
      ]),
    ...sectors.flatMap(({ name, nominal_deg, spans_deg }) => [
      ...spans_deg.map(([from, to]) =>
        path(`M${arc(far, from, to)} L${arc(near, to, from)} Z`, "sector"),
      ),
      ray(nominal_deg, "nominal"),
      sectors.length > 1 ? label(at(far - 14 / pixels, nominal_deg), name) : "",
    ]),
  ];
}

export function showPlan(view, targets, tracks) {
  document.querySelector("main").classList.toggle("no-angle", !view.has_angle);
  byId("plan-panel").classList.toggle("upright", !view.has_azimuth);
  if (!view.has_azimuth) return document.querySelector("main").classList.remove("wide");
  const { sectors } = view;
  const range = rangeAxis(view);
  const edges = sectors.flatMap((sector) => [sector.nominal_deg, ...sector.spans_deg.flat()]);
  const left = 10 * Math.floor(Math.min(...edges) / 10 + 1e-6);
  const right = 10 * Math.ceil(Math.max(...edges) / 10 - 1e-6);
  const [near, far] = [Math.max(range.low, 0), range.high];
  document.querySelector("main").classList.toggle("wide", right - left > 100);
  shown = { sectors, range, targets, tracks, near, far, left, right };

  const corners = [-180, -90, 0, 90, 180]
    .map((angle) => clamp(angle, left, right))
    .flatMap((angle) => [polar(near, angle), polar(far, angle)]);
  const [xs, ys] = [0, 1].map((n) => corners.map((point) => point[n]));
  const axis = (name, values) => ({
    label: `${name} (${range.unit})`,
    low: Math.min(...values),
    high: Math.max(...values),
  });
  chart.show(axis("x, to the right", xs), axis("y, ahead", ys));
}
