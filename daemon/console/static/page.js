// What the panels share: elements, colours, numbers and units.

export const LEAST_DRAG_PX = 8; // a press that moves less is a click

export const byId = (id) => document.getElementById(id);

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

// Content is only ever added as text or as elements, so a topic cannot become markup.
export function element(tag, attributes = {}, ...content) {
  const made = tag.startsWith("svg:")
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4))
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...content);
  return made;
}

// Unchanged words stay, or a screen reader would reread them and a selection would be lost.
export function say(node, words) {
  if (node.textContent !== words) node.textContent = words;
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const middle = ({ low, high }) => (low + high) / 2;

export const extent = ({ low, high }) => high - low;

export const inOrder = (...values) => values.sort((a, b) => a - b);

export const path = (d, kind = "", attributes = {}) =>
  element("svg:path", { d, class: kind, ...attributes });

export const label = ([x, y], words, kind = "") => element("svg:text", { x, y, class: kind }, words);

export const circle = ([cx, cy], r, attributes) =>
  element("svg:circle", { cx, cy, r, ...attributes });

// `stops` are hex colours at even steps. `at` gives [red, green, blue] for a share of 0 to 1.
export function colourScale(stops) {
  const parts = stops.map((hex) => hex.match(/../g).map((part) => parseInt(part, 16)));
  const at = (share) => {
    const place = clamp(share, 0, 1) * (parts.length - 1);
    const [below, above] = [parts[Math.floor(place)], parts[Math.ceil(place)]];
    return below.map((part, n) => Math.round(part + (above[n] - part) * (place % 1)));
  };
  return { at, css: (toward) => `linear-gradient(to ${toward}, ${stops.map((hex) => `#${hex}`)})` };
}

export const signed = (value, digits) =>
  (Number(value.toFixed(digits)) < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);

export const plain = (value, digits) => signed(value, digits).replace("+", "");

export const degrees = (angle) => `${signed(angle, 1)}°`;

// In FFT order the upper half of the bins are the negative ones.
export const signedBin = (bin, { bins }) => bin - bins * (bin >= Math.ceil(bins / 2) - 0.5);

export const powerOf = (target) => target.power_db ?? target.snr_db;

// The range axis of a view, in the best unit that is known.
export function rangeAxis({ grid, scales }) {
  const [step, start] = [scales.range_step_m, scales.range_start_m];
  const far = start + step * (grid.first_cell + grid.cells) > 10_000;
  const [unit, size] = step === null ? ["cells", 1] : far ? ["km", 1000] : ["m", 1];
  const of = (cell) => (step === null ? cell : (start + cell * step) / size);
  const digits = Math.max(0, Math.ceil(0.6 - Math.log10(Math.abs(of(1) - of(0)))));
  return {
    of,
    unit,
    label: `Range (${unit})`,
    text: (cell) => of(cell).toFixed(Math.min(digits, 6)),
    low: of(grid.first_cell - 0.5),
    high: of(grid.first_cell + grid.cells - 0.5),
  };
}

// The Doppler axis of a view, which converts signed bins to the best unit that is known.
export function dopplerAxis({ scales }) {
  const step = scales.velocity_step_mps;
  return {
    of: (bin) => bin * (step ?? 1),
    label: step ? "Velocity (m/s; + recedes)" : "Doppler (bins)",
    heading: step ? "Velocity (m/s)" : "Doppler (bins)",
    text: (bin) => (step ? signed(bin * step, 2) : signed(bin, 1)),
    unit: step ? "m/s" : "bins",
  };
}

// Returns [across, ahead] for a distance and an angle from straight ahead.
export const polar = (distance, angle_deg) =>
  [Math.sin, Math.cos].map((f) => distance * f((angle_deg * Math.PI) / 180));
