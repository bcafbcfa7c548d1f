// Why the chosen target passed: its statistic over angle, and its power over the background.

import { Chart, STATISTIC_AXIS } from "./chart.js";
import { byId, circle, clamp, colour, degrees, path, plain, rangeAxis } from "./page.js";
import { showResponse } from "./response.js";
import { describe } from "./targets.js";

const INVITATION = byId("reason").textContent;
const RESPONSE = " Little power is kept where clutter or jamming is nulled.";

let shown = null;

const curve = [{ stroke: colour("statistic"), width: 2 }];
const byAngle = new Chart("why", curve, {
  marks: (chart) => (shown?.statistic ? angleMarks(chart) : []),
});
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
  const hasAngle = at_target !== undefined;
  const isPeak = Math.abs(at_target - target.statistic) < 0.002;
  const where = isPeak ? `, at ${degrees(target.angle_deg)}` : "";
  if (!power) {
    const peak = `statistic peaks at ${statistic}${where}, over its threshold of ${threshold}.`;
    if (at_nominal == null) return `The ${peak}`;
    const nominal = `At the nominal ${degrees(nominal_deg)} it is ${at_nominal.toFixed(3)}.`;
    return `In the sector the ${peak} ${nominal}`;
  }
  if (power.needed_db === null) {
    const bearing = hasAngle ? "direction" : "speed";
    return (
      `The cell is ${plain(power.cell_db, 1)} dB over its background, and its statistic peaks at ` +
      `${statistic}${where}. Together they do not pass, so it was found by other evidence: its ` +
      `${bearing} repeats from frame to frame, it fits two echoes, it is far stronger than any ` +
      "clutter, or a cell on its flank was detected."
    );
  }
  const shared = Math.abs(power.cell_db - target.power_db) > 0.01;
  return (
    `The statistic peaks at ${statistic}${where}; at this power it needs ${threshold}. ` +
    `The cell is ${plain(power.cell_db, 1)} dB over its background; at this statistic it needs ` +
    `${plain(power.needed_db, 1)} dB.` +
    (shared
      ? ` It holds two echoes, and this one has ${plain(target.power_db, 1)} dB.`
      : isPeak || !hasAngle
        ? ""
        : " The peak is at another Doppler ambiguity, which was not clearly the better fit.")
  );
}

// If there is no explanation, words that say why come in its place, and the axes are shown alone.
export function showWhy(view, sighting, explanation) {
  const isGiven = typeof explanation !== "string";
  shown = isGiven ? { ...sighting, ...explanation, range: rangeAxis(view) } : null;
  const words = shown ? inWords(shown) + (shown.response ? RESPONSE : "") : explanation;
  byId("reason").textContent = sighting
    ? `Frame ${sighting.seq}: ${describe(view, sighting.target)}. ${words}`
    : words + INVITATION;
  byId("why-panel").ariaBusy = false;
  const { power, range, response, angles_deg = [-90, 90] } = shown ?? {};
  const hasAngle = view?.has_angle ?? true;
  const hasNominal = hasAngle && shown?.at_nominal !== null;
  const nominal = `Nominal direction${power ? "; background" : ""}`;
  byId("dashed-key").textContent = hasNominal ? nominal : "Background";
  byId("dashed-key").parentElement.hidden = !hasNominal && !power;
  byId("needed-key").hidden = !hasAngle && (power?.needed_db ?? null) === null;
  byId("why-power").hidden = !power;
  byId("response-box").hidden = !response;
  const [low, high] = [angles_deg[0], angles_deg.at(-1)];
  const label = high - low < 180 ? "Angle (°), within the beams that found it" : "Angle (°)";
  const angles = { label, low, high };
  byAngle.show(angles, STATISTIC_AXIS, shown?.statistic && [angles_deg, shown.statistic]);
  if (response) showResponse(view, shown.target, response, hasAngle ? angles : null);
  if (!power) return;
  const along = `${range.label}${view.grid.bins > 1 ? ", in its Doppler bin" : ""}`;
  const [lowest, highest] = [Math.min, Math.max].map((f) => f(...power.power_db));
  byRange.show(
    { label: along, low: range.of(power.cells[0] - 0.5), high: range.of(power.cells.at(-1) + 0.5) },
    { label: "Over bkg. (dB)", low: clamp(lowest, -30, -5), high: highest + 5 },
    [power.cells.map(range.of), power.power_db],
  );
}
