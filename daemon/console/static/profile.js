// The map's layer over range alone, in the latest frame.

import { Chart, STATISTIC_AXIS } from "./chart.js";
import { byId, colour, rangeAxis } from "./page.js";

// A cell between two blank ones has no line, so it is drawn as a point.
const lone = (stroke) => ({
  show: true,
  size: 3,
  fill: stroke,
  filter: ({ data }, series) =>
    [...data[series].keys()].filter((n) => (data[series][n - 1] ?? data[series][n + 1]) == null),
});

const chart = new Chart("profile", [
  { stroke: colour("statistic"), width: 1, points: lone(colour("statistic")) },
  { stroke: colour("threshold"), width: 1.5, points: lone(colour("threshold")) },
  {
    paths: () => null,
    points: { show: true, size: 6, fill: colour("target"), stroke: colour("target") },
  },
]);

function ofStatistic({ statistic, threshold }) {
  const over = statistic.map((value, column) => (value > threshold[column] ? value : null));
  return [STATISTIC_AXIS, statistic, threshold, over];
}

function ofPower({ grid, power_db, span }, label, targets) {
  const columnOf = ({ target }) =>
    Math.floor((target.cell - grid.first_cell) / grid.cells_per_column);
  const found = new Set(targets.latest.map(columnOf));
  const high = Math.max(span[1], ...power_db.map((each) => each ?? -Infinity));
  return [
    { label, low: span[0] - (grid.bins > 1 ? 0 : 10), high: 10 * Math.ceil(high / 10 + 0.1) },
    power_db,
    power_db.map(() => null),
    power_db.map((value, column) => (found.has(column) ? value : null)),
  ];
}

export function showProfile(view, across, name, targets) {
  const { grid } = view;
  const statistic = view.layer === "statistic";
  const [axis, ...series] = statistic ? ofStatistic(view) : ofPower(view, name, targets);
  const range = rangeAxis(view);
  const middle = (column) => grid.first_cell + (column + 0.5) * grid.cells_per_column - 0.5;
  const among = [
    grid.bins > 1 && "all Doppler bins",
    grid.cells_per_column > 1 && `every ${grid.cells_per_column} cells`,
  ].filter(Boolean);
  const best = statistic ? "the nearest to an alarm" : "the highest";
  byId("profile-note").textContent = among.length ? `${best} of ${among.join(" and ")}` : "";
  byId("line-key").textContent = name;
  byId("dot-key").textContent = statistic ? "Detection" : "A target is at this range";
  byId("threshold-key").hidden = !statistic;
  byId("blank-key").hidden = !(statistic && (view.by_power || series[0].includes(null)));
  chart.show(across, axis, [series[0].map((_, column) => range.of(middle(column))), ...series]);
}
