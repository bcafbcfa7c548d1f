// Why the chosen target passed: its statistic over angle, and its power over the background.

import { Chart, STATISTIC_AXIS } from "./chart.js";
import { byId, circle, clamp, colour, degrees, path, plain, rangeAxis } from "./page.js";
import { describe } from "./targets.js";

const INVITATION = byId("reason").textContent;

let shown = null;

const curve = [{ stroke: colour("statistic"), width: 2 }];
const byAngle = new Chart("why", curve, { marks: (chart) => (shown ? angleMarks(chart) : []) });
const byRange = new Chart("why-power", curve, {
  marks: (chart) => (shown?.power ? powerMarks(chart) : []),
});

const level = (chart, value, kind) =>
  path(`M${chart.at(chart.limits.x.low, value)} L${chart.at(chart.limits.x.high, value)}`, kind);

function angleMarks(chart) {
  const { target, spans_deg, nominal_deg, at_target } = shown;
  const upright = (angle) => [0, STATISTIC_AXIS.high].map((value) => chart.at(angle, value));
  return [
    ...spans_deg.map(([from, to]) => path(`M${upright(from)} ${upright(to).reverse()} Z`, "span")),
    path(`M${upright(nominal_deg)}`, "nominal"),
    level(chart, target.threshold, "threshold"),
    circle(chart.at(target.angle_deg, at_target), 4, { class: "peak" }),
  ];
}

function powerMarks(chart) {
  const { target, power, range } = shown;
  return [
    level(chart, 0, "nominal"),
    ...(power.needed_db === null ? [] : [level(chart, power.needed_db, "threshold")]),
    circle(chart.at(range.of(target.cell), power.cell_db), 4, { class: "peak" }),
  ];
}

function inWords({ target, power, at_target, at_nominal, nominal_deg }) {
  const [statistic, threshold] = [target.statistic.toFixed(3), target.threshold.toFixed(3)];
  const isPeak = Math.abs(at_target - target.statistic) < 0.002;
  const where = isPeak ? `, at ${degrees(target.angle_deg)}` : "";
  if (!power) {
    return (
      `In the sector the statistic peaks at ${statistic}${where}, over its threshold of ` +
      `${threshold}. At the nominal ${degrees(nominal_deg)} it is ${at_nominal.toFixed(3)}.`
    );
  }
  if (power.needed_db === null) {
    return (
      `The cell is ${plain(power.cell_db, 1)} dB over its background, and its statistic peaks at ` +
      `${statistic}${where}. That fits one plane wave too poorly, so it was found by other ` +
      "evidence: its direction repeats from frame to frame, it fits two plane waves, it is far " +
      "stronger than any clutter, or a cell on its flank was detected."
    );
  }
  const shared = Math.abs(power.cell_db - target.power_db) > 0.01;
  return (
    `The statistic peaks at ${statistic}${where}; at this power it needs ${threshold}. ` +
    `The cell is ${plain(power.cell_db, 1)} dB over its background; at this statistic it needs ` +
    `${plain(power.needed_db, 1)} dB.` +
    (shared
      ? ` It holds two echoes, and this one has ${plain(target.power_db, 1)} dB.`
      : isPeak
        ? ""
        : " The peak is at another Doppler ambiguity, which was not clearly the better fit.")
  );
}

// If there is no explanation, words that say why come in its place, and the axes are shown alone.
export function showWhy(view, sighting, explanation) {
  const isGiven = typeof explanation !== "string";
  shown = isGiven ? { ...sighting, ...explanation, range: rangeAxis(view) } : null;
  const words = shown ? inWords(shown) : explanation;
  byId("reason").textContent = sighting
    ? `Frame ${sighting.seq}: ${describe(view, sighting.target)}. ${words}`
    : words + INVITATION;
  byId("why-panel").ariaBusy = false;
  byId("why-power").hidden = !shown?.power;
  byId("dashed-key").textContent = `Nominal direction${shown?.power ? "; background" : ""}`;
  const reach = shown ? shown.angles_deg.at(-1) : 90;
  const angles = { label: "Angle (°)", low: -reach, high: reach };
  if (!shown) return byAngle.show(angles, STATISTIC_AXIS);
  byAngle.show(angles, STATISTIC_AXIS, [shown.angles_deg, shown.statistic]);
  const { power, range } = shown;
  if (!power) return;
  const along = `${range.label}${view.grid.bins > 1 ? ", in its Doppler bin" : ""}`;
  const [lowest, highest] = [Math.min, Math.max].map((f) => f(...power.power_db));
  byRange.show(
    { label: along, low: range.of(power.cells[0] - 0.5), high: range.of(power.cells.at(-1) + 0.5) },
    { label: "Over bkg. (dB)", low: clamp(lowest, -30, -5), high: highest + 5 },
    [power.cells.map(range.of), power.power_db],
  );
}
