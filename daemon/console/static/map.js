// One layer in colour: over range and Doppler, or over range and time.

import { Chart } from "./chart.js";
import { byId, circle, colourScale, dopplerAxis, element, inOrder, plain } from "./page.js";
import { rangeAxis, signedBin } from "./page.js";
import { showProfile } from "./profile.js";

export const WATERFALL_S = 30;

const LONGEST_ROW_S = 2;
const LAYER_NAMES = {
  power: "Power (dB)",
  over_background: "Over background (dB)",
  statistic: "Statistic",
};

// Viridis, which is even in lightness and safe for colour-blind readers.
export const VIRIDIS = colourScale(
  "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725".split(" "),
);
document.body.style.setProperty("--viridis", VIRIDIS.css("top"));

// Level 0 means that there is no value, and stays transparent.
const palette = new Uint8Array(4 * 256);
for (let level = 1; level < 256; level++) {
  palette.set([...VIRIDIS.at((level - 1) / 254), 255], 4 * level);
}
const pixels = new Uint32Array(palette.buffer);

let shown = null;
let strips = []; // each { from, to, levels, span }, along the vertical axis

const chart = new Chart("map", [{}], {
  after: (plot) => shown && paint(plot),
  marks: () => (shown?.view.map ? rings() : []),
  grid: false,
  onZoom: draw,
});

// A pixel takes the highest level that touches it. Scaling an image would blur targets away.
function paint(plot) {
  const [left, top, width, height] = ["left", "top", "width", "height"].map((side) =>
    Math.round(plot.bbox[side]),
  );
  if (!strips.length || width < 1 || height < 1) return;
  const { grid, span } = shown.view;
  const range = rangeAxis(shown.view);
  const edges = Array.from({ length: strips[0].levels.length + 1 }, (_, column) => {
    const cell = grid.first_cell + column * grid.cells_per_column - 0.5;
    return plot.valToPos(range.of(cell), "x", true) - left;
  });
  const levels = new Uint8Array(width * height);
  const line = new Uint8ClampedArray(width);
  for (const strip of strips) {
    // An older row of the waterfall may have another span.
    const gain = (strip.span[1] - strip.span[0]) / (span[1] - span[0]);
    const offset = 1 + (254 * (strip.span[0] - span[0])) / (span[1] - span[0]);
    line.fill(0);
    strip.levels.forEach((level, column) => {
      const ours = level && Math.max(offset + (level - 1) * gain, 1);
      const [first, end] = covered(edges[column], edges[column + 1], width);
      for (let x = first; x < end; x++) line[x] = Math.max(line[x], ours);
    });
    const [upper, lower] = [strip.to, strip.from].map((y) => plot.valToPos(y, "y", true) - top);
    const [first, end] = covered(upper, lower, height);
    for (let n = first * width; n < end * width; n++) {
      levels[n] = Math.max(levels[n], line[n % width]);
    }
  }
  const image = new Uint32Array(levels).map((level) => pixels[level]);
  plot.ctx.putImageData(new ImageData(new Uint8ClampedArray(image.buffer), width), left, top);
}

// The pixels that a span covers: at least one, if the span is in view.
function covered(from, to, size) {
  const [first, end] = [Math.round(from), Math.round(to)];
  if (first < end) return [Math.max(first, 0), Math.min(end, size)];
  return from < 0 || from >= size ? [0, 0] : [Math.floor(from), Math.floor(from) + 1];
}

function rings() {
  const { view, targets } = shown;
  const [range, doppler] = [rangeAxis(view), dopplerAxis(view)];
  const at = ({ target }) =>
    chart.at(range.of(target.fine_cell), doppler.of(signedBin(target.fine_doppler, view.grid)));
  const ring = (kind) => (each) => circle(at(each), 6, { class: kind, "data-number": each.number });
  const chosen = targets.latest.filter((each) => each.number === targets.chosen?.number);
  return [...targets.latest.map(ring("ring")), ...chosen.map(ring("chosen"))];
}

const decoded = (text) => Uint8Array.from(atob(text), (each) => each.charCodeAt(0));

function waterfall({ view, ticks, now_s }) {
  const drawn = ticks.filter((tick) => tick.rows[view.layer]);
  strips = drawn.map(({ rows, time_s, watched_since_s }, n) => ({
    from: Math.max(drawn[n - 1]?.time_s ?? 0, watched_since_s, time_s - LONGEST_ROW_S) - now_s,
    to: time_s - now_s,
    levels: (rows[view.layer].levels ??= decoded(rows[view.layer].row)),
    span: rows[view.layer].span,
  }));
  return { label: "Time (s; 0 is now)", low: -WATERFALL_S, high: 0 };
}

function rangeDoppler({ view }) {
  const { grid, span } = view;
  const [levels, doppler] = [(view.levels ??= decoded(view.map)), dopplerAxis(view)];
  const columns = Math.ceil(grid.cells / grid.cells_per_column);
  const edges = (...bins) =>
    inOrder(...bins.map((bin) => doppler.of(bin - Math.floor(grid.bins / 2) - 0.5)));
  strips = Array.from({ length: levels.length / columns }, (_, row) => {
    const [from, to] = edges(row * grid.bins_per_row, (row + 1) * grid.bins_per_row);
    return { from, to, span, levels: levels.subarray(row * columns, (row + 1) * columns) };
  });
  const [low, high] = edges(0, grid.bins);
  return { label: doppler.label, low, high };
}

function draw() {
  const { view, targets } = shown;
  chart.show(rangeAxis(view), view.map ? rangeDoppler(shown) : waterfall(shown));
  showProfile(view, chart.limits.x, LAYER_NAMES[view.layer], targets);
}

// While the daemon `isLost`, only the layers that the page already has can be chosen.
export function showMap(view, ticks, now_s, targets, isLost) {
  shown = { view, ticks, now_s, targets };
  byId("map-title").textContent = view.map ? "Range-Doppler map" : "Waterfall";
  const menu = byId("layer");
  for (const option of menu.options) {
    const exists = view.by_power || option.value !== "over_background";
    option.disabled = !exists || (isLost && option.value !== view.layer);
  }
  if (menu.selectedOptions[0].disabled) menu.value = view.layer;
  const [low, high] = view.span;
  const tick = (value) => element("span", {}, plain(value, +!Number.isInteger(value)));
  byId("colour-ticks").replaceChildren(...[high, (low + high) / 2, low].map(tick));
  byId("colour-name").textContent = LAYER_NAMES[view.layer];
  draw();
}
